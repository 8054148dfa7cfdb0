"""One bank's estimates, and the curves that show how well the model fits."""

from collections.abc import Iterator

import htpy as h

from mixid.maps.catalogue import QUANTITIES
from mixid.report.chart import Chart, Scale
from mixid.report.elements import bullets, table
from mixid.report.wording import factor, number, symbol
from mixid.results.effects import SHOWN, effect
from mixid.results.evidence import Curve, Traces
from mixid.results.result import Kind, Parameter, Parameters, Result

BAR_STDS = 1.96
"""Error bars and bands show the 95% range."""
_BAR_WIDTH = 90
_HISTORY_STDS = 8
"""A convergence chart spans this many final standard deviations each way, so its start is cut."""


def estimates(parameters: Parameters) -> h.Node:
    """The seven parameters with their error bars."""
    rows = [
        (
            [h.b[symbol(name)], h.small[QUANTITIES[name].meaning]],
            number(name, found.value),
            f"± {number(name, found.std)}",
            [_error_bar(name, found), None if found.determined else h.small["not determined"]],
        )
        for name, found in parameters.estimated.items()
    ]
    return h.div[
        table(".estimates", ("Parameter", "Value", "Std", "95% range"), rows),
        h.small[
            "The grey line spans ±20% of a time, ±0.2 of the others. The dead time includes the"
            " injection's lead, and lags too short to tell from a delay."
        ],
    ]


def _error_bar(name: str, found: Parameter) -> h.Node:
    """The 95% range, on a scale of ±20% for a time and ±0.2 for a pole or a share."""
    half_span = 0.2 * (abs(found.value) if QUANTITIES[name].unit == "s" else 1)
    middle = _BAR_WIDTH // 2
    reach = round(min(BAR_STDS * found.std / max(half_span, 1e-9), 1) * (middle - 1), 1)
    return h.svg(
        class_=["bar", not found.determined and "open"],
        viewBox=f"0 0 {_BAR_WIDTH} 12",
        aria_hidden="true",
    )[
        h.path(".grid", d=f"M0 6h{_BAR_WIDTH}"),
        h.path(d=f"M{middle - reach:g} 2v8m0-4h{2 * reach:g}m0-4v8"),
        h.circle(cx=middle, cy=6, r=2),
    ]


def effects(result: Result) -> h.Node:
    """The effects of the bench that the run has estimated, with their standard deviations."""
    found = [
        [
            f"{shown.title[0].upper()}{shown.title[1:]} ",
            h.b[f"{shown.number(size.value)} ± {shown.number(size.std)} {shown.unit}".strip()],
        ]
        for name, shown in SHOWN.items()
        if (size := effect(result.derived, name)) and size.std
    ]
    return h.div(".block")[h.h4["The bench"], bullets(".figures", found)] if found else None


def trace_times(traces: Traces) -> list[float]:
    """The middle of each point's interval."""
    return [(i + 0.5) * traces.step_s for i in range(len(traces.measured))]


def fit_charts(traces: Traces) -> list[h.Node]:
    """Measured against modelled lambda, and the residuals."""
    time_s = trace_times(traces)
    across = Scale.around([0], time_s, margin=0)
    residuals = [
        100 * (modelled - measured) / measured if measured and modelled is not None else None
        for measured, modelled in zip(traces.measured, traces.modelled, strict=False)
    ]
    both_ways = Scale.around(residuals, (-value for value in residuals if value is not None))
    return [
        Chart(720, 185, across, Scale.around(traces.measured, traces.modelled))
        .line("measured", time_s, traces.measured, "measured")
        .line("model", time_s, traces.modelled, "modelled")
        .figure("Lambda over time (s)"),
        Chart(720, 105, across, both_ways)
        .line("residual", time_s, residuals)
        .level(0)
        .figure("Residuals (%)", " model less measurement; a good fit leaves only noise"),
    ]


def convergence(traces: Traces, kind: Kind) -> h.Node:
    """How each estimate settled as the data came in."""
    # The traces follow the manifold's own tau_s, so that curve need not end at the result's.
    remarks = {"tau_s": " of the manifold alone"} if kind == Kind("full", "lambda") else {}
    charts = [
        _history(name, traces.history_time_s, history, remarks.get(name))
        for name, history in traces.history.items()
        if name in QUANTITIES and history.value and history.std
    ]
    if not charts:
        return None
    title = h.h4["Convergence over time (s)", h.small[" with the 95% range"]]
    return h.div(".block")[title, h.div(".row.four")[charts]]


def _history(name: str, time_s: list[float], history: Curve, remark: str | None) -> h.Node:
    value, std = ([factor(name) * each for each in side] for side in (history.value, history.std))
    reach = _HISTORY_STDS * std[-1]
    scale = Scale.around([value[-1] - reach, value[-1] + reach], value[len(value) * 2 // 3 :])
    # Before its path is excited, an estimate is only the start value.
    informed = [v if s <= 2 * reach else None for v, s in zip(value, std, strict=False)]
    return (
        Chart(270, 110, Scale.around([0], time_s, margin=0), scale)
        .band("band", time_s, value, [BAR_STDS * each for each in std])
        .level(value[-1])
        .line("estimate", time_s, informed)
        .figure(symbol(name), remark)
    )


def figures(result: Result) -> Iterator[tuple[str, str]]:
    """The result's other numbers, each with its name."""
    if derived := result.derived:
        yield "Slow film", f"{1000 * derived.tau_slow_s:.1f} ms"
        yield "Fast film", f"{1000 * derived.tau_fast_s:.1f} ms"
        yield "Gain", f"{derived.gain:.3f}"
        yield "Share sum", f"{derived.share_sum:.3f} ± {derived.share_sum_std:.3f}"
        if not derived.sensor_time_constant_std_s:
            yield "Sensor", f"{1000 * derived.sensor_time_constant_s:.1f} ms, as set"
        if derived.unphysical:
            yield "Unphysical", "a share is outside 0 to 1, or their sum is off"
    if result.film_structure:
        yield "Film", f"per {result.film_structure}"
    checks = result.checks
    for name, value, template in (
        ("Sample time", result.sample_time_s and 1000 * result.sample_time_s, "{:.2f} ms"),
        ("Data used", result.duration_s, "{:.1f} s"),
        ("Mean error", checks.mean_error_pct, "{:z.2f}%"),
        ("Mean |error|", checks.mean_abs_error_pct, "{:.2f}%"),
        ("Unexplained spread", checks.unexplained_pct, "{:.0f}%"),
        ("Parts of the run differ by", checks.parts_disagree_sigmas, "{:.1f} std"),
        ("Residuals follow the inputs by", checks.input_correlation_sigmas, "{:.1f} std"),
        ("Outliers", checks.outliers_pct, "{:.1f}%"),
    ):
        if value is not None:
            yield name, template.format(value)
