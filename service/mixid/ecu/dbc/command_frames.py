"""Puts commands into frames, in a layout that is checked before anything is sent."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

from mixid.ecu import units
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.inputs import default_bus_is_live
from mixid.settings.mapping import CommandSettings, Output
from mixid.settings.root import Settings
from mixid.signals import Command
from mixid_drivers.can.encoder import CHECKSUMS, put_field, raw_of
from mixid_drivers.can.frame import Frame
from mixid_drivers.can.message import Field, Message
from mixid_drivers.errors import InputError

_FUNCTIONS = (
    *("LambdaControl", "LambdaAdaptation", "Purge", "Egr"),
    *("FilmCompensation", "PostInjection", "LoadFilter"),
)
DEFAULT_COMMAND = CommandSettings.model_validate(
    {
        "override": "BenchCommand.Override",
        "fix_injection": "BenchCommand.FixInjection",
        "fixed_injection_time": "BenchCommand.FixedInjectionTime",
        "pedal_offset": "BenchCommand.PedalOffset",
        "injection_trim": "BenchCommand.InjectionTrim",
        "disable": [f"BenchCommand.Disable{function}" for function in _FUNCTIONS],
        "alive_counter": "BenchCommand.AliveCounter",
        "checksum": "BenchCommand.Crc",
    }
)

_FLAGS = ("override", "fix_injection", "disable")
_NUMBERS = {
    "fixed_injection_time": units.INJECTION_TIME,
    "pedal_offset": units.PERCENT,
    "injection_trim": units.PERCENT,
}
_REQUIRED = ("override", "pedal_offset", "injection_trim")
_TO_FIX = ("fix_injection", "fixed_injection_time")
_ROLES = ("override", "fix_injection", *_NUMBERS, "disable", "alive_counter", "checksum")
_CONSTANT = "constants"
_FILM_FLAG = "DisableFilmCompensation"
_COMPENSATING_FLAGS = (_FILM_FLAG, "DisableLoadFilter")
_ZERO_TOLERANCE_PCT = 1e-6


class _Slot(NamedTuple):
    """One signal of a command frame."""

    role: str
    message: Message
    field: Field
    output: Output
    unit_factor: float

    def refuse(self, problem: str) -> InputError:
        return InputError(f"mapping.command.{self.role}: {self.field.name} {problem}")


def wanted_command(settings: Settings) -> CommandSettings | None:
    """The user's command mapping, or else the built-in one. The two are never mixed."""
    if settings.mapping.command.is_mapped:
        return settings.mapping.command
    is_default = default_bus_is_live(settings) and not settings.xcp.command.roles
    return DEFAULT_COMMAND if is_default else None


