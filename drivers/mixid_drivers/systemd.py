"""systemd's notification protocol. Without systemd it does nothing."""

import contextlib
import os
import socket

_FEEDS_PER_TIMEOUT = 4


class Notifier:
    """Tells the service manager how we are. Never blocks and never raises."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) if address else None
        timeout_us = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        watched = is_ours and timeout_us.isdecimal()
        self._feed_every_s = int(timeout_us) / 1e6 / _FEEDS_PER_TIMEOUT if watched else None
        self._next_feed_s = float("-inf")

    def ready(self) -> None:
        """Start-up is over."""
        self._send("READY=1")

    def stopping(self) -> None:
        """Shutdown has begun."""
        self._send("STOPPING=1")

    def status(self, text: str) -> None:
        """The line that `systemctl status` shows."""
        self._send("STATUS=" + " ".join(text.split()))

    def feed_watchdog(self, now_s: float) -> None:
        """Cheap enough for every cycle of a control loop."""
        due = self._feed_every_s is not None and now_s >= self._next_feed_s
        if due and self._send("WATCHDOG=1"):
            self._next_feed_s = now_s + (self._feed_every_s or 0)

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
