"""The final pass: a run in, one result per bank out."""

from dataclasses import replace
from typing import Any

from mixid.opinions.observer import observe
from mixid.pipeline.bank import identify_bank
from mixid.pipeline.run import Run
from mixid.pipeline.screening import Rejected, require_layout, unchecked_functions, usable_part
from mixid.pipeline.sensors import require_live_hfm, screened
from mixid.pipeline.warm_up import identify_warm_up
from mixid.results.result import Origin, Result
from mixid.sampling.layout import Layout, detect_layout
from mixid.sampling.manifold import sample_manifold
from mixid.sampling.sampler import Sampler
from mixid.sampling.series import EMPTY, Signals, valid, without_repeats
from mixid.settings import Settings
from mixid.settings.engine import EngineSettings
from mixid.signals import Signal

_SENSED = (Signal.AIR_FLOW_KG_H, Signal.LAMBDA_1, Signal.LAMBDA_2, Signal.MANIFOLD_PRESSURE_KPA)

AIR_DENSITY_G_L = 1.188
"""At 100 kPa and 20 °C: the charge that counts as full load."""


def evaluate(run: Run, settings: Settings, origin: Origin) -> list[Result]:
    """The results of a run."""
    sensed = {name: without_repeats(run.signals[name]) for name in _SENSED if name in run.signals}
    run = replace(run, signals={**run.signals, **sensed})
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
    air_charge = None
    if Signal.MANIFOLD_PRESSURE_KPA in signals:
        air_charge = observe(sample_manifold(signals, layout))
    results = []
    for bank in banks:
        try:
            samples = screened(sampler.samples(bank), signals, steps_s, bank)
            if settings.warm_up.enabled:
                coolant = valid(signals.get(Signal.COOLANT_C, EMPTY))
                fields = identify_warm_up(samples, coolant, settings, air_charge)
            else:
                fields = identify_bank(samples, settings, air_charge)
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