class CommandLayout:
    """The command frames of a bench."""

    def __init__(self, settings: Settings, command: CommandSettings, dbcs: DbcIndex) -> None:
        """Raises InputError unless the release and every command within the limits fit."""
        mapped = {role for role, output in command if output} | settings.xcp.command.roles
        if settings.xcp.command.roles:
            mapped.add("override")  # an actuator that only takes an offset is released by 0
        if not settings.moves_pedal:
            mapped.add("pedal_offset")
        if absent := [role for role in _REQUIRED if role not in mapped]:
            raise InputError(
                f"mapping.command: a run and its release also need {', '.join(absent)}; map them,"
                " or remove [mapping.command] and set can.listen_only = true"
            )
        self._absent_to_fix = [role for role in _TO_FIX if role not in mapped]
        if self._absent_to_fix and settings.procedure.fuel == "fixed":
            raise InputError(
                f'mapping.command: procedure.fuel = "fixed" needs {", ".join(self._absent_to_fix)};'
                ' map that, or set procedure.fuel = "follow"'
            )
        self._slots = list(_slots(command, dbcs))
        self._checksum = CHECKSUMS[command.checksum_kind]
        self._constants = command.constants
        # The message with the override flag goes first, so that a release is never held up.
        self.messages = list(dict.fromkeys(slot.message for slot in self._slots))
        ranges = _command_ranges(settings)
        for slot in self._slots:
            _check_slot(slot, ranges.get(slot.role), command.constants)
        _check_together(self._slots)
        self.can_compensate = any(
            slot.role == "disable" and slot.field.name == _FILM_FLAG for slot in self._slots
        )
        """Whether the film compensation can be left on while the other functions are off."""
        self._blanks = [(message, self._blank(message)) for message in self.messages]

    def encode(self, command: Command, alive_counter: int, channel: str) -> list[Frame]:
        """Raises ValueError for a value that does not fit; none is ever wrapped or clipped."""
        if command.fixed_injection_ms is not None and self._absent_to_fix:
            raise ValueError("a fixed injection time, which [mapping.command] has no signal for")
        frames = []
        for message, (blank, slots) in self._blanks:
            data = bytearray(blank)
            for slot in slots:
                if slot.role == "checksum":  # the last slot
                    byte = slot.field.bits.start // 8
                    data[byte] = self._checksum(bytes(data[:byte] + data[byte + 1 :]))
                elif (raw := _raw(slot, command, alive_counter)) is not None:
                    put_field(data, slot.field, raw)
            frames.append(
                Frame(
                    0.0, message.can_id, bytes(data), message.extended, message.fd, channel=channel
                )
            )
        return frames

    def _blank(self, message: Message) -> tuple[bytes, list[_Slot]]:
        """A message's data with its constant signals filled in, and the slots that vary."""
        slots = [slot for slot in self._slots if slot.message == message]
        data = bytearray(message.length)
        for field in message.fields:
            sent = all(field.shares_frames_with(slot.field) for slot in slots)
            if field.initial_raw and sent and field.bytes_needed <= message.length:
                put_field(data, field, field.initial_raw)
        for slot in slots:
            raw = 0.0
            if slot.role == _CONSTANT:
                raw = raw_of(slot.field, self._constants[slot.output.signal])
            put_field(data, slot.field, raw)
        return bytes(data), [slot for slot in slots if slot.role != _CONSTANT]


def _raw(slot: _Slot, command: Command, alive_counter: int) -> float | None:
    if slot.role == "alive_counter":
        return alive_counter % _counter_period(slot.field)
    fixed = command.fixed_injection_ms
    if slot.role in _FLAGS:
        is_set = fixed is not None if slot.role == "fix_injection" else command.override
        if command.compensate and slot.field.name in _COMPENSATING_FLAGS:
            is_set = False
        return slot.output.on if is_set else slot.output.off
    value = {
        "fixed_injection_time": fixed,
        "pedal_offset": command.pedal_offset_pct,
        "injection_trim": command.injection_trim_pct,
    }[slot.role]
    return None if value is None else raw_of(slot.field, value / slot.unit_factor)


def _counter_period(field: Field) -> int:
    """The count at which a counter wraps. A DBC may end it early, as AUTOSAR's ends at 14."""
    period = 1 << field.bits.length
    return (
        min(period, int(field.limits[1]) + 1) if field.limits and field.limits[1] >= 1 else period
    )


def _slots(command: CommandSettings, dbcs: DbcIndex) -> Iterator[_Slot]:
    roles = [(role, getattr(command, role)) for role in _ROLES]
    roles.append((_CONSTANT, [Output(signal=name) for name in command.constants if name]))
    for role, outputs in roles:
        key = f"mapping.command.{role}"
        for output in filter(None, outputs if isinstance(outputs, list) else [outputs]):
            message, field = dbcs.find(key, output)
            factor = 1.0
            if role in _NUMBERS:
                unit_text = field.unit if output.unit is None else output.unit
                factor = _NUMBERS[role].require_unit(unit_text, key, output.signal).factor
            yield _Slot(role, message, field, output, factor)


