"""Logging that suits systemd's journal and never makes the caller wait."""

import contextlib
import logging
import os
import queue
import sys
import threading
from collections.abc import Iterator

from mixid_drivers.text import printable

MAX_QUEUED_LINES = 1000
_FLUSH_WAIT_S = 1.0
_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


@contextlib.contextmanager
def background_logging(name: str, level: int = logging.INFO) -> Iterator[None]:
    """Send the logger `name`, and asyncio's, to standard error through a thread."""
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
                # Not through sys.stderr: stuck on its lock, this thread would keep us from exiting.
                os.write(2, text.encode())


def _is_journal() -> bool:
    try:
        status = os.fstat(sys.stderr.fileno())
    except (OSError, ValueError):
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"
