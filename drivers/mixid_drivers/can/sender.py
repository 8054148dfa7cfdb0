"""Sends frames without ever blocking the caller, and notices an adapter that has stalled."""

import contextlib
import errno
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

import can

from mixid_drivers.can.adapters.base import Adapter, BusError, cause_of, interface_down

DEFAULT_TIMEOUT_S = 1.0
BURST_S = 0.005
"""Commands that follow each other this closely go out without waiting for the adapter."""
SUPERSEDED_S = 0.05
"""A command that has waited this long is skipped if a newer one of its identifier waits too."""
CLOSE_WAIT_S = 0.5

_POLL_S = 0.001
_INTERFACE_GONE = (errno.ENETDOWN, errno.ENXIO, errno.ENODEV)


class Sender:
    """The way out of one adapter, which it closes in the end.

    Where a driver can block, a thread calls it. Few drivers can take a frame back, so commands wait
    here until the adapter has passed on the earlier ones. A stall then traps only one cycle's.
    """

    def __init__(self, adapter: Adapter, command_timeout_s: float | None = None) -> None:
        """With `command_timeout_s`, the frames are commands, which are void after that time."""
        self.failure: BusError | None = None
        """Why nothing more is sent. Others may set it too."""
        self._adapter = adapter
        self._sends_commands = command_timeout_s is not None
        self._timeout_s = command_timeout_s or DEFAULT_TIMEOUT_S
        self._waiting: deque[tuple[float, can.Message]] = deque()
        self._busy_since_s: float | None = None
        """When the adapter was given the oldest frame that it may still hold."""
        self._farewell: Sequence[can.Message] | None = None
        self._has_work = threading.Event()
        self._thread: threading.Thread | None = None

    def send(self, message: can.Message) -> None:
        """Send a frame, now or soon. Raises BusError at once."""
        self.check()
        self._waiting.append((time.monotonic(), message))
        if self._adapter.is_local:
            self._pass_on()
            return
        if self._thread is None:
            self._thread = _started(self._keep_sending, f"can {self._adapter.name} sender")
        self._has_work.set()

    def check(self) -> None:
        """Raise BusError if the adapter has failed or stalled. Call it regularly."""
        if self._adapter.is_local and self._is_sending:
            self._pass_on()
        since_s = self._busy_since_s
        if since_s is not None and time.monotonic() - since_s > self._timeout_s:
            self._fail_stalled()
        if self.failure:
            raise BusError(*self.failure.args)

    def flush(self) -> None:
        """Wait until the adapter has passed everything on, or raise BusError."""
        self.check()
        while self._is_sending:
            time.sleep(_POLL_S)
            self.check()

    def close(self, farewell: Sequence[can.Message] = ()) -> None:
        """Close the adapter, within a bounded time. After a failure, unsent frames are dropped.

        `farewell` goes out last, so also behind those that the adapter does not give back.
        """
        with contextlib.suppress(BusError):
            self.flush()
        _started(lambda: self._shut_down(farewell), "can closer").join(2 * CLOSE_WAIT_S)

    @property
    def _is_sending(self) -> bool:
        return bool(self._waiting) or self._busy_since_s is not None

    def _shut_down(self, farewell: Sequence[can.Message]) -> None:
        has_failed = self.failure is not None
        self.failure = self.failure or BusError(f"{self._adapter.name} is closed")
        if has_failed:
            with contextlib.suppress(Exception):  # an unplugged adapter fails at everything
                self._adapter.discard_unsent()
        self._farewell = farewell
        self._has_work.set()
        if self._thread:
            self._thread.join(CLOSE_WAIT_S)
        else:
            self._say_farewell()
        with contextlib.suppress(Exception):
            self._adapter.close()

    def _keep_sending(self) -> None:
        while self._farewell is None:
            self._has_work.wait(_POLL_S if self._is_sending and not self.failure else None)
            self._has_work.clear()
            try:
                self._pass_on()
            except Exception as error:
                self.failure = self.failure or interface_down(self._adapter.name, error)
        self._say_farewell()

    def _say_farewell(self) -> None:
        with contextlib.suppress(Exception):
            for message in self._farewell or ():
                self._adapter.send(message, self._timeout_s)

    def _pass_on(self) -> None:
        """Give the adapter the waiting frames, for as long as it keeps up."""
        while not self.failure:
            if self._busy_since_s is not None:
                if not self._sends_commands or self._adapter.is_drained:
                    self._busy_since_s = None
                elif time.monotonic() - self._busy_since_s > BURST_S:
                    return
            if not self._waiting:
                return
            now_s = time.monotonic()
            if now_s - self._waiting[0][0] > self._timeout_s:
                self._fail_stalled()
                return
            self._busy_since_s = self._busy_since_s or now_s
            queued_s, message = self._waiting.popleft()
            if now_s - queued_s < SUPERSEDED_S or not self._is_superseded(message):
                self._write(message)

    def _is_superseded(self, message: can.Message) -> bool:
        return self._sends_commands and any(
            newer.arbitration_id == message.arbitration_id for _, newer in self._waiting.copy()
        )

    def _write(self, message: can.Message) -> None:
        try:
            self._adapter.send(message, self._timeout_s)
        except Exception as error:
            # The kernel reports this error once per socket, so the reading thread may miss it.
            if getattr(error, "error_code", None) in _INTERFACE_GONE:
                self.failure = interface_down(self._adapter.name, error)
            raise BusError(f"cannot send on {self._adapter.name}: {cause_of(error)}") from None

    def _fail_stalled(self) -> None:
        self.failure = self.failure or BusError(
            f"{self._adapter.name} has stalled: no frame was confirmed for {self._timeout_s:g} s;"
            " check the adapter, its connection, and that the ECU is on"
        )


def _started(work: Callable[[], None], name: str) -> threading.Thread:
    thread = threading.Thread(target=work, name=name, daemon=True)
    thread.start()
    return thread
