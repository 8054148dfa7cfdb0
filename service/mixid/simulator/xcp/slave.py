"""The XCP slave: a command in, its answer out. It has no I/O and no clock."""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from mixid.simulator.xcp.daq import Daq
from mixid.simulator.xcp.labels import EVENTS, MODULE
from mixid.simulator.xcp.lock import Lock
from mixid.simulator.xcp.memory import REFERENCE_PAGE, WORKING_PAGE, Memory
from mixid.simulator.xcp.protocol import (
    CALIBRATION,
    DAQ,
    NEGATIVE,
    POSITIVE,
    Command,
    Dialect,
    Error,
    RefusalError,
    require,
)

ECU_ACCESS, XCP_ACCESS, ALL_SEGMENTS = 0x01, 0x02, 0x80
"""The bits of the mode in SET_CAL_PAGE and GET_CAL_PAGE."""
ID_TEXT, ID_A2L_NAME, ID_EPK = 0, 1, 5
BIG_ENDIAN, HAS_COMM_MODE_INFO = 0x01, 0x80
DAQ_RUNNING = 0x40
EVENT_HAS_DAQ, UNIT_1_MS = 0x04, 6
MAX_LOGGED_WRITES = 100_000


class Write(NamedTuple):
    """A write that the slave has carried out."""

    address: int
    extension: int
    data: bytes


