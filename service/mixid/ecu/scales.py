"""Finds inputs whose values contradict their unit or scale, and the setting that mends it.

Nothing is ever rescaled by a guess: a live run's safety window goes by lambda.
"""

import math

import numpy as np

from mixid.ecu import units
from mixid.ecu.conversion import Conversion
from mixid.ecu.inputs import KINDS
from mixid.ecu.survey import Survey
from mixid.ecu.units import Form, Unit
from mixid.settings.engine import EngineSettings
from mixid.signals import Signal
from mixid_drivers.toml_text import toml_string

_RICHEST_LAMBDA = 0.7
_LEANEST_LAMBDA = 1.6
"""Between these an engine may be held on purpose."""
_MIN_SCALE_STEP = 0.1
_MAX_SHARE_OF_STEP = 0.1
"""Another scale counts if it differs by the step, and leaves only this share of the way to 1."""
_AMBIENT_KPA = 101.3
_MAX_NEGATIVE_SHARE = 0.05
_MAX_LOAD_PCT_PER_KPA = 1.5
"""Cylinders that fill perfectly give 1."""


def scale_advice(
    key: str, conversion: Conversion, survey: Survey, engine: EngineSettings, setting: str
) -> str | None:
    """A sentence if another unit or an offset would explain an input's readings."""
    values = survey.tallies[key].sample
    values = values[np.isfinite(values) & (values != 0)]
    is_implausible = key in survey.implausible()
    if not (
        len(values) and conversion.quantity.units and (is_implausible or not survey.is_at_rest)
    ):
        return None
    level = float(np.median(values))
    start = f"{key} reads {survey.range_of(key)}"
    if conversion.quantity is units.LAMBDA:
        return _lambda_advice(key, level, conversion.unit, engine, is_implausible, setting)
    if conversion.quantity is units.PRESSURE and (
        np.mean(values < 0) > _MAX_NEGATIVE_SHARE
        or (not is_implausible and _load_pct(survey, engine) > _MAX_LOAD_PCT_PER_KPA * level)
    ):
        offset = conversion.source.offset + _AMBIENT_KPA / conversion.unit.factor
        return (
            f"{start}, too low for an absolute pressure in this engine; if it is a relative one,"
            f" add the ambient pressure, as with offset = {offset:.4g} in {setting}"
        )
    quantity, unit = KINDS[key].quantity, conversion.unit
    if not is_implausible or unit.form is not Form.LINEAR:
        return None
    raw = (level - unit.offset) / unit.factor
    names = [quantity.name_of(it) for it in quantity.units.values() if quantity.is_usual(raw, it)]
    if not names:
        return None
    return (
        f"{start}, but a running engine gives {quantity.usual[0]:g} to {quantity.usual[1]:g};"
        f" check its signal and unit in {setting}: the values would suit"
        f" unit = {' or '.join(map(toml_string, names))}"
    )


def _load_pct(survey: Survey, engine: EngineSettings) -> float:
    """The load that the air flow gives; 0 if that is unknown."""
    keys = Signal.AIR_FLOW_KG_H, Signal.SPEED_RPM
    if engine.displacement_l is None or survey.implausible().keys() & keys:
        return 0
    samples = [survey.tallies[key].sample for key in keys if key in survey.tallies]
    levels = [float(np.median(it[it > 0])) for it in samples if (it > 0).any()]
    return engine.load_pct(*levels) if len(levels) == len(keys) else 0


def _lambda_advice(
    key: str, level: float, unit: Unit, engine: EngineSettings, is_implausible: bool, setting: str
) -> str | None:
    """The scale on which the meter's values would be lambda 1, or at least an engine's."""
    if unit.form is Form.RECIPROCAL:
        return None
    is_own_fuel = unit.form is Form.AIR_FUEL_RATIO
    scale = engine.stoichiometric_ratio if is_own_fuel else 1 / unit.factor
    scales = {f"AFR {fuel}": ratio for fuel, ratio in units.FUEL_RATIOS.items()}
    if is_implausible:
        scales |= {"lambda": 1, "millilambda": 1000}
    elif level >= _RICHEST_LAMBDA:  # Only petrol's scale is common enough to doubt such a value.
        scales = {"AFR gasoline": scales["AFR gasoline"]} if is_own_fuel else {}
    elif scale == 1:
        return None
    if not scales:
        return None
    name = min(scales, key=lambda it: abs(math.log(abs(level) * scale / scales[it])))
    mended, step = level * scale / scales[name], abs(math.log(scales[name] / scale))
    cure = f"set unit = {toml_string(name)} in {setting}"
    if is_implausible and _RICHEST_LAMBDA <= mended <= _LEANEST_LAMBDA:
        if name.startswith("AFR"):  # An enriched engine and another fuel's scale look alike.
            cure = f'set the meter\'s scale in {setting}, such as unit = "AFR gasoline"'
            cure += f" or {toml_string(name)}" * (name != "AFR gasoline")
        return f"{key} reads {level:.3g}, but no running engine does; {cure}"
    if mended <= 0 or step < _MIN_SCALE_STEP or abs(math.log(mended)) > _MAX_SHARE_OF_STEP * step:
        return None
    return (
        f"{key} reads about {level:.3g}, near {scales[name]:g} / {scale:g}, as from a meter on"
        f" another fuel's scale; unless the engine runs that {'lean' if level > 1 else 'rich'},"
        f" {cure}, as the lambda window of a live run goes by this value"
    )
