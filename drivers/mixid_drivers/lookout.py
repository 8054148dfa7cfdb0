"""A process that hangs up this one's connection when this one has frozen.

A broker then publishes the will at once. MQTT's keep-alive is too slow for that: mosquitto 2.0.11
checks it only every 6 s. This file is also the lookout's program, so it imports only the standard
library.
"""

import contextlib
import os
import select
import signal
import socket
import subprocess
import sys

BEAT_S = 0.25
MISSED_BEATS = 14
"""The lookout counts its waits, not the time, so a pause of the whole computer is only one."""

_BEAT, _WATCH = b"b", b"w"


class Lookout:
    """Starting it blocks, and nothing else does. Its process ends with `close`, or with ours."""

    def __init__(self) -> None:
        self._line, far_end = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._line.setblocking(False)
        # In a session of its own, what stops our process group does not stop it.
        with far_end, contextlib.suppress(OSError):  # `beat` tells of a failure
            command = [sys.executable, "-I", "-S", __file__]
            subprocess.run(
                command, stdin=far_end.fileno(), stdout=subprocess.DEVNULL, start_new_session=True
            )

    def watch(self, descriptor: int | None) -> None:
        """Name the socket to hang up. It stays open until another is named, or None."""
        with contextlib.suppress(OSError):
            socket.send_fds(self._line, [_WATCH], [] if descriptor is None else [descriptor])

    def beat(self) -> bool:
        """Show that this process runs; call it every BEAT_S. False if the lookout has failed."""
        try:
            return bool(self._line.send(_BEAT))
        except OSError:
            return False

    def close(self) -> None:
        """End the lookout."""
        self._line.close()


def _keep_watch(line: socket.socket) -> None:
    watched: list[socket.socket] = []
    missed = 0
    while True:
        if select.select([line], [], [], BEAT_S)[0]:
            word, descriptors, _, _ = socket.recv_fds(line, 1, 1)
            if not word:
                return
            missed = 0
            if word == _WATCH:
                for old in watched:
                    old.close()
                watched = [socket.socket(fileno=each) for each in descriptors]
        elif (missed := missed + 1) == MISSED_BEATS:
            for each in watched:
                with contextlib.suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)


if __name__ == "__main__":
    # systemd signals all of a service's processes, and a daemon may freeze while it stops.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    if os.fork() == 0:  # The first process ends, which tells the starter that this one is ready.
        _keep_watch(socket.socket(fileno=0))
