"""The characteristics that `[xcp.command]` names, and the values that a command gives them.

This is the link's allow-list: an address is written only if it comes from here. No I/O.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixid.ecu import units
from mixid.ecu.problems import STRICT, ProblemSink
from mixid.ecu.xcp.originals import Place
from mixid.settings.procedure import LimitSettings
from mixid.settings.root import Settings
from mixid.settings.xcp import Labelled, XcpOutput
from mixid.signals import Command, Floats
from mixid_drivers.a2l.description import Characteristic, Description
from mixid_drivers.errors import InputError

WATCHDOG = "watchdog"
_FIXED_TIME, _FIX = "fixed_injection_time", "fix_injection"
_TRIM, _PEDAL = "injection_trim", "pedal_offset"
_ORDER = (WATCHDOG, "disable", _FIXED_TIME, _FIX, _TRIM, _PEDAL)
"""Of writing. A fixed time is in place before its switch makes it count."""
_USUAL_EFFECT = {_TRIM: "factor", _PEDAL: "offset"}
_PEDAL_UNITS = ("", "-", "°", "deg", "grad")
"""Units in which one step moves a throttle about as far as one percent does."""
_LEAST_TRIM_SHARE = 0.7
"""Of limits.max_trim_pct. With less room, the abort rules would take the trim for ignored."""
_ROUNDING = 1e-9
_RANGE_STEPS = 51
_MAX_LEAN_ROUNDING_PCT = 0.5
"""The procedure leaves room for this much."""


class Output(NamedTuple):
    """A characteristic and its role in a run."""

    role: str
    characteristic: Characteristic
    constant: float = 0.0
    """The value of a switch."""
    is_factor: bool = False
    per_unit: float = 1.0
    """One percent, or one millisecond, in the label's unit."""

    @property
    def key(self) -> str:
        return "xcp.watchdog" if self.role == WATCHDOG else f"xcp.command.{self.role}"

    def refuse(self, problem: str) -> InputError:
        return InputError(f"{self.key}: {self.characteristic.label} {problem}")

    def encode(self, physical: Floats) -> bytes:
        """Raises InputError for a value outside the A2L's limits. None is ever clipped."""
        low, high = self.characteristic.limits
        slack = _ROUNDING * abs(physical)
        if (beyond := physical[~((physical >= low - slack) & (physical <= high + slack))]).size:
            raise self.refuse(f"cannot be {beyond[0]:g}: the A2L allows {low:g} to {high:g}")
        try:
            return self.characteristic.raw(np.clip(physical, low, high)).tobytes()
        except InputError as error:
            raise InputError(f"{self.key}: {error}") from None

    def decode(self, value: bytes) -> Floats:
        return self.characteristic.physical(np.frombuffer(value, self.characteristic.dtype))


def find_outputs(
    settings: Settings, description: Description, problems: ProblemSink = STRICT
) -> list[Output]:
    """The usable outputs, in the order of writing. The others go to `problems`."""
    outputs = []
    with problems.together() as found:
        for role, label, setting in _wanted(settings):
            with found.caught():
                outputs.append(_output(role, label, setting, description))
        # Maps go first and so come back last, as they take long on CAN.
        outputs.sort(key=lambda it: (_ORDER.index(it.role), -it.characteristic.record_size))
        for one, other in itertools.combinations(outputs, 2):
            if _collide(one.characteristic, other.characteristic):
                name = other.characteristic.label
                found.add(str(one.refuse(f"and {name} ({other.key}) share memory; keep one")))
    return outputs


def _wanted(settings: Settings) -> Iterator[tuple[str, str, Labelled | float | str | None]]:
    xcp, command = settings.xcp, settings.xcp.command
    if xcp.counter_label and command.roles:
        yield WATCHDOG, xcp.counter_label, None
    yield from (("disable", label, value) for label, value in command.disable.items())
    if settings.procedure.fuel == "fixed":
        if command.fixed_injection_time:
            yield _FIXED_TIME, command.fixed_injection_time.label, command.fixed_injection_time
        yield from ((_FIX, label, value) for label, value in command.fix_injection.items())
    for role, output in ((_TRIM, command.injection_trim), (_PEDAL, command.pedal_offset)):
        if output:
            yield role, output.label, output


