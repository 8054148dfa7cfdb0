"""Evidence that does not rest on the fitted model, and the curves of a warm-up."""

import math
from collections.abc import Iterator

import htpy as h

from mixid.maps.catalogue import QUANTITIES
from mixid.report.chart import Chart, Scale, Values
from mixid.report.fit import BAR_STDS, trace_times
from mixid.report.wording import number, symbol
from mixid.results.evidence import PathResponse, WarmUp
from mixid.results.result import Result

TRUSTED_COHERENCE = 0.6
"""Below this coherence, a frequency band is mostly noise and is drawn faint."""
_SIZE = (360, 115)


def second_opinions(result: Result) -> h.Node:
    """The diagnosis, pressure observer and frequency responses; empty if the result has none."""
    checks, traces = result.checks, result.traces
    parts: list[h.Node] = [h.p[sentence] for sentence in _sentences(result)]
    if responses := checks.frequency_response:
        for name, path in (("Air", responses.air), ("Fuel", responses.fuel)):
            if path and path.frequency_hz and all(1e-6 < hz < 1e6 for hz in path.frequency_hz):
                parts.append(h.div(".row.three")[_response(name, path)])
    if traces and (flow := traces.cylinder_air_flow_kg_h):
        time_s = trace_times(traces)
        parts.append(
            Chart(1100, 105, Scale.around([0], time_s, margin=0), Scale.around(flow))
            .line("measured", time_s, flow)
            .figure("Cylinder air flow (kg/h) over time (s)", " from manifold pressure")
        )
    return h.div(".block.opinions")[h.h4["Second opinions"], parts] if parts else None


def remaining_notes(result: Result) -> list[str]:
    """The result's notes, less the one that repeats the diagnosis."""
    diagnosis = result.checks.diagnosis
    return [note for note in result.notes if not diagnosis or note != diagnosis.text]


def _sentences(result: Result) -> Iterator[h.Node]:
    checks = result.checks
    if diagnosis := checks.diagnosis:
        yield h.span(class_={"fault": diagnosis.has_fault})[h.b["Diagnosis: "], diagnosis.text]
    observed = []
    if (tau_s := checks.tau_s_from_pressure_s) is not None:
        observed.append(f"τs is {number('tau_s', tau_s)} ms")
        if result.parameters and (from_lambda := result.parameters.tau_s.value):
            observed[0] += f", {100 * (tau_s / from_lambda - 1):+.1f}% from the estimate"
    if checks.cylinder_air_flow_kg_h is not None:
        observed.append(f"the cylinders take {checks.cylinder_air_flow_kg_h:.1f} kg/h")
    if observed:
        yield [h.b["By manifold pressure: "], "; ".join(observed), "."]


def _response(name: str, path: PathResponse) -> list[h.Node]:
    """Gain, phase and coherence; the data are dots over the model's line."""
    hz = path.frequency_hz
    across = Scale(min(hz) / 1.15, max(hz) * 1.15, log=True)
    kinds = [
        "parting" if at in path.parts_at_hz else "measured" if c >= TRUSTED_COHERENCE else "faint"
        for at, c in zip(hz, path.coherence, strict=False)
    ]

    def of_kind(kind: str, values: Values) -> Values:
        return [v if each == kind else None for v, each in zip(values, kinds, strict=False)]

    def chart(data: Values, model: Values, up: Scale | None, keys: dict[str, str]) -> Chart:
        up = up or Scale.around(model, of_kind("measured", data), of_kind("parting", data))
        drawn = Chart(*_SIZE, across, up).line("model", hz, model, keys.get("model"))
        for kind in ("faint", "measured", "parting"):
            drawn.dots(kind, hz, of_kind(kind, data), keys.get(kind))
        return drawn

    gain_db, model_db = (
        [20 * math.log10(gain) if gain > 0 else None for gain in side]
        for side in (path.gain, path.model_gain)
    )
    return [
        chart(gain_db, model_db, None, {"model": "model", "measured": "data"}).figure(
            f"{name} path: gain (dB) over Hz"
        ),
        chart(path.phase_deg, path.model_phase_deg, None, {"parting": "the two part"}).figure(
            "Phase (°)"
        ),
        chart(path.coherence, [], Scale(-0.06, 1.06), {"faint": "mostly noise"}).figure(
            "Coherence"
        ),
    ]


def warm_up_curves(warm_up: WarmUp) -> h.Node:
    """Each parameter over coolant temperature."""
    coolant_c, charts = warm_up.coolant_c, []
    for name, curve in warm_up.curves.items():
        reach = [BAR_STDS * std for std in curve.std]
        ends = [v + side * r for v, r in zip(curve.value, reach, strict=False) for side in (-1, 1)]
        charts.append(
            Chart(*_SIZE, Scale.around(coolant_c), Scale.around(ends))
            .band("band", coolant_c, curve.value, reach)
            .line("estimate", coolant_c, curve.value)
            .dots("estimate", coolant_c, curve.value)
            .figure(
                f"{QUANTITIES[name].meaning}, {symbol(name)}"
                if name in QUANTITIES
                else name.replace("_", " ").capitalize()
            )
        )
    remark = " with the 95% range; the oil share counts from the warmest point"
    title = h.h4["Warm-up, over coolant temperature (°C)", h.small[remark]]
    return h.div(".block")[title, h.div(".row.three")[charts]]
