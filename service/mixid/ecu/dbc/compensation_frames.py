"""The frames in which a proof reads and writes the ECU's compensation.

They and their signals are found by name, so a bench's DBC may lay them out its own way.
"""

from collections.abc import Iterable, Sequence

from mixid.ecu.dbc.command_frames import DEFAULT_COMMAND, CommandLayout, wanted_command
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.inputs import uses_default_bus
from mixid.settings.mapping import SignalName
from mixid.settings.root import Settings
from mixid.signals import CompensationAnswer, CompensationRequest, Operation
from mixid_drivers.can.dbc import load_dbc
from mixid_drivers.can.encoder import CHECKSUMS, put_field, raw_of
from mixid_drivers.can.frame import Frame
from mixid_drivers.can.message import Field, Message
from mixid_drivers.errors import InputError

REQUEST, ANSWER = "BenchCalibration", "EcuCalibration"
_NEEDED_RANGES = {
    "CalOperation": (min(Operation), max(Operation)),
    "CalBank": (0, 2),
    "CalSlot": (0, 5),
    "CalValue": (-2, 16),
    "CalSequence": (0, 255),
}
"""In the order of CompensationRequest's fields."""
_CRC, _STATUS = "CalCrc", "CalStatus"
_COARSEST_VALUE = 1e-6
_OPERATIONS = frozenset(Operation)
_CURE = "docs/ecu.md describes the frames that the ECU and its DBC need"


class CompensationLayout:
    """Encodes compensation requests, and decodes the ECU's answers."""

    def __init__(
        self,
        settings: Settings,
        dbcs: DbcIndex,
        commands: CommandLayout | None,
        inputs: dict[str, BusInput],
    ) -> None:
        """Raises InputError unless the bus has both messages, and their identifiers are free."""
        command = wanted_command(settings)
        known = dbcs.messages
        # The built-in frames belong to the built-in command. Another ECU may use their IDs.
        if command is not DEFAULT_COMMAND and uses_default_bus(settings.mapping):
            known = [
                each
                for path in settings.mapping.dbc
                for each in load_dbc(path, settings.encoding).messages
            ]
        if absent := sorted({REQUEST, ANSWER} - {message.name for message in known}):
            raise InputError(f"its DBC has no {' and no '.join(absent)} message; {_CURE}")
        if not (command and commands and commands.can_compensate):
            raise InputError(f"mapping.command.disable has no DisableFilmCompensation; {_CURE}")
        self.request_message, self._request = _find(dbcs, REQUEST, [*_NEEDED_RANGES, _CRC])
        self._answer_message, self._answer = _find(dbcs, ANSWER, [*_NEEDED_RANGES, _STATUS, _CRC])
        taken = [*dbcs.messages, *commands.messages]
        for message in (self.request_message, self._answer_message):
            _check_alone(message, taken, inputs.values())
        self._checksum = CHECKSUMS[command.checksum_kind]
        self._can = settings.can

    def encode(self, request: CompensationRequest) -> Frame:
        """Raises ValueError for a value that does not fit."""
        message = self.request_message
        data = bytearray(message.length)
        *fields, crc = self._request
        for field, value in zip(fields, request, strict=True):
            put_field(data, field, raw_of(field, value))
        put_field(data, crc, self._crc(bytes(data), crc))
        channel = self._can.channel
        return Frame(
            0.0, message.can_id, bytes(data), message.extended, message.fd, channel=channel
        )

    def answers(self, frames: Sequence[Frame]) -> tuple[CompensationAnswer, ...]:
        """The answers among some frames. A damaged one is left out, so its request is repeated."""
        can_id = self._answer_message.can_id
        found = [self._decode(frame) for frame in frames if frame.can_id == can_id]
        return tuple(filter(None, found))

    def _decode(self, frame: Frame) -> CompensationAnswer | None:
        message = self._answer_message
        if frame.remote or frame.error or frame.channel in self._can.extra_channels:
            return None
        if frame.extended != message.extended or len(frame.data) != message.length:
            return None
        operation, bank, slot, value, sequence, status, crc = (
            _value(field, frame.data) for field in self._answer
        )
        if crc != self._crc(frame.data, self._answer[-1]) or operation not in _OPERATIONS:
            return None
        echo = CompensationRequest(
            Operation(round(operation)), round(bank), round(slot), value, round(sequence)
        )
        return CompensationAnswer(echo, round(status))

    def _crc(self, data: bytes, field: Field) -> int:
        byte = field.bits.start // 8
        return self._checksum(data[:byte] + data[byte + 1 :])


def _find(dbcs: DbcIndex, name: str, signals: list[str]) -> tuple[Message, list[Field]]:
    found = [dbcs.find(name, SignalName(signal=f"{name}.{signal}")) for signal in signals]
    message, fields = found[0][0], [field for _, field in found]
    used: set[int] = set()
    for field in fields:
        if not _fits(field, message) or used & set(field.bits.positions):
            raise InputError(f"{name}.{field.name} cannot hold its values; {_CURE}")
        used |= set(field.bits.positions)
    return message, fields


def _fits(field: Field, message: Message) -> bool:
    if field.floating or field.pages or field.bytes_needed > message.length:
        return False
    if field.name == _CRC:
        in_bytes = {bit // 8 for bit in field.bits.positions}
        return field.raw_range == (0, 255) and len(in_bytes) == 1
    low, high = map(field.physical, field.raw_range)
    least, most = _NEEDED_RANGES.get(field.name, (0, 1))
    coarsest = _COARSEST_VALUE if field.name == "CalValue" else 1
    return low <= least and most <= high and field.scale <= coarsest


def _check_alone(message: Message, taken: list[Message], inputs: Iterable[BusInput]) -> None:
    others = [
        *(m for m in taken if (m.can_id, m.extended) == (message.can_id, message.extended)),
        *(found.selector.message for found in inputs if found.selector.matches(message)),
    ]
    for other in others:
        if other.name != message.name:
            raise InputError(f"{message} shares its identifier with {other.name}; move one of them")


def _value(field: Field, data: bytes) -> float:
    word = int.from_bytes(data, "little")
    raw = sum((word >> position & 1) << bit for bit, position in enumerate(field.bits.positions))
    if raw > field.raw_range[1]:
        raw -= 1 << field.bits.length
    return field.physical(raw)
