"""The Bench view: the state, the engine's readings, and the estimates as they close in."""

from collections.abc import Iterator
from urllib.parse import urlencode

import htpy as h

from mixid.maps.catalogue import QUANTITIES
from mixid.remote.messages import Readings, Status
from mixid.report.chart import Chart, Scale
from mixid.report.elements import bullets
from mixid.report.wording import badge, number, operating_point, symbol
from mixid.results.result import Parameter, Parameters, Result
from mixid.settings import Settings
from mixid.settings.engine import PrecisionLimits
from mixid.web.views.campaign import summary
from mixid.web.views.frame import Regions, hidden, region, state_in_words
from mixid.web.watch import STALE_S, TRACE_S, Watch

_STEPS = {
    "Check": ("checking",),
    "Disable": ("disabling",),
    "Settle": ("settling",),
    "Excite": ("air", "fuel", "both", "proving"),
    "Release": ("releasing",),
    "Verify": ("verifying",),
}
_LEAST_SWING = 0.05
"""The chart of lambda spans at least this each way, so that noise does not look like a swing."""
_BAR_WIDTH, _TARGET_REACH = 160, 22


def bench_view(regions: Regions) -> h.Node:
    """All of it is live."""
    return h.div(".bench")[
        h.section(".card.now", aria_label="State")[
            h.div[region("phase", regions), region("obstacles", regions)]
        ],
        region("readings", regions),
        h.section(".card.trace", aria_label="Lambda")[region("trace", regions)],
        h.section(".card.found", aria_label="Estimates")[
            region("estimates", regions), region("verdicts", regions)
        ],
    ]


def bench_regions(watch: Watch, settings: Settings, now_s: float) -> Regions:
    """With no fresh status, they show no reading."""
    status, progress = watch.status(now_s), watch.progress(now_s)
    banks = (status and status.banks) or settings.engine.banks
    is_running = bool(status and status.run_id)
    last = [] if is_running else [result for _, result in sorted(watch.results.items())]
    found = {each.bank: each.parameters for each in (progress.estimates if progress else last)}
    return {
        "phase": _phase(status, progress.fraction_done if progress else None),
        "obstacles": [_obstacles(status), _start(status, settings)] if status else None,
        "readings": _tiles(watch.readings(now_s), banks),
        "trace": _trace(watch, banks, now_s),
        "estimates": [
            h.h2["Last run" if last else "Estimates", h.small[" ± std, against its target"]],
            _estimates(found, banks, settings),
        ],
        "verdicts": bullets(".verdicts", map(_verdict, last)),
    }


def _phase(status: Status | None, done: float | None) -> h.Node:
    state = status.state if status else None
    steps = [
        h.li(aria_current="step")[f"▶ {name}"] if state in states else h.li[name]
        for name, states in _STEPS.items()
    ]
    return [
        h.p(".state")[state_in_words(status), None if done is None else h.small[f" {done:.0%}"]],
        h.ol(".steps", aria_label="Phases of a run")[steps],
    ]


def _obstacles(status: Status) -> h.Node:
    def lines() -> Iterator[h.Node]:
        campaign = status.campaign
        if campaign and campaign.state in ("running", "paused"):
            yield [h.a(href="/campaign")["Campaign"], f" {summary(campaign)}"]
        elif status.listen_only:
            yield "This bench only listens."
        elif status.obstacle:
            yield [h.b["✕ No run can start."], f" {status.obstacle}"]
        elif status.state == "idle":
            yield h.b(".ready")["✓ Ready for a run."]
        yield from (h.b[f"▲ {problem}"] for problem in status.problems)
        yield from status.notes
        counts = {"dropped frames": status.dropped_frames, "late frames": status.late_frames}
        counts |= {"short frames": status.short_frames, "refused results": status.refused_results}
        if losses := ", ".join(f"{count} {name}" for name, count in counts.items() if count):
            yield h.small[f"{losses} since the daemon's start."]

    return bullets(".obstacles", lines())


def _start(status: Status, settings: Settings) -> h.Node:
    if status.state != "idle" or status.obstacle or not settings.web.allow_start:
        return None
    return h.form(method="post", action="/confirm")[
        hidden(action="identify"), h.button["Identify this point…"]
    ]


def _tiles(readings: Readings | None, banks: int) -> h.Node:
    known = readings or Readings()
    tiles = [("Speed", known.speed_rpm, ".0f", "rpm"), ("Load", known.load_pct, ".1f", "%")]
    tiles += [
        (_lambda_name(bank, banks), _lambda_of(known, bank), ".3f", "")
        for bank in range(1, banks + 1)
    ]
    return h.dl(".tiles")[
        [
            h.div(".card")[
                h.dt[name], h.dd["–" if value is None else [f"{value:{form}}", h.small[f" {unit}"]]]
            ]
            for name, value, form, unit in tiles
        ]
    ]


