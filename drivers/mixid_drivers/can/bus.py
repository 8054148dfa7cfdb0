"""A live CAN bus on any interface of python-can. Only opening, flushing and closing may block."""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import Protocol, Self

import can

from mixid_drivers.can.adapters.base import BusError, bus_off, interface_down
from mixid_drivers.can.adapters.opening import AdapterConfig, cannot_open, open_adapter
from mixid_drivers.can.delay import DelayMeter
from mixid_drivers.can.frame import ERROR_ON_BUS, Frame
from mixid_drivers.can.sender import Sender
from mixid_drivers.clock_fit import ClockFit
from mixid_drivers.clock_rate import ClockRate, wrong_clock

__all__ = ["BusConfig", "BusError", "CanBus"]

MAX_QUEUED_FRAMES = 20_000
"""Per channel: 2.5 s of a full 1 Mbit/s bus."""
MERGE_WAIT_S = 0.02
"""With several channels, how long a frame is held back in case a quiet one has older frames."""

_IDLE_WAIT_S = 0.05
_POLL_INTERVAL_S = 0.004
_MAX_PENDING_ECHOES = 256

# From linux/can/error.h.
_ERROR_CONTROLLER, _ERROR_BUS_OFF = 0x04, 0x40
_CONTROLLER_RX_OVERFLOW = 0x01


class BusConfig(AdapterConfig, Protocol):
    """Which bus to open."""

    @property
    def extra_channels(self) -> Sequence[str]: ...
    @property
    def acknowledge(self) -> bool: ...


class CanBus:
    """The frames of all channels in order of time, and a way to send on the first.

    One thread per channel reads the adapter into a queue. After a BusError from `receive`, close
    the bus and open a new one.
    """

    def __init__(
        self,
        config: BusConfig,
        *,
        transmit: bool = False,
        command_timeout_s: float | None = None,
        least_drift_s: float = math.inf,
        **options: object,
    ) -> None:
        """Opens the channels, or raises BusError. `options` go to python-can.

        The controllers are made passive unless they are to transmit or to acknowledge.
        Sender explains `command_timeout_s`, and ClockRate `least_drift_s`.
        """
        self._transmit = transmit
        self._channels: list[_Channel] = []
        self._waiting: list[tuple[float, Frame]] = []
        passive = not (transmit or config.acknowledge)
        try:
            for name in (config.channel, *config.extra_channels):
                rate = ClockRate(least_drift_s)
                channel = _Channel(config, name, options, passive, command_timeout_s, rate)
                self._channels.append(channel)
        except BusError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def warnings(self) -> list[str]:
        """What the user should know, such as that a controller could not be made passive."""
        return [line for channel in self._channels for line in channel.adapter.warnings]

    @property
    def dropped(self) -> int:
        """Frames lost in our queue, plus those that the kernel or the controller reports."""
        return sum(channel.dropped for channel in self._channels)

    @property
    def delay_s(self) -> float:
        """How long the newest frames took from the bus to `receive`, on the slowest channel."""
        return max(channel.delay_s for channel in self._channels)

    @property
    def clock_offset_s(self) -> float | None:
        """Our monotonic clock less that of the timestamps. None until a frame has come."""
        offsets_s = (channel.clock.offset_s for channel in self._channels)
        return min((each for each in offsets_s if each is not None), default=None)

    @property
    def clock_fault(self) -> str | None:
        """A clause if an adapter's timestamps run at a wrong rate."""
        for channel in self._channels:
            if (rate := channel.clock_rate.wrong_rate) is not None:
                cure = "check the adapter's driver and firmware, and its connection"
                return wrong_clock(f"{channel.name}'s", rate, cure)
        return None

    def receive(self) -> list[Frame]:
        """Others' frames since the last call. Raises BusError on bus-off, link loss or a stall."""
        for channel in self._channels:
            channel.sender.check()
        if len(self._channels) == 1:
            return self._channels[0].take()
        return self._merged()

    def send(self, frame: Frame) -> None:
        """Queue a frame on the first channel, or raise BusError at once."""
        if not self._transmit:
            raise BusError(f"{self._channels[0].name} was opened for listening only")
        self._channels[0].send(frame)

    def flush(self) -> None:
        """Wait until the adapter has passed on the queued frames, or raise BusError."""
        self._channels[0].sender.flush()

    def close(self, farewell: Sequence[Frame] = ()) -> None:
        """Stop the threads and free the adapter.

        `farewell` is sent last, even if the bus has failed, behind what cannot be taken back.
        """
        for index, channel in enumerate(self._channels):
            channel.close(farewell if self._transmit and index == 0 else ())

    def _merged(self) -> list[Frame]:
        now_s = time.monotonic()
        for channel in self._channels:
            self._waiting += [(now_s, frame) for frame in channel.take()]
        all_reached_s = min(channel.latest_s for channel in self._channels)
        overdue = (f.time_s for since_s, f in self._waiting if now_s - since_s >= MERGE_WAIT_S)
        until_s = max(all_reached_s, max(overdue, default=all_reached_s))
        ready = [frame for _, frame in self._waiting if frame.time_s <= until_s]
        self._waiting = [entry for entry in self._waiting if entry[1].time_s > until_s]
        return sorted(ready, key=attrgetter("time_s"))


