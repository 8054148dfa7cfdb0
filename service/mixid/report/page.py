"""The whole report."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import resources

import htpy as h
from markupsafe import Markup

from mixid.calibration.export import TableFit
from mixid.calibration.tune_fit import TuneFit
from mixid.maps.grid import Grid
from mixid.maps.tries import repeated
from mixid.report.benefit import predicted_benefit
from mixid.report.calibration import calibration_id, calibration_section
from mixid.report.elements import bullets, rendered, table
from mixid.report.fit import convergence, effects, estimates, figures, fit_charts
from mixid.report.heat_maps import maps_section
from mixid.report.opinions import remaining_notes, second_opinions, warm_up_curves
from mixid.report.proofs import proofs_section
from mixid.report.wording import (
    STATUS_WORDS,
    badge,
    number,
    operating_point,
    provenance,
    repeated_badge,
    symbol,
    taken,
    verdict,
)
from mixid.results.load import each_once
from mixid.results.proof import Proof
from mixid.results.result import PARAMETER_NAMES, Result
from mixid_drivers.errors import InputError

_TITLE = "mixid report"
_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"
"""A content security policy under which the browser fetches nothing and runs no script."""
_MAPS_SHARE = 0.6
"""Of the time for a report, roughly. The runs take the rest."""


def render_report(
    results: Iterable[Result],
    notes: Sequence[str] = (),
    speeds_rpm: Sequence[float] | None = None,
    loads_pct: Sequence[float] | None = None,
    on_progress: Callable[[float], object] = lambda _: None,
    *,
    proofs: Sequence[Proof] = (),
    fit: TableFit | TuneFit | InputError | None = None,
) -> str:
    """The HTML file's text.

    `notes` tell what was wrong with the input. `on_progress` is told the fraction that is done.
    `fit` is of the ECU's tables, or else the reason why it was refused.
    """
    unique, more_notes = each_once(results)
    runs = _runs([result for result in unique if not result.excluded])
    ordered = [result for banks in runs for result in banks]
    anchors = {id(result): f"result-{i}" for i, result in enumerate(ordered, 1)}
    made_good = repeated(ordered)
    failed = [it for it in ordered if it.status != "converged" and it.id not in made_good]
    several = len(runs) > 1

    def sections() -> Iterator[h.Node]:
        # Made one at a time while the page is written, so that the progress is true.
        for done, banks in enumerate(runs, 1):
            yield run_section(banks, anchors, linked=several)
            on_progress(_MAPS_SHARE + (1 - _MAPS_SHARE) * done / len(runs))

    fitted_id = calibration_id(fit.fitted) if isinstance(fit, TableFit) else None
    maps = runs and maps_section(
        ordered,
        anchors,
        speeds_rpm,
        loads_pct,
        tuned=fit is None,
        on_progress=lambda done: on_progress(_MAPS_SHARE * done),
    )
    parts = {
        ("The ECU's tables", "tables"): calibration_section(fit) if fit else None,
        ("Proofs", "proofs"): proofs_section([it for it in proofs if not it.excluded], fitted_id),
        ("Runs that failed", "failures"): _failures(failed, anchors) if several else None,
        ("Excluded runs", "excluded"): _excluded([*unique, *proofs]),
        ("Maps", "maps"): maps or None,
        ("All results", "overview"): _overview(ordered, anchors, made_good) if several else None,
        ("Each run", "result-1"): sections() if runs else None,
    }
    links = [link for link, part in parts.items() if part is not None]
    return document([_header(runs, made_good, [*notes, *more_notes], links), *parts.values()])


def document(body: h.Node) -> str:
    """A file's text, in the report's style."""
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = h.head[
        h.meta(charset="utf-8"),
        h.meta(http_equiv="Content-Security-Policy", content=_POLICY),
        h.meta(name="viewport", content="width=device-width, initial-scale=1"),
        h.title[_TITLE],
        h.style[Markup(" ".join(style.split()))],
    ]
    return rendered(h.html(lang="en")[head, h.body[body]])


def _runs(results: list[Result]) -> list[list[Result]]:
    """The results grouped by run. Runs are sorted by speed and load, then by their input order."""
    grid = Grid().around(results)
    runs: dict[object, list[Result]] = {}
    for result in results:
        runs.setdefault((result.source, result.run_id, grid.node_of(result)), []).append(result)
    ordered = sorted(runs.values(), key=lambda banks: grid.node_of(banks[0]) or (math.inf, 0))
    return [sorted(banks, key=lambda result: result.bank) for banks in ordered]


def _header(
    runs: list[list[Result]], made_good: set[str], notes: list[str], links: list[tuple[str, str]]
) -> h.Node:
    counts = Counter(it.status for banks in runs for it in banks if it.id not in made_good)
    tally = h.p[
        f"{len(runs)} run{'s' * (len(runs) != 1)}, one result per bank: ",
        ([f" {counts[status]} ", badge(status)] for status in STATUS_WORDS if counts[status]),
        [f" {len(made_good)} ", repeated_badge()] if made_good else None,
    ]
    return h.header(id="top")[
        h.h1["Air path and wall film"],
        tally if runs else None,
        h.nav[(h.a(href=f"#{to}")[text] for text, to in links)] if links[1:] else None,
        bullets(".notes", notes),
    ]


def _place(result: Result, anchors: dict[int, str], is_repeated: bool = False) -> list[h.Node]:
    link = h.a(href=f"#{anchors[id(result)]}")[operating_point(result)]
    return [link, str(result.bank), repeated_badge() if is_repeated else badge(result.status)]


def _failures(results: list[Result], anchors: dict[int, str]) -> h.Node:
    rows = [[*_place(r, anchors), r.reason] for r in results]
    if not rows:
        return None
    header = ("Operating point", "Bank", "Verdict", "Cause and cure")
    return h.section(id="failures")[h.h2["Runs that failed"], table(".failures", header, rows)]


def _excluded(outcomes: Sequence[Result | Proof]) -> h.Node:
    runs = {it.run_id: it for it in outcomes if it.excluded}.values()
    rows = [[operating_point(it), taken(it), it.run_id, it.excluded, it.comment] for it in runs]
    if not rows:
        return None
    return h.section(id="excluded")[
        h.h2["Excluded runs"],
        h.p(".aside")["The rest of this page leaves them out."],
        table(".failures", ("Operating point", "Time", "Run", "Reason", "Comment"), rows),
    ]


def _overview(results: list[Result], anchors: dict[int, str], made_good: set[str]) -> h.Node:
    def cells(result: Result) -> Iterable[h.Node]:
        yield from _place(result, anchors, result.id in made_good)
        for name in PARAMETER_NAMES:
            found = result.parameters.estimated.get(name) if result.parameters else None
            text = found and number(name, found.value)
            yield text if found is None or found.determined else h.span(".open")[f"{text}?"]
        error_pct = result.checks.mean_abs_error_pct
        yield None if error_pct is None else f"{error_pct:.2f}"
        yield from result.kind if result.parameters else (None, None)

    header = ["Operating point", "Bank", "Verdict", *map(symbol, PARAMETER_NAMES)]
    header += ["|Error| (%)", "Model", "τs by"]
    return h.section(id="overview")[
        h.h2["All results"],
        h.p(".aside")["? marks a value that the data do not determine."],
        table(".overview", header, map(cells, results)),
    ]


def run_section(banks: list[Result], anchors: dict[int, str], linked: bool) -> h.Node:
    """One run. `anchors` is keyed by a result's `id()`, and `linked` adds a link to the top."""
    first = banks[0]
    asked = first.set_point
    software = first.conditions.ecu_software
    origin = [
        taken(first),
        first.source,
        f"run {first.run_id}",
        first.command_id and f"command {first.command_id}",
        f"set point {asked.speed_rpm:g} rpm, {asked.load_pct:g}%" if asked else None,
        first.method,
        software and f"ECU software {software}",
    ]
    return h.section(".run")[
        h.h2[operating_point(first), h.a(".up", href="#top")["top"] if linked else None],
        h.p(".aside")[" · ".join(filter(None, origin))],
        h.p["Comment: ", first.comment] if first.comment else None,
        (_bank(result, anchors[id(result)]) for result in banks),
    ]


def _bank(result: Result, anchor: str) -> h.Node:
    traces = result.traces
    fit = [
        estimates(result.parameters) if result.parameters else None,
        h.div[fit_charts(traces)] if traces else None,
    ]
    no_curves = h.p(".aside")["This result carries no curves; replay its recording to see them."]
    return h.article(f".{result.status}", id=anchor)[
        h.h3[f"Bank {result.bank} ", badge(result.status)],
        h.p(".verdict")[verdict(result)],
        h.p(".aside")[provenance(result)] if result.parameters else None,
        bullets(".notes", remaining_notes(result)),
        h.div(".fit.block")[fit] if any(fit) else None,
        convergence(traces, result.kind) if traces else no_curves if result.parameters else None,
        bullets(".figures", ([f"{name} ", h.b[text]] for name, text in figures(result))),
        effects(result),
        predicted_benefit(result.checks.compensation),
        second_opinions(result),
        warm_up_curves(result.checks.warm_up) if result.checks.warm_up else None,
    ]
