"""Adapters that speak the slcan protocol on a serial port."""

import contextlib
import os
import re
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import can
from can.interfaces.slcan import slcanBus

from mixid_drivers.can.adapters.base import Adapter, BusError

_LINE = re.compile(rb"[^\r\a]*[\r\a]")
_FRAME_TAKEN, _DONE, _REFUSED = ("z\r", "Z\r"), "\r", "\a"
_SET_UP_LINES = 5
"""The driver writes at most this many lines on opening, and their answers may come late."""
_MAX_LINE_BYTES = 256
_FULL_READ_BYTES = 2048
"""A port hands over at most 4 KiB at a time, so after a read this long more may be waiting."""
_READ_TIMEOUT_S = 0.02
_WRITE_TIMEOUT_S = 0.5
_DRAIN_S = 0.1


@contextlib.contextmanager
def _locked(channel: str) -> Iterator[None]:
    """Keeps `mixid check` from taking a running daemon's frames and closing its channel.

    The lock comes before the driver, which empties and sets up the port as it opens it.
    """
    with contextlib.ExitStack() as stack:
        if sys.platform != "win32":  # there a port opens only once anyway
            import fcntl

            try:
                port = os.open(channel.partition("@")[0], os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
                stack.callback(os.close, port)
                fcntl.flock(port, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise OSError("another program uses the port, such as the mixid daemon") from None
            except OSError:
                pass  # a URL, or a fault that the driver will name
        yield


class _Bus(slcanBus):
    """python-can's driver, with port access that is bounded in time and shows every answer.

    The driver's own waits for ever on a stalled port, and reads byte by byte, which cannot keep up
    with a busy bus. tests/project/test_driver_libraries.py checks the private parts used here.
    """

    def __init__(self, on_answer: Callable[[str], None], exclusive: bool, **options: Any) -> None:
        self.backlog_s = 0.0
        self._on_answer = on_answer
        self._lock = contextlib.ExitStack()
        self._lines: deque[bytes] = deque()
        self._partial_line = b""
        self._emptied_s: float | None = None
        if exclusive:
            self._lock.enter_context(_locked(options["channel"]))
        try:
            super().__init__(**options)
        except BaseException:
            with self._lock:
                if hasattr(self, "serialPortOrig"):
                    self.free_port()
            raise

    def free_port(self) -> None:
        """Close the port. What a stalled adapter has not taken is dropped, or closing blocks."""
        port, deadline_s = self.serialPortOrig, time.monotonic() + _DRAIN_S
        with self._lock, contextlib.closing(port):
            while self.unsent_bytes and time.monotonic() < deadline_s:
                time.sleep(0.001)
            if self.unsent_bytes:
                port.reset_output_buffer()

    @property
    def unsent_bytes(self) -> int:
        return getattr(self.serialPortOrig, "out_waiting", 0)  # a port with a URL cannot tell

    def _write(self, string: str) -> None:
        port = self.serialPortOrig
        if self._emptied_s is None:  # the first line
            port.write_timeout = _WRITE_TIMEOUT_S
            port.reset_input_buffer()  # frames from the wait after opening would pass for new
            self._emptied_s = time.monotonic()
        port.write(string.encode() + self.LINE_TERMINATOR)

    def _read(self, timeout: float | None) -> str | None:
        if not self._lines and (timeout or self.serialPortOrig.in_waiting):
            self._read_lines()
        while self._lines:
            line = self._lines.popleft().decode("ascii", "replace").lstrip("\n")
            if line not in (*_FRAME_TAKEN, _DONE, _REFUSED):
                return line
            self._on_answer(line)
        return None

    def _read_lines(self) -> None:
        port = self.serialPortOrig
        data = port.read(port.in_waiting or 1)
        now_s = time.monotonic()
        self.backlog_s = now_s - (self._emptied_s or now_s)
        if len(data) < _FULL_READ_BYTES:
            self._emptied_s = now_s
        data = self._partial_line + data
        end = max(data.rfind(b"\r"), data.rfind(b"\a")) + 1
        self._lines.extend(_LINE.findall(data, 0, end))
        self._partial_line = data[end:][-_MAX_LINE_BYTES:]


class SlcanAdapter(Adapter):
    """An adapter's answers to frames, where it gives any, show how far it has got."""

    bus: _Bus

    @property
    def is_drained(self) -> bool:
        return super().is_drained and not self.bus.unsent_bytes

    def receive(self, timeout_s: float) -> can.Message | None:
        try:
            message = self.bus.recv(timeout_s)
        except (ValueError, IndexError):  # a damaged line
            self._lost += 1
            return None
        self.backlog_s = self.bus.backlog_s
        return message

    def discard_unsent(self) -> None:
        port = self.bus.serialPortOrig
        port.reset_output_buffer()
        # The adapter may have half a line. Unless that is ended, it spoils the next: the release.
        port.write(self.bus.LINE_TERMINATOR)

    def close(self) -> None:
        can.BusABC.shutdown(self.bus)
        try:
            self.bus.close()  # takes the controller off the bus
        finally:
            self.bus.free_port()

    def _open(self, options: dict[str, Any]) -> can.BusABC:
        if self._opening.urgent:  # The driver waits 2 s, for boards that restart when opened.
            options.setdefault("sleep_after_open", 0)
        if not options.keys() & {"bitrate", "timing", "btr"}:
            self.warnings.append(f"{self.name} keeps the bit rate that it had; set can.bitrate")
        options.setdefault("timeout", _READ_TIMEOUT_S)
        return _Bus(self._note_answer, not self._opening.urgent, **options)

    def _note_answer(self, answer: str) -> None:
        if not self._sent:
            return
        if answer == _REFUSED and (self._confirms or self._confirmed >= _SET_UP_LINES):
            raise BusError(f"{self.name} refuses frames; check the ECU, wiring and bit rate")
        if answer in _FRAME_TAKEN and not self._confirms:
            self._confirmed = 0  # the answers so far were to the set-up
        self._confirmed += 1
        self._confirms |= answer in _FRAME_TAKEN or self._confirmed > _SET_UP_LINES
