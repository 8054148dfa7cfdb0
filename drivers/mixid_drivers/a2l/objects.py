"""Measurements and characteristics: where they are, and what their bytes mean."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.a2l.bits import BitField
from mixid_drivers.a2l.conversion import Conversion, Floats, Linear, Rational
from mixid_drivers.a2l.record import Record
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

# The relative error of a conversion's arithmetic, as in 3 · 0.1 > 0.3.
_ARITHMETIC_ERROR = 1e-13
_MOST_LEVELS = 2**16


@dataclass(frozen=True, kw_only=True)
class _Quantity:
    label: str
    address: int
    extension: int
    dtype: np.dtype[Any]  # with the ECU's byte order
    unit: str
    limits: tuple[float, float]  # physical
    conversion: Conversion
    bits: BitField | None = None
    long_identifier: str = ""

    @property
    def bit_mask(self) -> int | None:
        """None if the value fills its word."""
        return self.bits.mask if self.bits else None

    def physical(self, raw: NDArray[Any]) -> Floats:
        """NaN for a raw number that has no physical value, such as an error code."""
        raw = np.asarray(raw)
        with np.errstate(invalid="ignore"):  # memory may hold a signalling NaN
            numbers = self.bits.extract(raw) if self.bits else raw.astype(np.float64)
        return self.conversion.physical(numbers)

    def value_of_text(self, text: str) -> float:
        """The number for a text of the verbal table."""
        with self._named_errors():
            return self.conversion.value_of_text(text)

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(printable(f"{self.label}: {error}")) from None


@dataclass(frozen=True, kw_only=True)
class Measurement(_Quantity):
    """One number that the ECU computes."""

    events: tuple[int, ...] = ()  # the channels of its fixed or default event list
    is_fixed_to_events: bool = False


@dataclass(frozen=True, kw_only=True)
class Characteristic(_Quantity):
    """A calibration value, or a block, curve or map of them. `dtype` is that of the values."""

    kind: str  # VALUE, VAL_BLK, CURVE, MAP, CUBOID, CUBE_4 or CUBE_5
    is_read_only: bool
    record: Record

    @property
    def record_size(self) -> int:
        """The bytes from `address` to the end of the values, with every axis at its longest."""
        return self.record.size

    def cells(self, record: bytes) -> tuple[int, int]:
        """The function values' offset from `address` in bytes, and their number."""
        with self._named_errors():
            return self.record.cells(record)

    def physical(self, raw: NDArray[Any]) -> Floats:
        """As for a measurement. A value that misses a limit only by arithmetic is that limit."""
        return self._snapped(super().physical(raw))

    def raw(self, physical: Floats) -> NDArray[Any]:
        """The nearest raw values, with the bits outside the mask 0.

        A value within the limits stays within them. One outside them is the caller's to refuse.
        """
        wanted = np.asarray(physical, np.float64)
        distinct, places = np.unique(wanted.ravel(), return_inverse=True)
        with self._named_errors():
            exact = self.conversion.raw(distinct)
            words = [self._nearest_word(*pair) for pair in zip(distinct, exact, strict=True)]
        return np.array(words, self.dtype)[places].reshape(wanted.shape)

    def span(self) -> tuple[float, float]:
        """The limits, within what the type can hold."""
        ends = self.conversion.physical(np.array(self._raw_span(), np.float64))
        low, high = np.sort(self._snapped(ends))
        if not isinstance(self.conversion.rule, Linear | Rational) or self._has_pole():
            levels = self.levels()
            return self.limits if levels is None or not levels.size else (levels[0], levels[-1])
        return float(np.fmax(self.limits[0], low)), float(np.fmin(self.limits[1], high))

    def levels(self) -> Floats | None:
        """All values within the limits that a cell can hold, rising. None if they are very many."""
        if self.dtype.kind == "f":
            return None
        first, last = self._raw_span()
        if last - first >= _MOST_LEVELS and not self._has_pole():
            with self._named_errors():
                ends = np.sort(self.conversion.raw(np.array(self.limits)))
            first, last = np.fmax(first, np.floor(ends[0])), np.fmin(last, np.ceil(ends[1]))
        if last - first >= _MOST_LEVELS:
            return None
        values = self._snapped(self.conversion.physical(np.arange(first, last + 1.0)))
        return np.unique(values[(self.limits[0] <= values) & (values <= self.limits[1])])

    def _has_pole(self) -> bool:
        return isinstance(rule := self.conversion.rule, Rational) and rule.e != 0

    def _raw_span(self) -> tuple[float, float]:
        if self.bits:
            lowest = -(2.0 ** (self.bits.width - 1)) if self.bits.is_signed else 0.0
            return lowest, lowest + 2.0**self.bits.width - 1
        span = np.finfo(self.dtype) if self.dtype.kind == "f" else np.iinfo(self.dtype)
        return float(span.min), float(span.max)

    def _snapped(self, values: Floats) -> Floats:
        offset = np.nan_to_num(self.conversion.physical(np.zeros(())), posinf=0, neginf=0)
        for limit in filter(np.isfinite, self.limits):
            tolerance = _ARITHMETIC_ERROR * max(abs(limit), abs(float(offset)))
            is_close = (limit - tolerance <= values) & (values <= limit + tolerance)
            values = np.where(is_close, limit, values)
        return values

    def _nearest_word(self, value: float, exact: float) -> float:
        shown = f"{value:.10g} {self.unit}".strip()
        if not (np.isfinite(value) and np.isfinite(exact)):
            raise InputError(f"its conversion gives no raw value for {shown}")
        low, high = self.limits
        for number in self._neighbours(exact):
            result = self._snapped(self.conversion.physical(np.array(float(number))))
            if low <= value <= high and np.isfinite(result) and not low <= result <= high:
                continue
            if (word := self._word(number)) is None:
                room = f"the bit mask {self.bits.mask:#x}" if self.bits else self.dtype.name
                raise InputError(f"{shown} is {exact:.10g} raw, which does not fit {room}")
            if not np.isfinite(result):
                raise InputError(f"{shown} is {exact:.10g} raw, which stands for no value")
            return word
        raise InputError(f"no raw value near {shown} is within its limits, {low:g} to {high:g}")

    def _neighbours(self, exact: float) -> tuple[float, float]:
        """The nearest number that the type could hold, then the nearest on the other side."""
        if self.dtype.kind != "f":
            nearest = round(exact)
            return nearest, nearest + (1 if exact > nearest else -1)
        with np.errstate(over="ignore"):
            near = self.dtype.type(exact)
            side = self.dtype.type(np.inf if exact > float(near) else -np.inf)
            return float(near), float(np.nextafter(near, side))

    def _word(self, number: float) -> float | None:
        """What is stored for a number, or None if it does not fit."""
        if self.dtype.kind == "f":
            return number if np.isfinite(number) else None
        span = np.iinfo(self.dtype)
        if not self.bits:
            return number if span.min <= number <= span.max else None
        word = self.bits.insert(int(number))
        return word if word is None or word <= span.max else word - (1 << span.bits)
