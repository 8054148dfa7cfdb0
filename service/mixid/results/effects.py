"""The effects of a bench that a result gives under `derived`, for those who show or use them."""

from typing import NamedTuple

from mixid.results.result import Derived


class Measured(NamedTuple):
    value: float
    std: float


class Shown(NamedTuple):
    """How tables and reports show an effect."""

    title: str
    unit: str = ""
    factor: float = 1.0
    decimals: int = 3

    def number(self, value: float) -> str:
        return f"{self.factor * value:z.{self.decimals}f}"


SHOWN = {
    "sensor_time_constant_s": Shown("sensor lag", "ms", 1000, 1),
    "sensor_asymmetry": Shown("sensor asymmetry"),
    "mixing_s": Shown("exhaust mixing", "ms", 1000, 1),
    "residual_share": Shown("residual gas", "%", 100, 1),
    "injection_lead_s": Shown("injection lead", "ms", 1000, 1),
    "air_age_s": Shown("air signal's age", "ms", 1000, 1),
    "pressure_age_s": Shown("pressure's age", "ms", 1000, 1),
    "hfm_lag_s": Shown("HFM lag", "ms", 1000, 1),
    "hfm_tail_share": Shown("HFM tail", "%", 100, 1),
    "film_load_exponent": Shown("film load exponent"),
    "rail_droop": Shown("rail droop"),
    "air_gain": Shown("air gain"),
    "charge_per_pressure": Shown("charge per pressure"),
}
_LARGEST = 1e9


def effect(derived: Derived | None, name: str) -> Measured | None:
    """One of the estimates under `derived`; None if the result has no number for it."""
    std_name = f"{name[:-2]}_std_s" if name.endswith("_s") else f"{name}_std"
    value, std = getattr(derived, name, None), getattr(derived, std_name, 0.0)
    # The record does not check the keys that it does not declare.
    if isinstance(value, int | float) and isinstance(std, int | float):
        return Measured(value, std) if abs(value) < _LARGEST and 0 <= std < _LARGEST else None
    return None