class Slave:
    """Nothing that ends a session undoes a write, as on a real ECU."""

    def __init__(self, dialect: Dialect, memory: Memory, clock_s: Callable[[], float]) -> None:
        """`clock_s` gives the ECU's own time."""
        self._dialect = dialect
        self._memory = memory
        self._lock = Lock(dialect)
        self.daq = Daq(dialect, memory, clock_s)
        self.is_connected = False
        self.busy_for = 0
        """So many of the next commands get ERR_CMD_BUSY."""
        self.writes: list[Write] = []
        """The latest writes, oldest first."""
        self._mta: tuple[int, int] | deque[int] = (0, 0)
        """The memory transfer address with its extension, or a text that is to be uploaded."""
        handlers = self.daq.handlers | {
            Command.CONNECT: self._connect,
            Command.DISCONNECT: lambda _: self.disconnect(),
            Command.GET_STATUS: self._status,
            Command.SYNCH: self._synch,
            Command.GET_COMM_MODE_INFO: lambda _: bytes(6) + b"\x10",
            Command.GET_ID: self._identify,
            Command.GET_SEED: self._lock.get_seed,
            Command.UNLOCK: self._unlock,
            Command.SET_MTA: self._set_mta,
            Command.UPLOAD: self._upload,
            Command.SHORT_UPLOAD: self._short_upload,
            Command.DOWNLOAD: self._download,
            Command.SHORT_DOWNLOAD: self._short_download,
            Command.SET_CAL_PAGE: self._set_page,
            Command.GET_CAL_PAGE: self._get_page,
            Command.GET_DAQ_EVENT_INFO: self._event_info,
        }
        self._handlers = {command: handlers[command] for command in dialect.commands}

    def receive(self, packet: bytes) -> list[bytes]:
        """The answers to a command. With no session, there is one only to CONNECT."""
        if not packet or not (self.is_connected or packet[0] == Command.CONNECT):
            return []
        try:
            return [POSITIVE + (self._carry_out(packet) or b"")]
        except RefusalError as refusal:
            return [NEGATIVE + bytes([refusal.error])]

    def disconnect(self) -> None:
        """End the session: DAQ stops, and the lock closes."""
        self.is_connected = False
        self.daq.stop()
        self._lock.close()

    def set_epk(self, text: str) -> None:
        """Pass for other software."""
        self._memory.set_epk(text)

    def _carry_out(self, packet: bytes) -> bytes | None:
        if self.busy_for > 0:
            self.busy_for -= 1
            raise RefusalError(Error.CMD_BUSY)
        require(packet[0] in self._handlers, Error.CMD_UNKNOWN)
        require(len(packet) <= self._dialect.max_cto, Error.CMD_SYNTAX)
        command = Command(packet[0])
        require(not command.resource & self._lock.protected, Error.ACCESS_LOCKED)
        return self._handlers[command](packet[1:])

    def _connect(self, parameters: bytes) -> bytes:
        dialect = self._dialect
        dialect.unpack("B", parameters)
        self.is_connected = True
        self._lock.close()
        mode = BIG_ENDIAN * (dialect.settings.byte_order == "big")
        mode |= HAS_COMM_MODE_INFO * (Command.GET_COMM_MODE_INFO in dialect.commands)
        resources = CALIBRATION | DAQ
        return dialect.pack("BBBHBB", resources, mode, dialect.max_cto, dialect.max_dto, 1, 1)

    def _status(self, _: bytes) -> bytes:
        return self._dialect.pack("BB3x", DAQ_RUNNING * self.daq.is_running, self._lock.protected)

    def _synch(self, _: bytes) -> None:
        raise RefusalError(Error.CMD_SYNCH)

    def _unlock(self, parameters: bytes) -> bytes:
        try:
            return self._lock.unlock(parameters)
        except RefusalError as refusal:
            if refusal.error == Error.ACCESS_LOCKED:  # The standard ends the session here.
                self.disconnect()
            raise

    def _identify(self, parameters: bytes) -> bytes:
        (kind,) = self._dialect.unpack("B", parameters)
        text = {ID_TEXT: MODULE, ID_A2L_NAME: MODULE, ID_EPK: self._memory.epk}.get(kind, "")
        self._mta = deque(text.encode())
        return self._dialect.pack("3xI", len(self._mta))

    def _event_info(self, parameters: bytes) -> bytes:
        (number,) = self._dialect.unpack("xH", parameters)
        require(number < len(EVENTS), Error.OUT_OF_RANGE)
        name, period_ms, _ = EVENTS[number]
        self._mta = deque(name.encode())
        return bytes([EVENT_HAS_DAQ, 0xFF, len(name), period_ms, UNIT_1_MS, 0])

    def _set_mta(self, parameters: bytes) -> None:
        extension, address = self._dialect.unpack("2xBI", parameters)
        self._mta = address, extension

    def _upload(self, parameters: bytes) -> bytes:
        (size,) = self._dialect.unpack("B", parameters)
        require(0 < size < self._dialect.max_cto, Error.OUT_OF_RANGE)
        if isinstance(self._mta, deque):
            require(size <= len(self._mta), Error.OUT_OF_RANGE)
            return bytes(self._mta.popleft() for _ in range(size))
        address, extension = self._mta
        data = self._memory.read(address, extension, size)
        self._mta = address + size, extension
        return data

    def _short_upload(self, parameters: bytes) -> bytes:
        self._set_mta(parameters)
        return self._upload(parameters)

    def _download(self, parameters: bytes) -> None:
        (size,) = self._dialect.unpack("B", parameters)
        require(size <= self._dialect.max_cto - 2, Error.OUT_OF_RANGE)
        self._write(size, parameters[1:])

    def _short_download(self, parameters: bytes) -> None:
        self._set_mta(parameters)
        require(parameters[0] <= self._dialect.max_cto - 8, Error.OUT_OF_RANGE)
        self._write(parameters[0], parameters[7:])

    def _write(self, size: int, data: bytes) -> None:
        require(size, Error.OUT_OF_RANGE)
        require(size <= len(data), Error.CMD_SYNTAX)
        if isinstance(self._mta, deque):
            raise RefusalError(Error.WRITE_PROTECTED)
        address, extension = self._mta
        self._memory.write(address, extension, data[:size])
        self._mta = address + size, extension
        if len(self.writes) >= MAX_LOGGED_WRITES:
            del self.writes[: MAX_LOGGED_WRITES // 2]
        self.writes.append(Write(address, extension, data[:size]))

    def _set_page(self, parameters: bytes) -> None:
        mode, segment, page = self._dialect.unpack("BBB", parameters)
        require(mode & (ECU_ACCESS | XCP_ACCESS), Error.MODE_NOT_VALID)
        require(segment == 0 or mode & ALL_SEGMENTS, Error.SEGMENT_NOT_VALID)
        require(page in (WORKING_PAGE, REFERENCE_PAGE), Error.PAGE_NOT_VALID)
        if mode & XCP_ACCESS:
            self._memory.xcp_page = page
        if mode & ECU_ACCESS:
            self._memory.switch_ecu_page(page)

    def _get_page(self, parameters: bytes) -> bytes:
        mode, segment = self._dialect.unpack("BB", parameters)
        require(mode in (ECU_ACCESS, XCP_ACCESS), Error.MODE_NOT_VALID)
        require(segment == 0, Error.SEGMENT_NOT_VALID)
        return bytes([0, 0, self._memory.ecu_page if mode == ECU_ACCESS else self._memory.xcp_page])
