"""The XCP master: one session with one slave."""

import asyncio
import contextlib
import math
from collections.abc import Sequence

from mixid_drivers.xcp import memory, unlocking
from mixid_drivers.xcp.channel import LIFETIME_S, Channel, UnsureError
from mixid_drivers.xcp.daq import DaqDecoder, DaqList, Timestamp
from mixid_drivers.xcp.daq_layout import Identification
from mixid_drivers.xcp.daq_setup import DaqSetup
from mixid_drivers.xcp.errors import NoAnswerError, RefusedError, XcpError
from mixid_drivers.xcp.ethernet import EthernetTransport
from mixid_drivers.xcp.protocol import (
    ERROR,
    EV_CMD_PENDING,
    EV_DAQ_OVERLOAD,
    EV_SESSION_TERMINATED,
    EVENT,
    SERVICE,
    Command,
    ErrorCode,
    Resource,
)
from mixid_drivers.xcp.transport import OnLoss, Transport
from mixid_drivers.xcp.unlocking import KeyOf

__all__ = ["Master", "Resource"]

_CONNECT_WAITS = (0.2, 0.4, 1.0, 1.0, 1.0)
"""In time-outs. A slave that still serves a dead master may drop the first CONNECT."""
_BIG_ENDIAN, _ADDRESS_GRANULARITY = 0x01, 0x06
_DAQ_RUNNING = 0x40
_ECU_PAGE, _XCP_PAGE = 0x01, 0x02
_XCP_MAY_WRITE = 0x30
_IDENTITY_IN_ANSWER = 0x01
_MAX_IDENTITY_BYTES = 4096
_MAX_EVENTS = 1024


