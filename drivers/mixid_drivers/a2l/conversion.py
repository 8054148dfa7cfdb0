"""Conversions between the numbers that an ECU stores (raw) and physical values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.errors import InputError

Floats = NDArray[np.float64]
Function = Callable[[Floats], Floats]

# How closely a formula must undo its inverse. Their constants are printed with few digits.
_FORMULA_TOLERANCE = 1e-4


class Rule(Protocol):
    def physical(self, raw: Floats) -> Floats: ...

    def raw(self, physical: Floats) -> Floats:
        """Not rounded. NaN where no raw number gives the value."""


@dataclass(frozen=True)
class Linear:
    """physical = factor · raw + offset"""

    factor: float = 1.0
    offset: float = 0.0

    def physical(self, raw: Floats) -> Floats:
        return self.factor * raw + self.offset

    def raw(self, physical: Floats) -> Floats:
        return (physical - self.offset) / self.factor


@dataclass(frozen=True)
class Rational:
    """raw = (b · physical + c) / (e · physical + f), with the letters of RAT_FUNC."""

    b: float
    c: float
    e: float
    f: float

    def physical(self, raw: Floats) -> Floats:
        return (self.f * raw - self.c) / (self.b - self.e * raw)

    def raw(self, physical: Floats) -> Floats:
        return (self.b * physical + self.c) / (self.e * physical + self.f)


@dataclass(frozen=True)
class Interpolated:
    """A table with rising raw numbers. Beyond its ends is the default."""

    raws: tuple[float, ...]
    values: tuple[float, ...]
    default: float = np.nan

    def physical(self, raw: Floats) -> Floats:
        return np.interp(raw, self.raws, self.values, self.default, self.default)

    def raw(self, physical: Floats) -> Floats:
        steps = np.diff(self.values)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError("its conversion table is not monotonic, so it cannot be inverted")
        order = np.argsort(self.values)
        values, raws = np.take(self.values, order), np.take(self.raws, order)
        return np.asarray(np.interp(physical, values, raws, np.nan, np.nan))


@dataclass(frozen=True)
class Listed:
    """A table with rising raw numbers and nothing between them but the default."""

    raws: tuple[float, ...]
    values: tuple[float, ...]
    default: float = np.nan

    def physical(self, raw: Floats) -> Floats:
        row = np.minimum(np.searchsorted(self.raws, raw), len(self.raws) - 1)
        return np.where(np.take(self.raws, row) == raw, np.take(self.values, row), self.default)

    def raw(self, physical: Floats) -> Floats:
        row = np.abs(physical[..., None] - np.array(self.values)).argmin(axis=-1)
        is_covered = (min(self.values) <= physical) & (physical <= max(self.values))
        return np.where(is_covered, np.take(self.raws, row), np.nan)


@dataclass(frozen=True)
class Formula:
    """FORMULA and FORMULA_INV. Without an inverse, only a straight line can be inverted."""

    forward: Function
    inverse: Function | None = None

    def physical(self, raw: Floats) -> Floats:
        return self.forward(raw)

    def raw(self, physical: Floats) -> Floats:
        if self.inverse:
            raw = self.inverse(physical)
            cause = "its FORMULA_INV is not the inverse of its FORMULA"
        else:
            at_0, at_1 = self.forward(np.array([0.0, 1.0]))
            raw = Linear(at_1 - at_0, at_0).raw(physical)
            cause = "its FORMULA has no FORMULA_INV, so it cannot be inverted"
        back = self.forward(raw)
        step = np.nan_to_num(np.abs(self.forward(raw + 1) - back), posinf=0)
        is_undone = np.abs(back - physical) <= _FORMULA_TOLERANCE * (np.abs(physical) + step)
        if self.inverse:
            is_undone |= ~np.isfinite(raw)  # beyond the formula's range, which the caller reports
        if not is_undone.all():
            raise InputError(cause)
        return raw


@dataclass(frozen=True)
class Text:
    """A row of a verbal table: the text of the raw numbers from `low` to `high`."""

    low: float
    high: float
    text: str


@dataclass(frozen=True)
class Conversion:
    """A COMPU_METHOD. A verbal table has `texts`, and its physical value is the raw number.

    `statuses` are raw numbers that stand for no value, such as "sensor defect". They give NaN.
    """

    rule: Rule = Linear()
    unit: str = ""
    texts: tuple[Text, ...] = ()
    statuses: tuple[Text, ...] = ()

    def physical(self, raw: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.rule.physical(raw)
        for status in self.statuses:
            values = np.where((status.low <= raw) & (raw <= status.high), np.nan, values)
        return np.asarray(values, np.float64)

    def raw(self, physical: Floats) -> Floats:
        """Not rounded, and not finite where no raw number gives the value."""
        with np.errstate(all="ignore"):
            return np.asarray(self.rule.raw(physical), np.float64)

    def value_of_text(self, text: str) -> float:
        """The lowest number with this text. Case and outer spaces count only to break a tie."""
        if not self.texts:
            raise InputError(f"it has no verbal table, so give a number in place of {text!r}")
        rows = [row for row in self.texts if row.text == text] or [
            row for row in self.texts if row.text.strip().casefold() == text.strip().casefold()
        ]
        if not rows:
            known = ", ".join(repr(row.text) for row in self.texts[:12])
            more = ", …" if len(self.texts) > 12 else ""
            raise InputError(f"it has no value {text!r}, only {known}{more}")
        if len({row.low for row in rows}) > 1:
            numbers = " and ".join(f"{row.low:g}" for row in rows[:4])
            raise InputError(f"{text!r} stands for {numbers}, so give the number")
        return rows[0].low
