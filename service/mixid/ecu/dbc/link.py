"""The link to an ECU on a CAN bus whose frames a DBC describes."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.dbc.release import RELEASE_PERIOD_S, RELEASE_REPEATS
from mixid.ecu.link import (
    CANDUMP,
    Capabilities,
    LinkError,
    Losses,
    Polled,
    UnsendableError,
    max_delay_s,
    on_wrong_clock,
)
from mixid.settings.root import Settings
from mixid.signals import RELEASE, Approved, Command, CompensationRequest, Signal, SignalBatch
from mixid_drivers.can.bus import BusError, CanBus
from mixid_drivers.can.error_flood import ErrorFlood
from mixid_drivers.can.frame import Frame
from mixid_drivers.logs.candump_writer import format_frame

_NOT_OPEN = "the CAN bus is not open yet"


class Bus(Protocol):
    """What the link needs of an open CanBus. `receive`, `send` and `flush` raise BusError."""

    @property
    def dropped(self) -> int: ...
    @property
    def delay_s(self) -> float: ...
    @property
    def clock_offset_s(self) -> float | None: ...
    @property
    def clock_fault(self) -> str | None: ...
    @property
    def warnings(self) -> Sequence[str]: ...
    def receive(self) -> list[Frame]: ...
    def send(self, frame: Frame) -> None: ...
    def flush(self) -> None: ...
    def close(self, farewell: Sequence[Frame]) -> None: ...


def open_can_bus(settings: Settings) -> Bus:
    """Raises BusError."""
    can, limits = settings.can, settings.limits
    return CanBus(
        can,
        transmit=not can.listen_only,
        command_timeout_s=limits.ecu_timeout_s,
        least_drift_s=max_delay_s(limits),
    )


class DbcLink:
    """An EcuLink, which documents the methods. Only the mapping's command frames can leave it."""

    medium = "CAN bus"
    recording_format = CANDUMP

    def __init__(
        self,
        settings: Settings,
        open_bus: Callable[[Settings], Bus] | None = None,
        now_s: Callable[[], float] = time.monotonic,
    ) -> None:
        """Raises InputError if the mapping is unusable. `open_bus` replaces `open_can_bus`."""
        self.codec = BusCodec(settings)
        self._settings = settings
        self._open_bus = open_bus or open_can_bus
        self._bus: Bus | None = None
        self._failure: str | None = _NOT_OPEN
        """Why the bus cannot be used; None while it is open."""
        self._on_loss: Callable[[LinkError], None] = lambda _: None
        self._dropped_before = self._delayed = 0
        self._is_commanding = False
        """The last cycle on the open bus sent a command, so overrides may be on their way."""
        self._alive_counter = 0
        self._bus_time_s = 0.0
        self._traffic: list[Frame] = []
        self.address = f"{settings.can.interface} channel {settings.can.channel}"
        self.capabilities = Capabilities(self.codec.can_command, self.codec.why_no_proof)
        self.warnings = self.codec.warnings
        self._bus_warnings: Sequence[str] = ()
        self._flood = ErrorFlood()
        self._now_s = now_s
        self._overridden_s: float | None = None
        """With no watchdog: when the last override went out, until the ECU reports its end."""
        self._reported_s = -math.inf

    @property
    def is_unreleased(self) -> bool:
        return self._overridden_s is not None and self._failure is not None

    @property
    def is_unattended(self) -> bool:
        """A silent ECU may be one whose script hangs, with the last trim in force."""
        is_silent = self._now_s() - self._reported_s > self._settings.limits.stale_s
        return self.is_unreleased or (self._overridden_s is not None and is_silent)

    @property
    def notes(self) -> Sequence[str]:
        return [*self._bus_warnings, *self._flood.notes, *filter(None, [self.clock_fault])]

    @property
    def losses(self) -> Losses:
        bus = self._bus
        dropped = self._dropped_before + (bus.dropped if bus and not self._failure else 0)
        return Losses(dropped, self.codec.late_frames + self._delayed, self.codec.short_frames)

    def open(self, on_loss: Callable[[LinkError], None]) -> None:
        self._on_loss = on_loss
        try:
            self._bus = self._open_bus(self._settings)
        except BusError as error:
            self._failure = str(error)
            raise LinkError(self._failure) from None
        self._bus_warnings = self._bus.warnings
        self._failure = None

    def close(self) -> None:
        self._stop_using_bus(_NOT_OPEN)
        bus, self._bus = self._bus, None
        repeats, self._is_commanding = RELEASE_REPEATS * self._is_commanding, False
        if bus:
            bus.close([frame for _ in range(repeats) for frame in self._command_frames(RELEASE)])

    @property
    def clock_offset_s(self) -> float | None:
        """As CanBus has it."""
        return self._bus.clock_offset_s if self._bus else None

    @property
    def clock_fault(self) -> str | None:
        """As CanBus has it."""
        bus = self._bus
        return bus.clock_fault if bus else None

    def poll(self) -> Polled:
        frames, polled = self.receive()
        if frames:
            batch = self.codec.decode(frames)
            self._hear_status(batch)
            polled = polled._replace(batch=batch)
        return on_wrong_clock(polled, self.clock_fault, self.capabilities.can_command)

    def receive(self) -> tuple[list[Frame], Polled]:
        """As `poll`, but with the frames in place of a batch."""
        bus = self._usable_bus()
        try:
            frames = bus.receive()
        except BusError as error:
            self._stop_using_bus(str(error))
            loss = LinkError(str(error))
            self._on_loss(loss)
            raise loss from None
        is_late = bus.delay_s > max_delay_s(self._settings.limits)
        if not frames:
            return frames, Polled(is_late=is_late)
        self._delayed += len(frames) * is_late
        self._bus_time_s = frames[-1].time_s
        self._traffic += frames
        # CAN repeats what an error frame destroys. Late and lost frames have their own rules.
        self._flood.watch(frames)
        is_foreign = any(map(self.codec.is_command, frames))
        return frames, Polled(None, is_foreign, is_late)

    def apply(self, approved: Approved) -> None:
        frames = self._command_frames(approved.command) if approved.command else []
        if approved.request:
            frames += self._request_frames(approved.request)
        if not self._failure:
            self._is_commanding = bool(frames) and self.capabilities.can_command
            overrides = self._is_commanding and approved.command and approved.command.override
            if overrides and not self._settings.link_has_timeout:
                self._overridden_s = self._now_s()
        self._send(frames)

    def stage(self, approved: object) -> None:
        """The frames of a proof carry their own values."""

    def take_traffic(self) -> "CandumpLines":
        frames, self._traffic = self._traffic, []
        return CandumpLines(frames)

    def release(self) -> None:
        for _ in range(RELEASE_REPEATS):
            self._send(self._command_frames(RELEASE))
            time.sleep(RELEASE_PERIOD_S)
            try:
                self._usable_bus().flush()
            except BusError as error:
                raise LinkError(str(error)) from None

    def _hear_status(self, batch: SignalBatch) -> None:
        """A report from before the time-out could date from before the ECU took the override."""
        if not (flag := batch.series.get(Signal.OVERRIDE_ACTIVE)):
            return
        self._reported_s = now_s = self._now_s()
        since_s = 0.0 if self._overridden_s is None else now_s - self._overridden_s
        if since_s >= self._settings.limits.ecu_timeout_s and flag.value[-1] == 0:
            self._overridden_s = None

    def _usable_bus(self) -> Bus:
        bus = self._bus
        if self._failure or bus is None:
            raise LinkError(self._failure or _NOT_OPEN)
        return bus

    def _stop_using_bus(self, failure: str) -> None:
        if not self._failure:
            self._dropped_before, self._failure = self.losses.dropped, failure

    def _command_frames(self, command: Command) -> list[Frame]:
        self._alive_counter += 1
        if not command.override:  # A stray frame is left out, so that the release still goes.
            frames = self.codec.encode(command, self._alive_counter)
            return list(filter(self.codec.is_command, frames))
        try:
            frames = self.codec.encode(command, self._alive_counter)
        except Exception as error:  # Whatever went wrong, the engine must be released.
            raise UnsendableError(f"it could not be encoded ({error}). Check [mapping]") from error
        if not all(map(self.codec.is_command, frames)):
            raise UnsendableError("one of its frames is not a command frame. Check [mapping]")
        return frames

    def _request_frames(self, request: CompensationRequest) -> list[Frame]:
        with contextlib.suppress(Exception):  # Whatever went wrong, the engine must be released.
            frames = self.codec.encode_request(request)
            if frames and all(map(self.codec.is_command, frames)):
                return frames
        raise UnsendableError("a calibration frame could not be encoded. Check [mapping]")

    def _send(self, frames: list[Frame]) -> None:
        if not self.capabilities.can_command:
            return
        for frame in frames:
            try:
                self._usable_bus().send(frame)
            except BusError as error:
                raise LinkError(str(error)) from None
            # We cannot read the bus's clock, so a sent frame gets the time of the last received.
            self._traffic.append(frame._replace(time_s=self._bus_time_s))


class CandumpLines:
    """Frames that `bytes` formats as lines of a candump log."""

    def __init__(self, frames: Sequence[tuple[Any, ...]]) -> None:
        """Each frame is a Frame, or a plain tuple of its fields."""
        self._frames = frames

    def __bytes__(self) -> bytes:
        return "".join(map(format_frame, self._frames)).encode()

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain tuples pickle much faster than named ones.
        return CandumpLines, (list(map(tuple, self._frames)),)
