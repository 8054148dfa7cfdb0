"""Where on the map a run lies, and the rest of what its samples need beside the firings."""

from dataclasses import replace

from mixid.pipeline.run import Run
from mixid.sampling.samples import MID_MAP, OperatingPoint, Samples, SegmentMeans
from mixid.sampling.series import EMPTY, Signals, between, valid
from mixid.settings.engine import EngineSettings
from mixid.signals import Floats, Signal, air_signal

AT_REST_S = (0.8, 1.4)
"""In an override: the ECU's functions have died away, and the engine is still left to settle."""
OFF_CENTRE_SHARE = 0.02
"""A mean air flow so far from that at rest moves t_d by about 1%, which a good run resolves."""


def operating_point(signals: Signals, engine: EngineSettings) -> dict[str, float]:
    """`speed_rpm` and `load_pct`, as far as the signals tell them."""
    speed_rpm, load_pct, air_kg_h = (
        _mean(signals, name) for name in (Signal.SPEED_RPM, Signal.LOAD_PCT, Signal.AIR_FLOW_KG_H)
    )
    if load_pct is None and speed_rpm and air_kg_h:
        load_pct = engine.load_pct(air_kg_h, speed_rpm)
    elif load_pct is None:  # 100 kPa counts as full load
        load_pct = _mean(signals, Signal.MANIFOLD_PRESSURE_KPA)
    point = {"speed_rpm": speed_rpm, "load_pct": load_pct}
    return {key: round(value, 2) for key, value in point.items() if value is not None}


def off_centre_notes(run: Run, used: Signals, steps_s: Floats) -> list[str]:
    """A note if the air flow swung to one side, as it does from a throttle's stop."""
    if not (run.announced and len(steps_s) and steps_s[0] >= AT_REST_S[1]):
        return []
    air = air_signal(used)
    at_rest, excited = _mean(between(run.signals, *AT_REST_S), air), _mean(used, air)
    if not (at_rest and excited) or abs(shift := excited / at_rest - 1) < OFF_CENTRE_SHARE:
        return []
    side, delay = ("above", "longer") if shift > 0 else ("below", "shorter")
    return [
        f"The values hold at the excitation's mean air flow, {abs(shift):.0%} {side} that at rest."
        f" At rest t_d is {delay}, by up to that share."
    ]


def placed(
    samples: Samples, point: dict[str, float], bank: int, manifold: SegmentMeans | None
) -> Samples:
    """The samples with their point on the map, and with the manifold's signals."""
    speed_rpm = point.get("speed_rpm") or MID_MAP.speed_rpm
    located = OperatingPoint(speed_rpm, point.get("load_pct", MID_MAP.load_pct), bank)
    return replace(samples, point=located, manifold=manifold)


def _mean(signals: Signals, signal: Signal) -> float | None:
    values = valid(signals.get(signal, EMPTY)).value
    return float(values.mean()) if len(values) else None
