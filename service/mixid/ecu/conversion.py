"""How the values of one mapped signal or column become readings in mixid's unit."""

import math
import re
from typing import NamedTuple

import numpy as np

from mixid.ecu import units
from mixid.ecu.inputs import KINDS
from mixid.ecu.units import Form, Quantity, Unit
from mixid.settings.mapping import Input
from mixid.signals import Floats
from mixid_drivers.can.message import Field
from mixid_drivers.errors import InputError

_NOT_AVAILABLE = re.compile(
    r"(?<![a-z])(sna|n/?a|init\w*)(?![a-z])|not.?(avail|valid|ready)|unavail|invalid|error|fault"
    r"|fail|fehler|ung(ü|ue)ltig|nicht.?verf",
    re.IGNORECASE,
)
_NO_ERROR = re.compile(r"(?<![a-z])(no|kein)[ _]?(error|fault|fail|fehler)|default", re.IGNORECASE)
_MIN_BITS_WITH_SPARE_CODE = 8


class Conversion(NamedTuple):
    """How one input's decoded values are checked and scaled."""

    source: Input
    quantity: Quantity
    unit: Unit
    gaps: tuple[float, ...]
    """Values that mean "not available", as decoded."""
    limits: tuple[float, float] | None
    """Decoded values outside these mean "not available" too."""

    def available(self, values: Floats) -> Floats:
        """The values with NaN for "not available"."""
        for gap in self.gaps:
            values = np.where(values == gap, np.nan, values)
        if self.limits is not None:
            values = np.where((values < self.limits[0]) | (values > self.limits[1]), np.nan, values)
        return values

    def convert(self, values: Floats, stoichiometric_ratio: float) -> Floats:
        """The values in mixid's unit; a mass per stroke stays one, in mg."""
        source, unit = self.source, self.unit
        if self.quantity is units.FLAG:
            return self._flags(values)
        factor = source.factor * unit.factor
        offset = source.offset * unit.factor + unit.offset
        if factor != 1 or offset:
            values = values * factor + offset
        if unit.form is Form.AIR_FUEL_RATIO:
            return values / stoichiometric_ratio
        if unit.form is Form.RECIPROCAL:  # a meter that is not ready sends 0 in any unit
            return np.divide(1, values, out=np.zeros_like(values), where=values != 0)
        return values

    def _flags(self, values: Floats) -> Floats:
        if self.source.bit is not None:
            values = np.floor(values / (1 << self.source.bit)) % 2
        if self.source.on is not None:
            values = np.where(np.isnan(values), np.nan, np.isin(values, self.source.on))
        return values


def conversion_of_column(
    key: str, source: Input, unit_text: str, section: str = "mapping"
) -> Conversion:
    """The conversion for values that are physical already. Raises InputError."""
    quantity = KINDS[key].quantity
    _refuse_misplaced_keys(f"{section}.{key}", source, quantity)
    unit = _unit(f"{section}.{key}", source, quantity, unit_text)
    return Conversion(source, quantity, unit, tuple(source.not_available or ()), None)


def conversion_of_field(key: str, source: Input, field: Field) -> Conversion:
    """The conversion for a signal of a DBC. Raises InputError."""
    conversion = conversion_of_column(key, source, field.unit)
    if source.not_available is not None:
        return conversion._replace(gaps=tuple(map(field.physical, source.not_available)))
    if conversion.quantity is units.COUNTER or source.bit is not None:
        return conversion
    raws = [
        raw
        for raw, label in field.labels
        if _NOT_AVAILABLE.search(label) and not _NO_ERROR.search(label)
    ]
    if conversion.quantity is units.FLAG:  # a flag's proper 0 or 1 may be labelled "invalid"
        meant = {0, 1, *(source.on or ())}
        return conversion._replace(
            gaps=tuple(field.physical(raw) for raw in raws if raw not in meant)
        )
    if conversion.quantity.units and _has_spare_code(field, conversion.quantity):
        raws.append(field.raw_range[1])
    return conversion._replace(gaps=tuple(map(field.physical, raws)), limits=_limits(field))


def _has_spare_code(field: Field, quantity: Quantity) -> bool:
    """All bits set means "not available" or "off the scale", except where it means 100%."""
    if field.signed or field.floating or field.bits.length < _MIN_BITS_WITH_SPARE_CODE:
        return False
    return quantity is not units.PERCENT or field.bits.length > _MIN_BITS_WITH_SPARE_CODE


def _limits(field: Field) -> tuple[float, float] | None:
    """The DBC's range, widened by half a step for rounding; None if the bits cannot exceed it."""
    if field.limits is None:
        return None
    slack = 0 if field.floating else abs(field.scale) / 2
    low, high = field.limits[0] - slack, field.limits[1] + slack
    ends = (-math.inf, math.inf) if field.floating else map(field.physical, field.raw_range)
    return None if all(low <= end <= high for end in ends) else (low, high)


def unit_of_column(quantity: Quantity, signal: str, unit_text: str) -> str:
    """The unit that holds if the settings give none."""
    if quantity is not units.LAMBDA or units.has_unit(unit_text):
        return unit_text
    # The values of lambda and of its reciprocal look alike, so with no unit the name decides.
    is_lambda = re.search("lam|λ", signal.rpartition(".")[2], re.IGNORECASE)
    return quantity.unit if is_lambda else ""


def _unit(key: str, source: Input, quantity: Quantity, unit_text: str) -> Unit:
    if not quantity.units:
        return Unit()
    if source.unit is None:
        unit_text = unit_of_column(quantity, source.signal, unit_text)
    else:
        unit_text = source.unit
    return quantity.require_unit(unit_text, key, source.signal)


def _refuse_misplaced_keys(key: str, source: Input, quantity: Quantity) -> None:
    foreign = {"factor", "offset"} if quantity is units.FLAG else {"bit", "on"}
    if not quantity.units:
        foreign.add("unit")
    if misplaced := sorted(source.model_dump(include=foreign, exclude_defaults=True)):
        raise InputError(f"{key}: {misplaced[0]} has no meaning for this input; remove it")
    if source.factor == 0:
        raise InputError(f"{key}: a factor of 0 leaves no signal; remove it")
