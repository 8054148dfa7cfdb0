"""The wall model in a rusEFI tune: to a Calibration, and back to the tune's constants. No I/O."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from mixid.ecu import units
from mixid.ecu.tune_engine import engine_in
from mixid.model.calibration import Calibration, Engine
from mixid.model.strategies.rusefi import OFF_BELOW, Rusefi, least_tau_s
from mixid.model.tables import Axis, AxisInput, Table
from mixid.signals import Floats
from mixid_drivers.datasets.tune import Setting, Tune
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

Form = Literal["constants", "curves"]

SWITCH = "complexWallModel"
CONSTANTS = {"tau": "wwaeTau", "beta": "wwaeBeta"}
CURVES = {
    "tau": "wwTauCltValues",
    "beta": "wwBetaCltValues",
    "tau_factor": "wwTauMapValues",
    "beta_factor": "wwBetaMapValues",
}
BINS: dict[AxisInput, str] = {"coolant": "wwCltBins", "pressure": "wwMapBins"}
WRITTEN = frozenset((SWITCH, *CONSTANTS.values(), *CURVES.values(), *BINS.values()))
_AXIS_QUANTITIES = {"coolant": units.TEMPERATURE, "pressure": units.PRESSURE}
_MOST = {"wwaeTau": 3.0, "wwaeBeta": 1.0, "wwBetaCltValues": 1.0}
_MOST_IN_CURVE, _MOST_BINS = 2.5, 32
_CURVE_STEPS, _CONSTANT_STEPS = 100, 1000
"""In 1. The constants are floats, but more digits would mean nothing."""
_CHOICES = (("Basic (constants)", "Advanced (tables)"), ("constants", "tables"), ("false", "true"))
"""The switch's, in the releases of the firmware."""


