"""XCP on CAN and CAN FD: one packet a frame."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterable
from typing import Protocol

from mixid_drivers.can.adapters.base import BusError
from mixid_drivers.can.error_flood import ErrorFlood
from mixid_drivers.can.frame import Frame
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.protocol import ERROR
from mixid_drivers.xcp.transport import OnLoss, OnPacket

OPEN_TIMEOUT_S = 10.0
CLOSE_TIMEOUT_S = 2.0

_POLL_S = 0.004
_POLL_FOR_ANSWER_S = 0.001
_ANSWER_EXPECTED_S = 0.05
_FD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)
_MAX_DRIFT = 1e-3
_MAX_AGE_S = 2.0
"""A frame that seems older than this shows that the adapter's clock was set back."""


class Bus(Protocol):
    """A CAN bus whose `receive` and `send` do not block, and raise BusError."""

    def receive(self) -> list[Frame]: ...
    def send(self, frame: Frame) -> None: ...
    def close(self) -> None: ...


class CanTransport:
    """Polls a bus, which it opens and closes in a thread since both may block.

    `pad` fills commands to 8 bytes, for slaves with MAX_DLC_REQUIRED. `daq_ids` are the
    identifiers of DAQ lists that do not use `response_id`.
    """

    def __init__(
        self,
        open_bus: Callable[[], Bus],
        command_id: int,
        response_id: int,
        *,
        extended: bool = False,
        fd: bool = False,
        pad: bool = False,
        daq_ids: Iterable[int] = (),
        address: str,
    ) -> None:
        self.address = address
        self.lost = 0
        self.flood = ErrorFlood()
        self.max_packet_size = 64 if fd else 8
        self._open_bus = open_bus
        self._command_id, self._ids = command_id, {response_id, *daq_ids}
        self._extended, self._fd, self._pad = extended, fd, pad
        self._bus: Bus | None = None
        self._poller: asyncio.Task[None] | None = None
        self._wake = asyncio.Event()
        self._hurry_until_s = -math.inf
        self._offset_s = math.inf
        self._offset_at_s = self._arrived_s = 0.0

    async def open(self, on_packet: OnPacket, on_loss: OnLoss) -> None:
        self._loop = asyncio.get_running_loop()
        opening = self._loop.run_in_executor(None, self._open_bus)
        try:
            async with asyncio.timeout(OPEN_TIMEOUT_S):
                self._bus = await asyncio.shield(opening)
        except BusError as error:
            raise XcpError(str(error)) from None
        except TimeoutError:
            raise XcpError(f"{self.address} does not open; check the adapter") from None
        finally:
            if self._bus is None:
                opening.add_done_callback(self._close_abandoned)
        self._poller = asyncio.create_task(self._poll(self._bus, on_packet, on_loss))

    def send(self, packet: bytes) -> None:
        if self._bus is None:
            raise XcpError(f"{self.address} is closed")
        if len(packet) > self.max_packet_size:
            raise XcpError(f"a packet of {len(packet)} bytes does not fit a frame; use CAN FD")
        length = next(n for n in _FD_LENGTHS if n >= max(len(packet), 8 * self._pad))
        data = packet.ljust(length, b"\0")
        try:
            self._bus.send(Frame(0.0, self._command_id, data, self._extended, self._fd))
        except BusError as error:
            raise XcpError(str(error)) from None
        self._hurry_until_s = self._loop.time() + _ANSWER_EXPECTED_S
        self._wake.set()

    async def close(self) -> None:
        bus, self._bus = self._bus, None
        if self._poller is not None:
            self._poller.cancel()
        if bus is not None:
            with contextlib.suppress(BusError, OSError):
                closing = self._loop.run_in_executor(None, bus.close)
                await asyncio.wait_for(asyncio.shield(closing), CLOSE_TIMEOUT_S)

    def _close_abandoned(self, opening: asyncio.Future[Bus]) -> None:
        if not opening.cancelled() and opening.exception() is None:
            self._loop.run_in_executor(None, opening.result().close)

    async def _poll(self, bus: Bus, on_packet: OnPacket, on_loss: OnLoss) -> None:
        while True:
            try:
                heard = bus.receive()
            except BusError as error:
                on_loss(XcpError(str(error)))
                return
            self.flood.watch(heard)
            frames, now_s = list(filter(self._is_from_slave, heard)), self._loop.time()
            if frames:
                self._follow_clock(frames[-1].time_s, now_s)
            for frame in frames:
                if frame.data[0] >= ERROR:
                    self._hurry_until_s = -math.inf
                self._arrived_s = min(max(self._arrived_s, frame.time_s + self._offset_s), now_s)
                on_packet(frame.data, self._arrived_s)
            self._wake.clear()
            wait_s = _POLL_FOR_ANSWER_S if now_s < self._hurry_until_s else _POLL_S
            timer = self._loop.call_later(wait_s, self._wake.set)
            await self._wake.wait()
            timer.cancel()

    def _is_from_slave(self, frame: Frame) -> bool:
        is_data = bool(frame.data) and not (frame.error or frame.remote)
        return frame.can_id in self._ids and frame.extended == self._extended and is_data

    def _follow_clock(self, newest_s: float, now_s: float) -> None:
        """Keep the loop's time less the adapter's, as the promptest frames show it."""
        drifted_s = self._offset_s + _MAX_DRIFT * (now_s - self._offset_at_s)
        seen_s = now_s - newest_s
        self._offset_s = seen_s if seen_s > drifted_s + _MAX_AGE_S else min(seen_s, drifted_s)
        self._offset_at_s = now_s