class Master:
    """A session, which several tasks may share and any may be cancelled in.

    Every wait has a deadline, and every failure is an XcpError. To reconnect, make a new master
    with a new transport.
    """

    def __init__(
        self, transport: Transport, *, timeout_s: float = 0.25, key_of: KeyOf | None = None
    ) -> None:
        self._transport = transport
        self._channel = Channel(transport, timeout_s)
        self._key_of = key_of
        self._lock = asyncio.Lock()
        self._daq = DaqSetup(self._channel)
        self._on_loss: OnLoss | None = None
        self._connected = False
        self._resources = 0
        self._lost = 0
        self.writes_land_by_s = -math.inf
        """On a link that loses or delays packets, a write may arrive until then, after others."""

    @property
    def max_cell_size(self) -> int:
        """The largest value that `write` can change in one step, in bytes."""
        return memory.max_cell_size(self._channel)

    @property
    def big_endian(self) -> bool:
        """The byte order that the slave declared."""
        return self._channel.byte_order == ">"

    def unanswered_s(self, now_s: float) -> float:
        """How long the slave has been owing an answer. Any thread may ask."""
        return max(now_s - self._channel.unanswered_since_s, 0.0)

    async def connect(self, on_loss: OnLoss = lambda _: None) -> None:
        """Open the session. `on_loss` is called once if the transport or the slave ends it."""
        async with self._lock:
            self._channel.failure = None
            try:
                await self._transport.open(self._on_packet, self._lose)
                await self._connect()
            except BaseException:
                await self._end()
                raise
            self._on_loss = on_loss

    async def unlock(self, resource: Resource) -> None:
        """Unlock a resource with seed and key, if it is locked."""
        async with self._lock:
            await unlocking.unlock(self._channel, resource, self._key_of)

    async def read(self, address: int, extension: int, size: int, *, sure: bool = False) -> bytes:
        """Read memory. `sure` needs two equal readings, so that even two faults cannot mislead."""
        async with self._lock:
            read = memory.read_surely if sure else memory.read
            return await read(self._channel, address, extension, size)

    async def write(self, address: int, extension: int, data: bytes, cell_size: int = 1) -> None:
        """Write memory, never splitting a cell of `cell_size` bytes over two commands."""
        async with self._lock:
            try:
                await memory.write(self._channel, address, extension, bytes(data), cell_size)
            finally:
                if self._channel.strays:
                    self.writes_land_by_s = asyncio.get_running_loop().time() + LIFETIME_S

    async def calibration_pages(self, segment: int) -> tuple[int, int] | None:
        """The pages of a segment that the ECU and XCP use. None if it has no pages."""
        async with self._lock:
            pages = []
            for mode in (_ECU_PAGE, _XCP_PAGE):
                request = self._channel.request(Command.GET_CAL_PAGE, "BB", mode, segment, answer=4)
                if (answer := await self._channel.inquire(request)) is None:
                    return None
                pages.append(answer[3])
            return pages[0], pages[1]

    async def is_writable(self, segment: int, page: int) -> bool | None:
        """Whether XCP may write to a page. None if there is none, or the slave does not tell."""
        async with self._lock:
            request = self._channel.request(Command.GET_PAGE_INFO, "xBB", segment, page, answer=3)
            answer = await self._channel.inquire(request)
            return bool(answer[1] & _XCP_MAY_WRITE) if answer else None

    async def identity(self, kind: int) -> bytes | None:
        """GET_ID's text of a kind (5 is the EPK), or None if the slave has none."""
        async with self._lock:
            channel = self._channel
            request = channel.request(Command.GET_ID, "B", kind, answer=8)
            if (answer := await self._channel.inquire(request)) is None:
                return None
            mode, size = channel.unpack("BxxI", answer)
            if size > _MAX_IDENTITY_BYTES:
                raise XcpError(f"{channel.name} has an identity of {size} bytes, which is too long")
            if not size:
                return None
            if mode & _IDENTITY_IN_ANSWER and len(answer) >= 8 + size:
                return answer[8 : 8 + size]
            return await memory.read_after(channel, request, size)

    async def event_names(self) -> dict[str, int]:
        """The numbers of the slave's events by name. Empty if it does not tell."""
        async with self._lock:
            channel, names = self._channel, dict[str, int]()
            processor = await self._daq.processor()
            for event in range(min((processor and processor.events) or _MAX_EVENTS, _MAX_EVENTS)):
                request = channel.request(Command.GET_DAQ_EVENT_INFO, "xH", event, answer=4)
                if (answer := await self._channel.inquire(request)) is None:
                    break
                if answer[3]:
                    name = await memory.read_after(channel, request, answer[3])
                    names.setdefault(name.partition(b"\0")[0].decode("latin-1"), event)
            return names

    async def ping(self) -> bool:
        """Check that the slave answers, and tell whether its DAQ runs."""
        async with self._lock:
            return await self._is_daq_running()

    async def start_daq(
        self,
        lists: Sequence[DaqList],
        *,
        timestamp: Timestamp | None = None,
        identification: Identification | None = None,
    ) -> DaqDecoder:
        """Replace any measurement by `lists`.

        `timestamp` and `identification`, from the A2L, serve if the slave does not state them.
        """
        async with self._lock:
            if not self._resources & Resource.DAQ and self._connected:
                raise XcpError(f"{self._channel.name} offers no DAQ, so it cannot be measured")
            decoder = await self._daq.start(lists, timestamp, identification)
            if isinstance(self._transport, EthernetTransport):
                self._transport.may_batch = decoder.has_timestamps
            return decoder

    async def close(self) -> None:
        """Stop DAQ, disconnect and close the transport, briefly and without raising."""
        self._on_loss = None
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(3 * self._channel.timeout_s), self._lock:
                    await self._disconnect()
        finally:
            await self._end()

    async def _connect(self) -> None:
        channel = self._channel
        request = channel.request(Command.CONNECT, "B", 0, answer=8)
        error: XcpError = NoAnswerError(
            f"{channel.name} does not answer; check the address, and that no other tool is on it"
        )
        for share in _CONNECT_WAITS:
            try:
                await channel.ask_bare(request, share * channel.timeout_s)
                break
            except RefusedError as refusal:
                error = refusal
                await asyncio.sleep(share * channel.timeout_s)
            except UnsureError:
                pass
        else:
            raise error
        self._connected = True
        # That answer may have been meant for an earlier master, so only a second one is read.
        [answer] = await channel.ask(request)
        channel.byte_order = ">" if answer[2] & _BIG_ENDIAN else "<"
        self._resources, mode, max_cto, max_dto = channel.unpack("BBBH", answer)
        if mode & _ADDRESS_GRANULARITY:
            raise XcpError(f"{channel.name} addresses words; only byte addresses are supported")
        if min(max_cto, max_dto) < 8:
            raise XcpError(f"{channel.name} declares packets of under 8 bytes, which XCP forbids")
        channel.max_cto = min(max_cto, getattr(self._transport, "max_packet_size", max_cto))
        channel.max_dto = max_dto
        await self._is_daq_running()

    async def _is_daq_running(self) -> bool:
        [status] = await self._channel.ask(self._channel.request(Command.GET_STATUS, answer=3))
        return bool(status[1] & _DAQ_RUNNING)

    async def _disconnect(self) -> None:
        if not self._connected:
            return
        channel = self._channel
        for request in (*self._daq.stop_requests(), channel.request(Command.DISCONNECT)):
            for _ in range(2):
                try:
                    await channel.ask_bare(request, channel.timeout_s / 4)
                    break
                except XcpError as error:
                    if isinstance(error, RefusedError) and error.code != ErrorCode.CMD_BUSY:
                        break

    async def _end(self) -> None:
        self._connected = False
        self._channel.fail(XcpError(f"the session with {self._channel.name} is closed"))
        with contextlib.suppress(XcpError, OSError):
            await self._transport.close()

    def _on_packet(self, packet: bytes, arrived_s: float) -> None:
        if not packet:
            return
        decoder = self._daq.decoder
        if packet[0] < SERVICE:
            lost, self._lost = self._transport.lost - self._lost, self._transport.lost
            if decoder is not None:
                if lost:
                    decoder.note_gap()
                decoder.feed(packet, arrived_s, getattr(self._transport, "sees_loss", False))
            elif self._daq.overheard is not None:
                self._daq.overheard.append(packet)
        elif packet[0] >= ERROR:
            self._channel.note_answer(packet)
        elif packet[0] == EVENT and packet[1:]:
            if packet[1] == EV_CMD_PENDING:
                self._channel.note_pending(arrived_s)
            elif packet[1] == EV_DAQ_OVERLOAD and decoder is not None:
                decoder.note_overload()
            elif packet[1] == EV_SESSION_TERMINATED and self._connected:
                self._lose(XcpError(f"{self._channel.name} ended the session"))

    def _lose(self, error: XcpError) -> None:
        self._channel.fail(error)
        on_loss, self._on_loss = self._on_loss, None
        if on_loss is not None:
            on_loss(error)
