"""The final pass: a run in, one result per bank out."""

from typing import Any

from mixid.estimation.methods import estimate
from mixid.estimation.problem import TooLittleData
from mixid.estimation.verdict import judge
from mixid.pipeline.run import Run
from mixid.pipeline.screening import Rejected, require_layout, unchecked_functions, usable_part
from mixid.pipeline.sensors import require_live_hfm, screened
from mixid.results.result import Origin, Result
from mixid.sampling.layout import Layout, detect_layout
from mixid.sampling.sampler import Sampler
from mixid.sampling.samples import Samples
from mixid.sampling.series import EMPTY, Signals, valid
from mixid.settings import Settings
from mixid.settings.engine import EngineSettings
from mixid.signals import Signal

AIR_DENSITY_G_L = 1.188
"""At 100 kPa and 20 °C: the charge that counts as full load."""


def evaluate(run: Run, settings: Settings, origin: Origin) -> list[Result]:
    """The results of a run."""
    layout = detect_layout(run.signals, settings.engine)
    banks = range(1, layout.banks + 1)
    point = _operating_point(run.signals, settings.engine)
    try:
        require_layout(layout, settings.engine)
        signals, steps_s = usable_part(run, settings)
        require_live_hfm(run.signals)
    except Rejected as error:
        fields = {**point, "status": "rejected", "reason": str(error)}
        return [_result(settings, origin, bank, fields) for bank in banks]

    sampler = Sampler(layout, settings.engine)
    sampler.feed(signals)
    notes = [*unchecked_functions(run), *_layout_notes(layout, settings.engine)]
    results = []
    for bank in banks:
        try:
            fields = _identify(screened(sampler.samples(bank), signals, steps_s, bank), settings)
        except Rejected as error:
            fields = {"status": "rejected", "reason": str(error)}
        fields["notes"] = (*notes, *fields.get("notes", ()))
        results.append(_result(settings, origin, bank, point | fields))
    return results


def aborted(
    settings: Settings, origin: Origin, reason: str, speed_rpm: float | None, load_pct: float | None
) -> list[Result]:
    """The results of a run that was stopped."""
    fields = {"status": "aborted", "reason": reason, "speed_rpm": speed_rpm, "load_pct": load_pct}
    return [_result(settings, origin, bank + 1, fields) for bank in range(settings.engine.banks)]


def _result(settings: Settings, origin: Origin, bank: int, fields: dict[str, Any]) -> Result:
    method = settings.estimator.method
    return Result(
        id=f"{origin.run_id}-{bank}", bank=bank, method=method, **origin._asdict(), **fields
    )


def _identify(samples: Samples, settings: Settings) -> dict[str, Any]:
    try:
        found = estimate(samples, settings)
    except TooLittleData:
        raise Rejected(
            "The run has no stretch of complete data that is long enough; record longer, and"
            " check the bus for lost frames."
        ) from None
    problem = found.fit.problem
    marks = sum(len(stretch.mark_s) for stretch in problem.stretches)
    fields = judge(found, settings.estimator.max_std)
    if breaks := len(samples.stretches(1)) - 1:
        note = f"The estimator restarted after {breaks} gap(s) too long to bridge."
        fields["notes"] = (*fields["notes"], note)
    return fields | {
        "sample_time_s": round(problem.sample_time_s, 7),
        "duration_s": round(marks * problem.step_s, 2),
    }


def _operating_point(signals: Signals, engine: EngineSettings) -> dict[str, Any]:
    def mean(signal: Signal) -> float | None:
        values = valid(signals.get(signal, EMPTY)).value
        return float(values.mean()) if len(values) else None

    speed_rpm, load_pct, air_kg_h = map(
        mean, (Signal.SPEED_RPM, Signal.LOAD_PCT, Signal.AIR_FLOW_KG_H)
    )
    if load_pct is None and speed_rpm and air_kg_h:
        charge_g = air_kg_h / 3.6 * 120 / speed_rpm
        load_pct = 100 * charge_g / (AIR_DENSITY_G_L * engine.displacement_l)
    point = {"speed_rpm": speed_rpm, "load_pct": load_pct}
    return {key: round(value, 2) for key, value in point.items() if value is not None}


def _layout_notes(layout: Layout, engine: EngineSettings) -> list[str]:
    if not layout.has_marks:
        return [
            f"The bus has no segment frames: marks were derived from speed for {layout.cylinders}"
            f" cylinders in {layout.banks} bank(s), and the error bars allow for their timing."
        ]
    if (layout.cylinders, layout.banks) != (engine.cylinders, engine.banks):
        return [f"The segment frames show {layout.cylinders} cylinders in {layout.banks} bank(s)."]
    return []