def _lambda_name(bank: int, banks: int) -> str:
    return f"Lambda {bank}" if banks > 1 else "Lambda"


def _lambda_of(readings: Readings, bank: int) -> float | None:
    return readings.lambdas[bank - 1] if bank <= len(readings.lambdas) else None


def _trace(watch: Watch, banks: int, now_s: float) -> h.Node:
    ages_s: list[float] = []
    points: list[Readings] = []
    for time_s, readings in watch.trace:
        if (age_s := time_s - now_s) > -TRACE_S:
            if ages_s and age_s - ages_s[-1] > STALE_S:  # a gap, which no line may bridge
                ages_s.append(age_s)
                points.append(Readings())
            ages_s.append(age_s)
            points.append(readings)
    curves = [[_lambda_of(each, bank) for each in points] for bank in range(1, banks + 1)]
    scale = Scale.around([1 - _LEAST_SWING, 1 + _LEAST_SWING], *curves)
    chart = Chart(420, 250, Scale(-TRACE_S, 0), scale).level(1)
    for bank, (style, curve) in enumerate(zip(("estimate", "model.dashed"), curves, strict=False)):
        chart.line(style, ages_s, curve, f"bank {bank + 1}" if banks > 1 else None)
    return chart.figure("Lambda over time (s)")


def _estimates(found: dict[int, Parameters | None], banks: int, settings: Settings) -> h.Node:
    numbers = range(1, banks + 1)
    by_bank = {bank: each.estimated for bank, each in found.items() if each}
    has_tau = (
        any("tau_s" in each for each in by_bank.values())
        if by_bank
        else settings.engine.air_input != "pressure"
    )
    rows = (
        h.tr[
            h.th(scope="row", title=QUANTITIES[name].meaning)[symbol(name)],
            [
                _estimate(name, by_bank.get(bank, {}).get(name), settings.estimator.max_std)
                for bank in numbers
            ],
        ]
        for name in Parameters.model_fields
        if has_tau or name != "tau_s"
    )
    titles = [h.th(scope="colgroup", colspan=3)[f"Bank {bank}"] for bank in numbers]
    return h.table(".closing")[h.thead[h.tr[h.td, titles]], h.tbody[rows]]


def _estimate(name: str, found: Parameter | None, limits: PrecisionLimits) -> h.Node:
    if found is None:
        return [h.td(".value")["–"], h.td(".std"), h.td(".gauge")[_gauge(None, False)]]
    ratio = found.std / max(_target(name, found.value, limits), 1e-12)
    return [
        h.td(class_=["value", not found.determined and "open"])[number(name, found.value)],
        h.td(".std")[f"± {number(name, found.std)}"],
        h.td(".gauge")[_gauge(ratio, found.determined)],
    ]


def _target(name: str, value: float, limits: PrecisionLimits) -> float:
    """The standard deviation within which a parameter is determined."""
    times = {"tau_s": limits.tau_s_pct / 100 * abs(value), "t_d": limits.t_d_ms / 1000}
    return times[name] if name in times else float(getattr(limits, name))


def _gauge(ratio: float | None, is_determined: bool) -> h.Node:
    """An error bar between two marks, which are its target."""
    middle = _BAR_WIDTH // 2
    bar, words = None, "no estimate"
    if ratio is not None:
        reach = round(min(ratio * _TARGET_REACH, middle - 2), 1)
        bar = h.path(".error", d=f"M{middle - reach:g} 7v10m0-5h{2 * reach:g}m0-5v10")
        words = "determined" if is_determined else f"open, at {ratio:.1f} times its target"
    return h.svg(
        class_=[is_determined and "met"],
        viewBox=f"0 0 {_BAR_WIDTH + 22} 24",
        role="img",
        aria_label=words,
    )[
        h.rect(x=middle - _TARGET_REACH, y=1, width=2 * _TARGET_REACH, height=22, rx=3),
        bar,
        h.path(".tick", d=f"M{_BAR_WIDTH + 3} 12l5 6l10-13") if is_determined else None,
    ]


def _verdict(result: Result) -> h.Node:
    link = h.a(href=f"/run?{urlencode({'id': result.run_id})}")
    place = f"{operating_point(result)}, bank {result.bank}"
    return [badge(result.status), link[place], f" {result.reason}" if result.reason else None]