def _output(
    role: str, label: str, setting: Labelled | float | str | None, description: Description
) -> Output:
    key = "xcp.watchdog" if role == WATCHDOG else f"xcp.command.{role}"
    try:
        characteristic = description.characteristic(label)
        if isinstance(setting, str):
            setting = characteristic.value_of_text(setting)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None
    output = Output(role, characteristic)
    if characteristic.is_read_only:
        raise output.refuse("is read-only in the A2L; choose another label")
    if isinstance(setting, XcpOutput):
        return _in_percent(output, setting)
    if isinstance(setting, Labelled):
        unit = units.INJECTION_TIME.require_unit(setting.unit or characteristic.unit, key, label)
        return output._replace(per_unit=1 / unit.factor)
    if setting is None:
        low = max(characteristic.limits[0], 0.0)
        if output.encode(np.array([low])) == output.encode(np.array([low + 1])):
            raise output.refuse("cannot count in steps of 1; choose another label")
        return output
    output.encode(np.array([setting]))
    return output._replace(constant=setting)


def _in_percent(output: Output, setting: XcpOutput) -> Output:
    if (setting.effect or _USUAL_EFFECT[output.role]) == "factor":
        if setting.per_pct is not None:
            raise output.refuse('is a factor, so per_pct has no meaning; or set as = "offset"')
        return output._replace(is_factor=True)
    unit = output.characteristic.unit if setting.unit is None else setting.unit
    is_like_percent = output.role == _PEDAL and unit.lower().partition(" ")[0] in _PEDAL_UNITS
    if setting.per_pct is None and "%" not in unit and not is_like_percent:
        raise output.refuse('is not in %; say with per_pct what 1% is in it, or set as = "factor"')
    return output._replace(per_unit=setting.per_pct or 1.0)


def _collide(one: Characteristic, other: Characteristic) -> bool:
    ends = (one.address + one.record_size, other.address + other.record_size)
    if one.extension != other.extension or max(one.address, other.address) >= min(ends):
        return False
    same_cells = (one.address, ends[0], one.dtype) == (other.address, ends[1], other.dtype)
    return not same_cells or bool((one.bit_mask or -1) & (other.bit_mask or -1))


def span_text(values: Floats) -> str:
    low, high = values.min(), values.max()
    return f"{low:.5g}" + f" to {high:.5g}" * bool(high > low)


class Target:
    """An output in one run: where its cells are, and what they held before."""

    def __init__(self, settings: Settings, output: Output, record: bytes) -> None:
        """Raises InputError if the A2L's limits leave too little of what `[limits]` allows."""
        it = output.characteristic
        offset, count = it.cells(record)
        size, order = it.dtype.itemsize, it.dtype.str[0]
        mask = np.array((it.bit_mask or -1) % (1 << 8 * size), f"{order}u{size}").tobytes()
        place = Place(it.label, it.address + offset, it.extension, mask, b"")
        self.output = output
        self._original = place.own_bits(record[offset : offset + count * size])
        self._own = output.decode(self._original)
        self._last: tuple[float | None, bytes] = (None, self._original)
        self._may_stay = output.role == _TRIM and not settings.link_has_timeout
        self._range = self._range_of(settings.limits)
        low, high = map(self._value_of, self._range)
        self.place = dataclasses.replace(
            place,
            original=self._original,
            spans=((low, high),),
            kind="ui"[it.bits.is_signed] if it.bits else it.dtype.kind,
            byte_order="big" if order == ">" else "little",
            is_counter=output.role == WATCHDOG,
            original_text=span_text(self._own) + f" {it.unit}" * units.has_unit(it.unit),
        )

    @property
    def is_stepped(self) -> bool:
        """Whether the excitation moves it."""
        return self.output.role in (_TRIM, _PEDAL)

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
            pct = command.injection_trim_pct if output.role == _TRIM else command.pedal_offset_pct
            return min(max(pct, self._range[0]), self._range[1])
        if output.role not in (_FIX, _FIXED_TIME):
            return self._range[0]
        if fixed_ms is None:
            return None
        return output.constant if output.role == _FIX else fixed_ms * output.per_unit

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
        if output.role == _TRIM:
            return self._usable_range(limits.max_trim_pct, "max_trim_pct")
        if output.role == _PEDAL:
            return self._usable_range(limits.max_pedal_offset_pct, "max_pedal_offset_pct")
        low, high = output.characteristic.limits
        if output.role == _FIXED_TIME:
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
        if self.output.role == _TRIM:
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
