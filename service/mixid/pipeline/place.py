"""Where on the map a run lies, and the rest of what its samples need beside the firings."""

from dataclasses import replace

from mixid.sampling.samples import MID_MAP, Place, Samples, SegmentMeans
from mixid.sampling.series import EMPTY, Signals, valid
from mixid.settings.engine import EngineSettings
from mixid.signals import Signal

AIR_DENSITY_G_L = 1.188
"""At 100 kPa and 20 °C: the charge that counts as full load."""


def operating_point(signals: Signals, engine: EngineSettings) -> dict[str, float]:
    """`speed_rpm` and `load_pct`, as far as the signals tell them."""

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


def placed(
    samples: Samples, point: dict[str, float], bank: int, manifold: SegmentMeans | None
) -> Samples:
    """The samples with their place on the map, and with the manifold's signals."""
    speed_rpm = point.get("speed_rpm") or MID_MAP.speed_rpm
    place = Place(speed_rpm, point.get("load_pct", MID_MAP.load_pct), bank)
    return replace(samples, place=place, manifold=manifold)
