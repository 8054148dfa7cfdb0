"""A service's dealings with systemd: readiness, watchdog, journal lines, and what its unit hides.

Without systemd, notifications are dropped and log lines get a time and a level instead.
"""

import contextlib
import logging
import os
import queue
import re
import socket
import sys
import threading
from collections.abc import Iterator
from pathlib import Path

from mixid_drivers.text import printable

_NOTIFICATIONS_PER_TIMEOUT = 4
MAX_QUEUED_LINES = 1000
_FLUSH_WAIT_S = 1.0
_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}
_HOMES = ("/home", "/root", "/run/user")
_MOUNTS = Path("/proc/self/mountinfo")


class Notifier:
    """Sends the service's state to systemd, as sd_notify does. Never blocks and never raises."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) if address else None
        timeout_us = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        watched = is_ours and timeout_us.isdecimal()
        self._watchdog_period_s = (
            int(timeout_us) / 1e6 / _NOTIFICATIONS_PER_TIMEOUT if watched else None
        )
        self._next_watchdog_s = float("-inf")

    def ready(self) -> None:
        """Report that start-up is complete."""
        self._send("READY=1")

    def stopping(self) -> None:
        """Report that shutdown has begun."""
        self._send("STOPPING=1")

    def status(self, text: str) -> None:
        """Set the line that `systemctl status` shows."""
        self._send("STATUS=" + " ".join(text.split()))

    def notify_watchdog(self, now_s: float) -> None:
        """Notify the watchdog if that is due. Cheap enough to call in every control cycle."""
        due = self._watchdog_period_s is not None and now_s >= self._next_watchdog_s
        if due and self._send("WATCHDOG=1"):
            self._next_watchdog_s = now_s + (self._watchdog_period_s or 0)

    def close(self) -> None:
        """Free the socket."""
        if self._socket:
            self._socket.close()

    def _send(self, line: str) -> bool:
        if self._socket:
            with contextlib.suppress(OSError):
                data = line.encode(errors="replace")
                return bool(self._socket.sendto(data, socket.MSG_DONTWAIT, self._address))
        return False


@contextlib.contextmanager
def background_logging(name: str, level: int = logging.INFO) -> Iterator[None]:
    """Write log records to standard error from a thread, so that logging never blocks.

    `level` applies to the logger `name`. Records are dropped while the queue is full.
    """
    handler = _Handler(_is_journal())
    writer = threading.Thread(target=handler.write_all, name="log", daemon=True)
    writer.start()
    root = logging.getLogger()
    root.addHandler(handler)
    logging.getLogger(name).setLevel(level)
    # python-can logs each failure that it also raises, at every new attempt.
    logging.getLogger("can").setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        root.removeHandler(handler)
        with contextlib.suppress(queue.Full):
            handler.lines.put(None, timeout=_FLUSH_WAIT_S)
        writer.join(_FLUSH_WAIT_S)


def hidden_by(path: Path) -> tuple[str, Path] | None:
    """The unit's directive that hides a path from this process, and the folder that it covers."""
    try:
        real = Path(os.path.realpath(path))
        mounts = [line.split(" ") for line in os.fsdecode(_MOUNTS.read_bytes()).splitlines()]
    except (OSError, ValueError):
        return None
    above = [fields for fields in mounts if real.is_relative_to(_mount_point(fields))]
    if not above:
        return None
    nearest = max(reversed(above), key=lambda fields: len(fields[4]))
    source, folder, kind = nearest[3], _mount_point(nearest), nearest[nearest.index("-") + 1]
    is_home = str(folder) in map(os.path.realpath, _HOMES)
    if "/systemd-private-" in source:
        return "PrivateTmp", folder
    if "/inaccessible/" in source:
        return "ProtectHome" if is_home else "InaccessiblePaths", folder
    if is_home and kind == "tmpfs" and "INVOCATION_ID" in os.environ:
        return "ProtectHome", folder
    return None


def _mount_point(fields: list[str]) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), fields[4]))


class _Handler(logging.Handler):
    def __init__(self, for_journal: bool) -> None:
        super().__init__()
        self.lines: queue.Queue[logging.LogRecord | None] = queue.Queue(MAX_QUEUED_LINES)
        self._for_journal = for_journal

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(queue.Full):
            self.lines.put_nowait(record)

    def write_all(self) -> None:
        formatter = logging.Formatter(datefmt="%Y-%m-%d %H:%M:%S")
        while record := self.lines.get():
            if self._for_journal:
                prefix = f"<{_SYSLOG_PRIORITY.get(record.levelno, 2)}>"
            else:
                prefix = f"{formatter.formatTime(record, formatter.datefmt)} {record.levelname} "
            lines = [record.getMessage()]
            if record.exc_info:  # formatting reads source files, hence here and not in `emit`
                lines += formatter.formatException(record.exc_info).splitlines()
            text = "".join(f"{prefix}{printable(line)}\n" for line in lines)
            with contextlib.suppress(OSError):
                # Not sys.stderr: a blocked write would hold its lock, and the exit would hang.
                os.write(2, text.encode())


def _is_journal() -> bool:
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
