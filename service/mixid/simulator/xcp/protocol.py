"""The codes of XCP, and what a slave with given settings offers of it."""

import struct
from enum import IntEnum
from typing import Any

from mixid.settings import Settings

POSITIVE, NEGATIVE = b"\xff", b"\xfe"
CALIBRATION, DAQ = 0x01, 0x04
"""The bits of the resources."""


class Command(IntEnum):
    """Named as in an A2L's OPTIONAL_CMD."""

    CONNECT = 0xFF
    DISCONNECT = 0xFE
    GET_STATUS = 0xFD
    SYNCH = 0xFC
    GET_COMM_MODE_INFO = 0xFB
    GET_ID = 0xFA
    GET_SEED = 0xF8
    UNLOCK = 0xF7
    SET_MTA = 0xF6
    UPLOAD = 0xF5
    SHORT_UPLOAD = 0xF4
    DOWNLOAD = 0xF0
    SHORT_DOWNLOAD = 0xED
    SET_CAL_PAGE = 0xEB
    GET_CAL_PAGE = 0xEA
    CLEAR_DAQ_LIST = 0xE3
    SET_DAQ_PTR = 0xE2
    WRITE_DAQ = 0xE1
    SET_DAQ_LIST_MODE = 0xE0
    GET_DAQ_LIST_MODE = 0xDF
    START_STOP_DAQ_LIST = 0xDE
    START_STOP_SYNCH = 0xDD
    GET_DAQ_CLOCK = 0xDC
    GET_DAQ_PROCESSOR_INFO = 0xDA
    GET_DAQ_RESOLUTION_INFO = 0xD9
    GET_DAQ_EVENT_INFO = 0xD7
    FREE_DAQ = 0xD6
    ALLOC_DAQ = 0xD5
    ALLOC_ODT = 0xD4
    ALLOC_ODT_ENTRY = 0xD3

    @property
    def resource(self) -> int:
        """The resource that must be unlocked for it, or 0."""
        if self > Command.DOWNLOAD:
            return 0
        return CALIBRATION if self > Command.CLEAR_DAQ_LIST else DAQ


SESSION_COMMANDS = {Command.CONNECT, Command.DISCONNECT, Command.GET_STATUS, Command.SYNCH}
_MINIMAL_COMMANDS = SESSION_COMMANDS | {
    Command.SET_MTA,
    Command.UPLOAD,
    Command.DOWNLOAD,
    Command.SET_DAQ_PTR,
    Command.WRITE_DAQ,
    Command.SET_DAQ_LIST_MODE,
    Command.START_STOP_DAQ_LIST,
    Command.START_STOP_SYNCH,
    Command.FREE_DAQ,
    Command.ALLOC_DAQ,
    Command.ALLOC_ODT,
    Command.ALLOC_ODT_ENTRY,
}


class Error(IntEnum):
    """The second byte of a negative answer."""

    CMD_SYNCH = 0x00
    CMD_BUSY = 0x10
    DAQ_ACTIVE = 0x11
    CMD_UNKNOWN = 0x20
    CMD_SYNTAX = 0x21
    OUT_OF_RANGE = 0x22
    WRITE_PROTECTED = 0x23
    ACCESS_DENIED = 0x24
    ACCESS_LOCKED = 0x25
    PAGE_NOT_VALID = 0x26
    MODE_NOT_VALID = 0x27
    SEGMENT_NOT_VALID = 0x28
    SEQUENCE = 0x29
    DAQ_CONFIG = 0x2A
    MEMORY_OVERFLOW = 0x30


class RefusalError(Exception):
    """A command gets a negative answer."""

    def __init__(self, error: Error) -> None:
        super().__init__(error.name)
        self.error = error


def require(condition: object, error: Error) -> None:
    """Refuse the command unless the condition holds."""
    if not condition:
        raise RefusalError(error)


class Dialect:
    """The choices that XCP leaves to a slave. Its answers and its A2L both state them."""

    def __init__(self, settings: Settings) -> None:
        self.settings = slave = settings.sim.xcp
        self.max_cto, self.max_dto = (8, 8) if settings.xcp.transport == "can" else (248, 512)
        self.order = "<" if slave.byte_order == "little" else ">"
        self.commands = set(_MINIMAL_COMMANDS if slave.minimal else Command)
        if slave.locked:
            self.commands |= {Command.GET_SEED, Command.UNLOCK}
        kinds = ("absolute", "byte", "word", "aligned_word")
        self.identification_type = kinds.index(slave.identification)
        self.identification_bytes = self.identification_type + 1
        self.max_entry_bytes = min(self.max_dto - self.identification_bytes, 248)
        digits = str(slave.timestamp_tick_ns)
        self.timestamp_ticks = int(digits.rstrip("0"))
        self.timestamp_unit = len(digits) - len(digits.rstrip("0"))
        """A tick is `timestamp_ticks` ns times ten to this power."""

    def pack(self, layout: str, *values: float) -> bytes:
        """As `struct.pack`, in the slave's byte order."""
        return struct.pack(self.order + layout, *values)

    def unpack(self, layout: str, data: bytes) -> tuple[Any, ...]:
        """The first fields of a command's parameters. What follows may be padding."""
        require(len(data) >= struct.calcsize(self.order + layout), Error.CMD_SYNTAX)
        return struct.unpack_from(self.order + layout, data)
