"""What a rusEFI tune says of its engine, and of how that gets its fuel."""

import re
from typing import Literal, NamedTuple

from mixid_drivers.datasets.tune import Tune

_FUEL_G_CM3 = 0.72
"""rusEFI turns an injector's volume flow into mass with this, whatever the fuel."""
_LITRES = {"": 1.0, "l": 1.0, "cc": 1e-3, "cm3": 1e-3, "ci": 0.016387, "cuin": 0.016387}
_AIR_INPUTS: dict[str, Literal["pressure", "hfm"]] = {
    "speed density": "pressure",
    "maf air charge": "hfm",
}


class TuneEngine(NamedTuple):
    """Each is None if the tune lacks it. The numbers are named as in `[engine]`."""

    cylinders: int | None
    displacement_l: float | None
    injector_flow_mg_ms: float | None
    stoichiometric_ratio: float | None
    injection_mode: str | None
    """As TunerStudio shows it: "Sequential", "Batch", "Simultaneous" or "Single Point"."""
    fuel_algorithm: str | None
    """Likewise: "Speed Density", "MAF Air Charge", "Alpha-N" or "Lua"."""

    @property
    def air_input(self) -> Literal["pressure", "hfm"] | None:
        """As in `[engine]`; None if that is neither of these, or not known."""
        return _AIR_INPUTS.get((self.fuel_algorithm or "").casefold())

    @property
    def unmodelled(self) -> str | None:
        """Why mixid's model does not hold for this tune, as far as the tune tells."""
        if self.injection_mode and self.injection_mode.casefold() != "sequential":
            return (
                f'its injection mode is "{self.injection_mode}", and mixid models rusEFI only with'
                ' "Sequential": one injection for each cylinder and cycle'
            )
        if self.fuel_algorithm and not self.air_input:
            return (
                f'its fuel strategy is "{self.fuel_algorithm}", and mixid models rusEFI only with'
                ' "Speed Density" or "MAF Air Charge"'
            )
        return None


def engine_in(tune: Tune) -> TuneEngine:
    """Raises InputError for a constant that is there, but cannot be an engine's."""
    cylinders = _positive(tune, "cylindersCount")
    if cylinders and not (cylinders.is_integer() and cylinders <= 16):
        raise tune.error("cylindersCount", f"no engine has {cylinders:g} cylinders")
    displacement, flow = _positive(tune, "displacement"), _positive(tune, "injector_flow")
    return TuneEngine(
        round(cylinders) if cylinders else None,
        displacement and round(displacement * _litres(tune), 3),
        flow and round(flow * _flow_mg_ms(tune), 4),
        _positive(tune, "stoichRatioPrimary"),
        *(tune.choice(it) if it in tune else None for it in ("injectionMode", "fuelAlgorithm")),
    )


def _positive(tune: Tune, constant: str) -> float | None:
    """A constant that was never set is 0."""
    value = tune.number(constant) if constant in tune else 0.0
    if value < 0:
        raise tune.error(constant, f"it is {value:g}, but cannot be negative")
    return value or None


def _litres(tune: Tune) -> float:
    unit = tune.unit("displacement")
    if factor := _LITRES.get(re.sub(r"[\s.]", "", unit).casefold()):
        return factor
    raise tune.error("displacement", f'it has the unknown unit "{unit}"')


def _flow_mg_ms(tune: Tune) -> float:
    """Of one unit of `injector_flow`. The switch decides, as the stated unit may not follow it."""
    if "injectorFlowAsMassFlow" in tune:
        is_mass = (
            tune.choice("injectorFlowAsMassFlow").casefold().startswith(("mass", "true", "g/"))
        )
    else:
        is_mass = tune.unit("injector_flow") == "g/s"
    return 1.0 if is_mass else _FUEL_G_CM3 / 60