class _Channel:
    """One adapter, the thread that reads it, and its sender, which holds any failure."""

    def __init__(
        self,
        config: BusConfig,
        name: str,
        options: Mapping[str, object],
        passive: bool,
        command_timeout_s: float | None,
        clock_rate: ClockRate,
    ) -> None:
        self.name = name
        self.latest_s = float("-inf")
        self.clock = ClockFit()
        self.clock_rate = clock_rate
        self.adapter = open_adapter(config, name, options, passive=passive)
        self.sender = Sender(self.adapter, command_timeout_s)
        given = {**config.options, **options}
        hears_itself = config.interface == "udp_multicast" or given.get("receive_own_messages")
        self._echoes: deque[tuple[int, bytes]] = deque(
            maxlen=_MAX_PENDING_ECHOES if hears_itself else 0
        )
        self._echo_lock = threading.Lock()
        self._queue: deque[Frame] = deque()
        self._delay = DelayMeter()
        self._lost = 0
        self._closing = False
        try:
            # SocketCAN binds to an interface that is down, and says so at the first read.
            first = self.adapter.receive(0)
        except Exception as error:
            self.sender.close()
            raise cannot_open(config.interface, name, error) from None
        self._thread = threading.Thread(
            target=self._read, args=(first,), name=f"can {name}", daemon=True
        )
        self._thread.start()

    @property
    def dropped(self) -> int:
        return self._lost + self.adapter.lost

    @property
    def delay_s(self) -> float:
        return max(self._delay.delay_s(time.monotonic()), self.adapter.backlog_s)

    def take(self) -> list[Frame]:
        frames = [self._queue.popleft() for _ in range(len(self._queue))]
        if frames:
            self.latest_s = frames[-1].time_s
            self._delay.note(frames[0].time_s, self.latest_s, time.monotonic())
        return frames

    def send(self, frame: Frame) -> None:
        with self._echo_lock:
            self._echoes.append((frame.can_id, frame.data))
        try:
            self.sender.send(_message(frame))
        except BusError:
            self._take_echo(frame.can_id, frame.data)
            raise

    def close(self, farewell: Sequence[Frame]) -> None:
        if self._closing:
            return
        with contextlib.suppress(BusError):
            self.sender.flush()  # while the adapter's confirmations are still read
        self._closing = True
        self._thread.join(timeout=1)
        self.sender.close([_message(frame) for frame in farewell])

    def _read(self, message: can.Message | None) -> None:
        adapter, sender = self.adapter, self.sender
        try:
            while not self._closing and not sender.failure:
                if message is not None:
                    self._accept([*self._frames_of(message), *adapter.burst()])
                elif adapter.is_local:
                    # Waking for each frame would cost more than reading it.
                    time.sleep(_POLL_INTERVAL_S)
                else:
                    adapter.check()
                is_in_burst = message is not None and adapter.is_local
                message = adapter.receive(0 if is_in_burst else _IDLE_WAIT_S)
        except Exception as error:
            sender.failure = sender.failure or interface_down(self.name, error)

    def _frames_of(self, message: can.Message) -> list[Frame]:
        """None for an adapter's echo. On SocketCAN that flag only means "from this host"."""
        can_id, data = message.arbitration_id, bytes(message.data)
        if message.is_error_frame:
            can_id = can_id if self.adapter.has_socketcan_errors else ERROR_ON_BUS
        elif not message.is_rx and not self.adapter.is_local:
            self._take_echo(can_id, data)
            return []
        frame = Frame(
            round(message.timestamp * 1e6) / 1e6,
            can_id,
            data,
            message.is_extended_id and not message.is_error_frame,
            message.is_fd,
            message.is_remote_frame,
            message.is_error_frame,
            self.name,
        )
        return [frame]

    def _accept(self, frames: Sequence[Frame]) -> None:
        if frames:
            now_s = time.monotonic()
            self.clock.note(frames[-1].time_s, now_s)
            if not self.adapter.is_local:  # else the stamps are this computer's
                self.clock_rate.note(frames[-1].time_s, now_s)
        for frame in frames:
            if frame.error:
                self._note_error(frame)
            elif self._echoes and self._take_echo(frame.can_id, frame.data):
                continue
            if len(self._queue) >= MAX_QUEUED_FRAMES:
                self._lost += 1
            else:
                self._queue.append(frame)

    def _note_error(self, frame: Frame) -> None:
        if frame.can_id & _ERROR_BUS_OFF:
            raise bus_off(self.name)
        has_overflowed = frame.data[1:] and frame.data[1] & _CONTROLLER_RX_OVERFLOW
        self._lost += bool(frame.can_id & _ERROR_CONTROLLER and has_overflowed)

    def _take_echo(self, can_id: int, data: bytes) -> bool:
        """Whether a frame is the echo of one that we sent.

        Each sent frame matches only once, so an equal frame from another node is still received.
        """
        with self._echo_lock:
            if is_echo := (can_id, data) in self._echoes:
                self._echoes.remove((can_id, data))
        return is_echo


def _message(frame: Frame) -> can.Message:
    return can.Message(
        timestamp=frame.time_s,
        arbitration_id=frame.can_id,
        is_extended_id=frame.extended,
        is_remote_frame=frame.remote,
        is_error_frame=frame.error,
        is_fd=frame.fd,
        data=frame.data,
    )
