"""How the values of one mapped signal or column become readings in mixid's unit."""

import math
import re
from typing import NamedTuple

import numpy as np

from mixid.mapping import quantities
from mixid.mapping.inputs import KINDS
from mixid.mapping.quantities import Form, Quantity, Unit
from mixid.settings.mapping import Input
from mixid.signals import Floats
from mixid_drivers.errors import InputError
from mixid_drivers.layout import Field

_NOT_AVAILABLE = re.compile(
    r"(?<![a-z])(sna|n/?a|init\w*)(?![a-z])|not.?(avail|valid|ready)|unavail|invalid|error|fault"
    r"|fail|fehler|ung(ü|ue)ltig|nicht.?verf",
    re.IGNORECASE,
)
_NO_ERROR = re.compile(r"(?<![a-z])(no|kein)[ _]?(error|fault|fail|fehler)|default", re.IGNORECASE)
_MIN_BITS_WITH_SPARE_CODE = 8


class Reading(NamedTuple):
    """The rules for one input."""

    source: Input
    quantity: Quantity
    unit: Unit
    gaps: tuple[float, ...]
    """Values that mean "not available", as decoded."""
    limits: tuple[float, float] | None
    """So do those outside."""

    def available(self, values: Floats) -> Floats:
        """The values with NaN for "not available"."""
        for gap in self.gaps:
            values = np.where(values == gap, np.nan, values)
        return values if self.limits is None else within(values, self.limits)

    def convert(self, values: Floats, stoichiometric_ratio: float) -> Floats:
        """The values in mixid's unit; a mass per stroke stays one, in mg."""
        source, unit = self.source, self.unit
        if self.quantity is quantities.FLAG:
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


def within(values: Floats, limits: tuple[float, float]) -> Floats:
    """The values with NaN for those outside the limits."""
    return np.where((values < limits[0]) | (values > limits[1]), np.nan, values)


def reading_of_column(key: str, source: Input, unit_text: str) -> Reading:
    """The rules for a column of a table. Raises InputError."""
    quantity = KINDS[key].quantity
    _refuse_misplaced_keys(key, source, quantity)
    unit = _unit(key, source, quantity, unit_text)
    return Reading(source, quantity, unit, tuple(source.not_available or ()), None)


def reading_of_field(key: str, source: Input, field: Field) -> Reading:
    """The rules for a signal of a DBC. Raises InputError."""
    reading = reading_of_column(key, source, field.unit)
    if source.not_available is not None:
        return reading._replace(gaps=tuple(map(field.physical, source.not_available)))
    if reading.quantity is quantities.COUNTER or source.bit is not None:
        return reading
    raws = [
        raw
        for raw, label in field.labels
        if _NOT_AVAILABLE.search(label) and not _NO_ERROR.search(label)
    ]
    if reading.quantity is quantities.FLAG:  # where "invalid" is the name of a proper value
        meant = {0, 1, *(source.on or ())}
        return reading._replace(gaps=tuple(field.physical(raw) for raw in raws if raw not in meant))
    if reading.quantity.units and _has_spare_code(field, reading.quantity):
        raws.append(field.raw_range[1])
    return reading._replace(gaps=tuple(map(field.physical, raws)), limits=_limits(field))


def _has_spare_code(field: Field, quantity: Quantity) -> bool:
    """All bits set means "not available" or "off the scale", except where it means 100%."""
    if field.signed or field.floating or field.bits.length < _MIN_BITS_WITH_SPARE_CODE:
        return False
    return quantity is not quantities.PERCENT or field.bits.length > _MIN_BITS_WITH_SPARE_CODE


def _limits(field: Field) -> tuple[float, float] | None:
    """The declared range, with room for its rounding, if the bits can exceed it."""
    if field.limits is None:
        return None
    slack = 0 if field.floating else abs(field.scale) / 2
    low, high = field.limits[0] - slack, field.limits[1] + slack
    ends = (-math.inf, math.inf) if field.floating else map(field.physical, field.raw_range)
    return None if all(low <= end <= high for end in ends) else (low, high)


def _unit(key: str, source: Input, quantity: Quantity, unit_text: str) -> Unit:
    if not quantity.units:
        return Unit()
    if source.unit is not None:
        unit_text = source.unit
    elif quantity is quantities.LAMBDA and not quantities.has_unit(unit_text):
        # Lambda and its reciprocal look alike, so only the name can stand in for the unit.
        is_lambda = re.search("lam|λ", source.signal.rpartition(".")[2], re.IGNORECASE)
        unit_text = quantity.unit if is_lambda else ""
    return quantity.require_unit(unit_text, f"mapping.{key}", source.signal)


def _refuse_misplaced_keys(key: str, source: Input, quantity: Quantity) -> None:
    foreign = {"factor", "offset"} if quantity is quantities.FLAG else {"bit", "on"}
    if not quantity.units:
        foreign.add("unit")
    if misplaced := sorted(source.model_fields_set & foreign):
        raise InputError(f"mapping.{key}: {misplaced[0]} has no meaning for this input; remove it")
    if source.factor == 0:
        raise InputError(f"mapping.{key}: a factor of 0 leaves no signal; remove it")
