"""The values that a run's commands give one characteristic, and the range of them all. No I/O."""

import contextlib
import dataclasses

import numpy as np

from mixid.ecu import units
from mixid.ecu.xcp.outputs import FIX, FIXED_TIME, PEDAL, TRIM, WATCHDOG, Output
from mixid.ecu.xcp.table_memory import place_of
from mixid.settings.procedure import LimitSettings
from mixid.settings.root import Settings
from mixid.signals import Command, Floats
from mixid_drivers.errors import InputError

_LEAST_TRIM_SHARE = 0.7
"""Of limits.max_trim_pct. With less room, the abort rules would take the trim for ignored."""
_RANGE_STEPS = 51
_MAX_LEAN_ROUNDING_PCT = 0.5
"""The procedure leaves room for this much."""


def span_text(values: Floats) -> str:
    low, high = values.min(), values.max()
    return f"{low:.5g}" + f" to {high:.5g}" * bool(high > low)


class Target:
    """An output in one run: where its cells are, and what they held before."""

    def __init__(self, settings: Settings, output: Output, record: bytes) -> None:
        """Raises InputError if the A2L's limits leave too little of what `[limits]` allows."""
        it = output.characteristic
        offset, count = it.cells(record)
        cells = record[offset : offset + count * it.dtype.itemsize]
        place = place_of(it, it.address + offset, cells)
        self.output = output
        self._original = place.original
        self._own = output.decode(self._original)
        self._last: tuple[float | None, bytes] = (None, self._original)
        self._may_stay = output.role == TRIM and not settings.link_has_timeout
        self._range = self._range_of(settings.limits)
        low, high = map(self._value_of, self._range)
        self.place = dataclasses.replace(
            place,
            spans=((low, high),),
            is_counter=output.role == WATCHDOG,
            original_text=span_text(self._own) + f" {it.unit}" * units.has_unit(it.unit),
        )

    @property
    def is_stepped(self) -> bool:
        """Whether the excitation moves it."""
        return self.output.role in (TRIM, PEDAL)

    def value_for(self, command: Command) -> bytes:
        """What the cells must hold under an override. Raises InputError."""
        amount = self._amount(command)
        if amount != self._last[0]:  # most cycles repeat the last, and encoding a map is slow
            self._last = amount, self._value_of(self._no_leaner(amount))
        return self._last[1]

    def next_count(self, last: bytes) -> bytes:
        """The watchdog's next value."""
        output = self.output
        try:
            return output.encode(output.decode(last) + 1)
        except InputError:  # it wraps
            return output.encode(np.full_like(self._own, max(output.characteristic.limits[0], 0)))

    def _amount(self, command: Command) -> float | None:
        """A change in percent, or a physical value. None for the label's own value."""
        output, fixed_ms = self.output, command.fixed_injection_ms
        if self.is_stepped:
            pct = command.injection_trim_pct if output.role == TRIM else command.pedal_offset_pct
            return min(max(pct, self._range[0]), self._range[1])
        if output.role not in (FIX, FIXED_TIME):
            return self._range[0]
        if fixed_ms is None:
            return None
        return output.constant if output.role == FIX else fixed_ms * output.per_unit

    def _no_leaner(self, pct: float | None) -> float | None:
        """A trim that may stay for good is rounded towards more fuel, if the label is coarse."""
        if pct is None or not self._may_stay:
            return pct
        per_pct = self._per_pct
        for richer in np.arange(pct, self._range[1], _MAX_LEAN_ROUNDING_PCT).tolist():
            change = self.output.decode(self._changed_by(richer)) - self._own
            if ((change - (pct - _MAX_LEAN_ROUNDING_PCT) * per_pct) * per_pct >= 0).all():
                return float(richer)
        return self._range[1]

    def _value_of(self, amount: float | None) -> bytes:
        if amount is None:
            return self._original
        if self.is_stepped:
            return self._changed_by(amount)
        return self.output.encode(np.full_like(self._own, amount))

    def _changed_by(self, pct: float) -> bytes:
        if not pct:
            return self._original
        return self.output.encode(self._own + pct * self._per_pct)

    @property
    def _per_pct(self) -> Floats:
        is_factor = self.output.is_factor
        return self._own / 100 if is_factor else np.full_like(self._own, self.output.per_unit)

    def _range_of(self, limits: LimitSettings) -> tuple[float, float]:
        """The least and the greatest amount of a run."""
        output = self.output
        if output.role == TRIM:
            return self._usable_range(limits.max_trim_pct, "max_trim_pct")
        if output.role == PEDAL:
            return self._usable_range(limits.max_pedal_offset_pct, "max_pedal_offset_pct")
        low, high = output.characteristic.limits
        if output.role == FIXED_TIME:
            low = max(low, limits.min_injection_ms * output.per_unit)
            return low, self._greatest(min(high, limits.max_injection_ms * output.per_unit), low)
        return (max(low, 0.0) if output.role == WATCHDOG else output.constant,) * 2

    def _greatest(self, high: float, low: float) -> float:
        """An A2L's limit may be beyond what the label's type holds."""
        for amount in np.linspace(high, low, _RANGE_STEPS).tolist():
            with contextlib.suppress(InputError):
                self._value_of(amount)
                return float(amount)
        return low

    def _usable_range(self, most_pct: float, limit: str) -> tuple[float, float]:
        """The commands that are within both limits, even when rounded to the label's steps."""
        if not np.isfinite(self._own).all():
            raise self.output.refuse("holds no number in the ECU; check the A2L")
        if not self._per_pct.any():
            raise self.output.refuse('is 0 in the ECU, so no factor changes it; set as = "offset"')
        low_pct, high_pct = self._furthest_pct(-most_pct), self._furthest_pct(most_pct)
        if self.output.role == TRIM:
            has_room = min(-low_pct, high_pct) >= _LEAST_TRIM_SHARE * most_pct
        else:  # one side will do, as with a throttle on its stop
            has_room = high_pct - low_pct >= most_pct / 2
        if not has_room:
            low, high = self.output.characteristic.limits
            raise self.output.refuse(
                f"is {self._own[0]:g} in the ECU, and the A2L allows {low:g} to {high:g}, which"
                f" leaves {low_pct:+.2g}% to {high_pct:+.2g}%; lower limits.{limit}, or choose"
                " another label"
            )
        return low_pct, high_pct

    def _furthest_pct(self, limit_pct: float) -> float:
        allowed = abs(limit_pct * self._per_pct) * (1 + 1e-6)
        for pct in np.linspace(limit_pct, 0, _RANGE_STEPS).tolist():
            with contextlib.suppress(InputError):
                if (abs(self.output.decode(self._changed_by(pct)) - self._own) <= allowed).all():
                    return float(pct)
        return 0.0