@dataclass(frozen=True, eq=False)
class Wall:
    """All methods raise InputError."""

    tune: Tune
    form: Form
    """The one in force."""

    @classmethod
    def of(cls, tune: Tune) -> Self:
        """Raises InputError for a tune that mixid's model does not hold for."""
        if CONSTANTS["tau"] not in tune:
            raise InputError(
                printable(f"{tune.name} has no {CONSTANTS['tau']}; give a whole tune of rusEFI")
            )
        if cause := engine_in(tune).unmodelled:
            raise InputError(printable(f"{tune.name}: {cause}"))
        has_curves = SWITCH in tune and tune.choice(SWITCH) == _choices(tune)[1]
        return cls(tune, "curves" if has_curves else "constants")

    @property
    def is_off(self) -> bool:
        """At every pressure and temperature."""
        return min(self._greatest()) < OFF_BELOW

    def today(self, engine: Engine) -> Calibration:
        """As the ECU runs now."""
        return _calibration(self._stored(self.form), engine)

    def to_fit(self, form: Form, engine: Engine) -> Calibration:
        """What a fit starts from, and leaves in the cells that it does not reach.

        Curves that are not in force, or switch the model off, say nothing of the engine. They are
        replaced by flat ones that do what the ECU does today.
        """
        tables, least_s = self._stored(form), least_tau_s(engine.speeds_rpm[0])
        if form == "curves" and (self.form == "constants" or self.is_off):
            tau_s, beta = self._greatest()
            if self.is_off:
                tau_s, beta = max(tau_s, least_s), 0.0
            for name, table in tables.items():
                value = min({"tau": tau_s, "beta": beta}.get(name, 1.0), table.limits[1])
                tables[name] = table.holding(np.full(table.values.shape, round(value, 2)))
        return _calibration(tables | {"tau": tables["tau"].from_at_least(least_s)}, engine)

    def _greatest(self) -> tuple[float, float]:
        """Tau and beta as they are in force, each where it is largest."""
        most = {name: float(table.values.max()) for name, table in self._stored(self.form).items()}
        return most["tau"] * most.get("tau_factor", 1), most["beta"] * most.get("beta_factor", 1)

    def settings(self, calibration: Calibration) -> dict[str, Setting]:
        """For a partial tune. Curves come with the tune's own axes, as they hold only on those."""
        found: dict[str, Setting] = {}
        has_curves = form_of(calibration) == "curves"
        if SWITCH in self.tune:
            found[SWITCH] = _choices(self.tune)[has_curves]
        if has_curves:
            found |= {label: self.tune.numbers(label) for label in BINS.values()}
        return found | {it.label: it.values.ravel().tolist() for it in calibration.tables.values()}

    def notes(self) -> Iterator[str]:
        """What else in the tune acts in a load step."""
        tune = self.tune
        table, mode, flex = "tpsTpsAccelTable", "accelEnrichmentMode", "flexFuelTransientComp"
        predicts = mode in tune and "prediction" in tune.choice(mode).casefold()
        if predicts or (table in tune and any(tune.numbers(table))):
            yield (
                "the tune also enriches by the throttle's movement, which the fit leaves out; with"
                " the new wall model a tip-in may need less of that"
            )
        if flex in tune and tune.choice(flex).casefold() in ("true", "enabled", "yes", "on"):
            yield f"{flex} multiplies tau and beta; the fit holds where its factors are 1"

    def _stored(self, form: Form) -> dict[str, Table]:
        """By quantity."""
        if form == "curves" and SWITCH not in self.tune:
            raise InputError(printable(f"{self.tune.name} is of a firmware with no wall curves"))
        tables = {}
        for name, label in (CURVES if form == "curves" else CONSTANTS).items():
            axes: tuple[Axis, ...] = ()
            if form == "curves":
                axes = (self._axis("pressure" if name.endswith("factor") else "coolant"),)
            steps = _CURVE_STEPS if axes else _CONSTANT_STEPS
            high = _MOST.get(label, _MOST_IN_CURVE)
            levels = np.arange(round(high * steps) + 1) / steps
            tables[name] = Table(label, axes, self._values(label, axes), (0.0, high), levels)
        return tables

    def _values(self, label: str, axes: tuple[Axis, ...]) -> Floats:
        values = np.array(self.tune.numbers(label) if axes else self.tune.number(label))
        if values.shape != tuple(len(axis.points) for axis in axes):
            raise self.tune.error(label, f"it has another size than {BINS[axes[0].input]}")
        if beyond := [it for it in values.ravel() if not 0 <= it <= 10 * _MOST_IN_CURVE]:
            raise self.tune.error(label, f"it holds {beyond[0]:g}, which rusEFI cannot")
        return values

    def _axis(self, over: AxisInput) -> Axis:
        label, quantity = BINS[over], _AXIS_QUANTITIES[over]
        points, text = np.array(self.tune.numbers(label)), self.tune.unit(label)
        if not (unit := quantity.find_unit(text) if units.has_unit(text) else units.Unit()):
            raise self.tune.error(label, f'it has the unknown unit "{text}"')
        if len(points) > _MOST_BINS:
            raise self.tune.error(label, f"it has more than {_MOST_BINS} points")
        if not (np.diff(points) > 0).all():
            shown = ", ".join(f"{point:g}" for point in points)
            raise self.tune.error(label, f"it does not rise: {shown}; set it in TunerStudio")
        return Axis(over, points * unit.factor + unit.offset)


def form_of(calibration: Calibration) -> Form:
    return "curves" if "tau_factor" in calibration.labels else "constants"


def _calibration(tables: dict[str, Table], engine: Engine) -> Calibration:
    """From the tables by quantity."""
    return Calibration(
        Rusefi(),
        engine,
        {table.label: table for table in tables.values()},
        {name: (table.label,) for name, table in tables.items()},
        {name: it.fixed for name, it in Rusefi.quantities.items() if name not in tables},
    )


def _choices(tune: Tune) -> tuple[str, str]:
    """The words of this tune's firmware for constants and for curves."""
    choice = tune.choice(SWITCH)
    if found := next((pair for pair in _CHOICES if choice in pair), None):
        return found
    raise tune.error(SWITCH, f'it is "{choice}", and not "{_CHOICES[0][0]}" or "{_CHOICES[0][1]}"')
