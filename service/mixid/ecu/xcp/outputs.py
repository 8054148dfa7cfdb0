"""The characteristics that `[xcp.command]` names.

With a proof's tables, this is the link's allow-list: no other address is written. No I/O.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixid.ecu import units
from mixid.ecu.problems import STRICT, ProblemSink
from mixid.settings.root import Settings
from mixid.settings.xcp import Labelled, XcpOutput
from mixid.signals import Floats
from mixid_drivers.a2l.description import Characteristic, Description
from mixid_drivers.errors import InputError

WATCHDOG = "watchdog"
FIXED_TIME, FIX = "fixed_injection_time", "fix_injection"
TRIM, PEDAL = "injection_trim", "pedal_offset"
_ORDER = (WATCHDOG, "disable", FIXED_TIME, FIX, TRIM, PEDAL)
"""Of writing. A fixed time is in place before its switch makes it count."""
_USUAL_EFFECT = {TRIM: "factor", PEDAL: "offset"}
_PEDAL_UNITS = ("", "-", "°", "deg", "grad")
"""Units in which one step moves a throttle about as far as one percent does."""
_ROUNDING = 1e-9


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
            if collide(one.characteristic, other.characteristic):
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
            yield FIXED_TIME, command.fixed_injection_time.label, command.fixed_injection_time
        yield from ((FIX, label, value) for label, value in command.fix_injection.items())
    for role, output in ((TRIM, command.injection_trim), (PEDAL, command.pedal_offset)):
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
    is_like_percent = output.role == PEDAL and unit.lower().partition(" ")[0] in _PEDAL_UNITS
    if setting.per_pct is None and "%" not in unit and not is_like_percent:
        raise output.refuse('is not in %; say with per_pct what 1% is in it, or set as = "factor"')
    return output._replace(per_unit=setting.per_pct or 1.0)


def collide(one: Characteristic, other: Characteristic) -> bool:
    ends = (one.address + one.record_size, other.address + other.record_size)
    if one.extension != other.extension or max(one.address, other.address) >= min(ends):
        return False
    same_cells = (one.address, ends[0], one.dtype) == (other.address, ends[1], other.dtype)
    return not same_cells or bool((one.bit_mask or -1) & (other.bit_mask or -1))