def _command_ranges(settings: Settings) -> dict[str, tuple[float, float]]:
    """What the guard lets through, in mixid's units."""
    limits = settings.limits
    return {
        "fixed_injection_time": (limits.min_injection_ms, limits.max_injection_ms),
        "pedal_offset": (-limits.max_pedal_offset_pct, limits.max_pedal_offset_pct),
        "injection_trim": (-limits.max_trim_pct, limits.max_trim_pct),
    }


def _check_slot(
    slot: _Slot, needed: tuple[float, float] | None, constants: dict[str, float]
) -> None:
    field, output = slot.field, slot.output
    if field.bytes_needed > slot.message.length:
        raise slot.refuse(f"lies outside {slot.message}; mend the DBC")
    if slot.role in _FLAGS:
        low, high = field.raw_range
        if output.on == output.off or not all(low <= v <= high for v in (output.on, output.off)):
            raise slot.refuse(f"needs two different raw values from {low} to {high} as on and off")
    elif output.model_dump(include={"on", "off"}, exclude_defaults=True):
        raise slot.refuse("is no flag; remove on and off")
    whole_byte = field.bits.length == 8 and len({bit // 8 for bit in field.bits.positions}) == 1
    if slot.role == "checksum" and not whole_byte:
        raise slot.refuse("must be one whole byte")
    if slot.role == _CONSTANT and not _holds(field, constants[output.signal]):
        raise slot.refuse(f"cannot hold {constants[output.signal]:g}")
    if slot.role in ("pedal_offset", "injection_trim"):
        zero = field.physical(raw_of(field, 0)) if _holds(field, 0) else math.inf
        if abs(zero * slot.unit_factor) > _ZERO_TOLERANCE_PCT:
            raise slot.refuse("cannot hold exactly 0, so it cannot release the ECU; mend the DBC")
    for value in needed or ():
        if not _holds(field, value / slot.unit_factor):
            raise slot.refuse(
                f"cannot hold {value:g} {_NUMBERS[slot.role].unit}, which [limits] allows;"
                " lower that limit, or use a wider signal"
            )


def _holds(field: Field, value: float) -> bool:
    try:
        raw_of(field, value)
    except ValueError:
        return False
    return field.limits is None or field.limits[0] <= value <= field.limits[1]


def _check_together(slots: list[_Slot]) -> None:
    for one, other in itertools.combinations(slots, 2):
        if (one.message.can_id, one.message.extended) != (
            other.message.can_id,
            other.message.extended,
        ):
            continue
        name = other.field.name
        if one.message != other.message:
            raise one.refuse(f"and {name} are in two messages with one identifier; choose one")
        if not one.field.shares_frames_with(other.field):
            raise one.refuse(f"and {name} are on different multiplexer pages; use one page")
        if one.role == other.role == "checksum":
            raise one.refuse(f"and {name} are two checksums of one message; choose one")
        if _bits(one.field) & set(other.field.bits.positions) or _bits(other.field) & set(
            one.field.bits.positions
        ):
            raise one.refuse(f"shares bits with {name} ({other.role}); give each its own signal")


def _bits(field: Field) -> set[int]:
    """The bits that writing a signal changes."""
    return {bit for bits in (field.bits, *(p.bits for p in field.pages)) for bit in bits.positions}


def command_layout(
    settings: Settings, dbcs: DbcIndex, inputs: dict[str, BusInput]
) -> CommandLayout | None:
    """None if the mapping has no commands. Raises InputError if they are not safe to send."""
    command = wanted_command(settings)
    if command is None:
        return None
    layout = CommandLayout(settings, command, dbcs)
    for message in layout.messages:
        for key, (selector, _, _) in inputs.items():
            same_bus = not selector.channels or settings.can.channel in selector.channels
            if same_bus and selector.matches(message):
                raise InputError(
                    f"mapping.command: {message} would be read back as mapping.{key};"
                    " send commands in a message of their own"
                )
    return layout
