"""The whole report."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from importlib import resources

from mixid.maps.grid import Grid
from mixid.report.benefit import predicted_benefit
from mixid.report.fit import convergence, effects, estimates, figures, fit_charts
from mixid.report.heat_maps import maps_section
from mixid.report.markup import Content, Html, bullets, table, tag
from mixid.report.opinions import remaining_notes, second_opinions, warm_up_curves
from mixid.report.wording import (
    STATUS_WORDS,
    badge,
    number,
    operating_point,
    provenance,
    symbol,
    verdict,
)
from mixid.results.load import distinct
from mixid.results.result import PARAMETER_NAMES, Result

_TITLE = "mixid report"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
"""A content security policy under which the browser fetches nothing and runs no script."""
_RUNS_SHARE = 0.7
"""Of the time for a report, roughly. The maps take the rest."""


def render_report(
    results: Iterable[Result],
    notes: Sequence[str] = (),
    speeds_rpm: Sequence[float] | None = None,
    loads_pct: Sequence[float] | None = None,
    on_progress: Callable[[float], object] = lambda _: None,
) -> str:
    """The HTML file's text.

    `notes` tell what was wrong with the input. `on_progress` is told the fraction that is done.
    """
    unique, more_notes = distinct(results)
    runs = _runs(unique)
    ordered = [result for banks in runs for result in banks]
    anchors = {id(result): f"result-{i}" for i, result in enumerate(ordered, 1)}
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", _TITLE),
        tag("style", Html(style)),
    )
    # A list of parts, since each enclosing tag would copy tens of megabytes.
    parts: list[Html | None] = [
        Html('<!DOCTYPE html>\n<html lang="en">'),
        head,
        Html("<body>"),
        _header(runs, [*notes, *more_notes]),
        _failures(ordered, anchors) if len(runs) > 1 else None,
    ]
    sections = []
    for done, banks in enumerate(runs, 1):
        sections.append(_run(banks, anchors, linked=len(runs) > 1))
        on_progress(_RUNS_SHARE * done / len(runs))
    parts += [
        maps_section(ordered, anchors, speeds_rpm, loads_pct),
        _overview(ordered, anchors) if len(runs) > 1 else None,
        *sections,
        Html("</body></html>\n"),
    ]
    on_progress(1.0)
    return "".join(filter(None, parts))


def _runs(results: list[Result]) -> list[list[Result]]:
    """The results grouped by run. Runs are sorted by speed and load, then by their input order."""
    grid = Grid().around(results)
    runs: dict[object, list[Result]] = {}
    for result in results:
        runs.setdefault((result.source, result.run_id, grid.node_of(result)), []).append(result)
    ordered = sorted(runs.values(), key=lambda banks: grid.node_of(banks[0]) or (math.inf, 0))
    return [sorted(banks, key=lambda result: result.bank) for banks in ordered]


def _header(runs: list[list[Result]], notes: list[str]) -> Html:
    counts = Counter(result.status for banks in runs for result in banks)
    links = (("All results", "overview"), ("Each run", "result-1"))
    return tag(
        "header",
        tag("h1", "Air path and wall film"),
        tag(
            "p",
            f"{len(runs)} run{'s' * (len(runs) != 1)}, one result per bank: ",
            ([f" {counts[status]} ", badge(status)] for status in STATUS_WORDS if counts[status]),
        ),
        tag("nav", (tag("a", text, href=f"#{to}") for text, to in links)) if runs[1:] else None,
        bullets("ul.notes", notes),
        id="top",
    )


def _place(result: Result, anchors: dict[int, str]) -> list[Content]:
    link = tag("a", operating_point(result), href=f"#{anchors[id(result)]}")
    return [link, str(result.bank), badge(result.status)]


def _failures(results: list[Result], anchors: dict[int, str]) -> Html | None:
    rows = [[*_place(r, anchors), r.reason] for r in results if r.status != "converged"]
    if not rows:
        return None
    header = ("Operating point", "Bank", "Verdict", "Cause and cure")
    return tag("section", tag("h2", "Runs that failed"), table("table.failures", header, rows))


def _overview(results: list[Result], anchors: dict[int, str]) -> Html:
    def cells(result: Result) -> Iterable[Content]:
        yield from _place(result, anchors)
        for name in PARAMETER_NAMES:
            found = getattr(result.parameters, name, None)
            text = found and number(name, found.value)
            yield text if found is None or found.determined else tag("span.open", f"{text}?")
        error_pct = result.checks.mean_abs_error_pct
        yield None if error_pct is None else f"{error_pct:.2f}"
        yield from result.kind if result.parameters else (None, None)

    header = ["Operating point", "Bank", "Verdict", *map(symbol, PARAMETER_NAMES)]
    header += ["|Error| (%)", "Model", "τs by"]
    return tag(
        "section",
        tag("h2", "All results"),
        tag("p.aside", "? marks a value that the data do not determine."),
        table("table.overview", header, map(cells, results)),
        id="overview",
    )


def _run(banks: list[Result], anchors: dict[int, str], linked: bool) -> Html:
    first = banks[0]
    asked = first.set_point
    origin = [
        first.source,
        f"run {first.run_id}",
        first.command_id and f"command {first.command_id}",
        f"set point {asked.speed_rpm:g} rpm, {asked.load_pct:g}%" if asked else None,
        first.method,
    ]
    return tag(
        "section.run",
        tag("h2", operating_point(first), tag("a.up", "top", href="#top") if linked else None),
        tag("p.aside", " · ".join(filter(None, origin))),
        (_bank(result, anchors[id(result)]) for result in banks),
    )


def _bank(result: Result, anchor: str) -> Html:
    traces = result.traces
    fit = [
        estimates(result.parameters) if result.parameters else None,
        tag("div", fit_charts(traces)) if traces else None,
    ]
    no_curves = tag("p.aside", "This result carries no curves; replay its recording to see them.")
    return tag(
        f"article.{result.status}",
        tag("h3", f"Bank {result.bank} ", badge(result.status)),
        tag("p.verdict", verdict(result)),
        tag("p.aside", provenance(result)) if result.parameters else None,
        bullets("ul.notes", remaining_notes(result)),
        tag("div.fit.block", fit) if any(fit) else None,
        convergence(traces, result.kind) if traces else no_curves if result.parameters else None,
        bullets("ul.figures", ([f"{name} ", tag("b", text)] for name, text in figures(result))),
        effects(result),
        predicted_benefit(result.checks.compensation),
        second_opinions(result),
        warm_up_curves(result.checks.warm_up) if result.checks.warm_up else None,
        id=anchor,
    )
