"""The numbers of the XCP protocol layer (ASAM MCD-1 XCP)."""

from enum import IntEnum

# The first byte of a packet from the slave. Anything below SERVICE is DAQ.
POSITIVE, ERROR, EVENT, SERVICE = 0xFF, 0xFE, 0xFD, 0xFC

EV_CMD_PENDING, EV_DAQ_OVERLOAD, EV_SESSION_TERMINATED = 0x05, 0x06, 0x07


class Resource(IntEnum):
    """What a slave may offer, and protect with seed and key."""

    CALIBRATION = 0x01
    DAQ = 0x04


class Command(IntEnum):
    """The first byte of a command."""

    CONNECT = 0xFF
    DISCONNECT = 0xFE
    GET_STATUS = 0xFD
    SYNCH = 0xFC
    GET_ID = 0xFA
    GET_SEED = 0xF8
    UNLOCK = 0xF7
    SET_MTA = 0xF6
    UPLOAD = 0xF5
    SHORT_UPLOAD = 0xF4
    DOWNLOAD = 0xF0
    SHORT_DOWNLOAD = 0xED
    GET_CAL_PAGE = 0xEA
    GET_PAGE_INFO = 0xE7
    SET_DAQ_PTR = 0xE2
    WRITE_DAQ = 0xE1
    SET_DAQ_LIST_MODE = 0xE0
    START_STOP_DAQ_LIST = 0xDE
    START_STOP_SYNCH = 0xDD
    GET_DAQ_PROCESSOR_INFO = 0xDA
    GET_DAQ_RESOLUTION_INFO = 0xD9
    GET_DAQ_EVENT_INFO = 0xD7
    FREE_DAQ = 0xD6
    ALLOC_DAQ = 0xD5
    ALLOC_ODT = 0xD4
    ALLOC_ODT_ENTRY = 0xD3


class ErrorCode(IntEnum):
    """The second byte of an error packet."""

    CMD_SYNCH = 0x00
    CMD_BUSY = 0x10
    DAQ_ACTIVE = 0x11
    PGM_ACTIVE = 0x12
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
    GENERIC = 0x31
    VERIFY = 0x32
    RESOURCE_TEMPORARY_NOT_ACCESSIBLE = 0x33


NO_SUCH_THING = (
    ErrorCode.CMD_SYNTAX,
    ErrorCode.OUT_OF_RANGE,
    ErrorCode.PAGE_NOT_VALID,
    ErrorCode.MODE_NOT_VALID,
    ErrorCode.SEGMENT_NOT_VALID,
)
"""How slaves refuse a question about a page, an event or an identity that they lack."""

_HINTS: dict[int, str] = {
    ErrorCode.CMD_BUSY: "it stays busy",
    ErrorCode.DAQ_ACTIVE: "a measurement is running; close any other XCP tool",
    ErrorCode.PGM_ACTIVE: "it is being flashed",
    ErrorCode.CMD_UNKNOWN: "it lacks this command",
    ErrorCode.OUT_OF_RANGE: "check that the A2L belongs to its software",
    ErrorCode.WRITE_PROTECTED: "switch it to its working page",
    ErrorCode.ACCESS_DENIED: "check that the A2L belongs to its software",
    ErrorCode.ACCESS_LOCKED: "it must be unlocked with seed and key",
    ErrorCode.MEMORY_OVERFLOW: "it has no room for so many measurements",
}


def explain(code: int) -> str:
    """An error code's name, and what it may mean to the user."""
    name = next((f"ERR_{it.name}" for it in ErrorCode if it == code), f"error 0x{code:02X}")
    return f"{name}: {_HINTS[code]}" if code in _HINTS else name
