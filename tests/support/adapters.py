"""The far ends of python-can's slcan and socketcand drivers: a pseudo-terminal and a server."""

import contextlib
import os
import re
import select
import socket
import threading
import time
from collections import deque

from mixid_drivers.can.frame import Frame


class _FarEnd:
    """Used with `with`. A thread serves it, and each frame from the driver goes to `on_frame`."""

    def __init__(self, confirms=True):
        self.confirms = confirms
        """Whether it answers frames (slcan) or echoes (socketcand). Real ones differ."""
        self.is_stalled = False
        """It reads nothing, so what the driver writes piles up in the kernel."""
        self.delay_s = 0.0
        """How long all that it writes takes to arrive."""
        self.heard = []
        self.on_frame = lambda frame: None
        self.lock = threading.RLock()
        self._outgoing = deque()
        self._is_ending = False
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def __enter__(self):
        self.plug_in()
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_ending = True
        self._thread.join()
        self.unplug()

    def stall(self):
        with self.lock:
            self.is_stalled = True

    def emit(self, frames):
        """Pass frames from the bus to the driver."""
        self.write("".join(map(self._format, frames)))

    def write(self, text):
        with self.lock:
            self._outgoing.append((time.monotonic() + self.delay_s, text.encode()))
            self._write_due()

    def _write_due(self):
        while self._outgoing and self._outgoing[0][0] <= time.monotonic():
            with contextlib.suppress(OSError):
                self._put(self._outgoing.popleft()[1])

    def _serve(self):
        while not self._is_ending:
            with self.lock:
                self._write_due()
                sources = [] if self.is_stalled else self._sources()
                for source in select.select(sources, [], [], 0)[0]:
                    self._read(source)
            time.sleep(0.001)

    def _hear(self, frame):
        self.on_frame(frame)
        self.heard.append(frame)


class SlcanDevice(_FarEnd):
    """An adapter on a pseudo-terminal, behind a link that stays when it is plugged in again."""

    def __init__(self, folder, confirms=True):
        super().__init__(confirms)
        self.path = folder / "ttyACM0"
        self.can = {
            "interface": "slcan",
            "channel": str(self.path),
            "bitrate": 500_000,
            "options": {"sleep_after_open": 0},
        }
        self.set_up = []
        """The lines that were not frames."""
        self.refuses = False
        self._ends = []
        self.partial = ""

    def plug_in(self):
        import tty

        with self.lock:
            self._ends = os.openpty()
            tty.setraw(self._ends[1])
            os.set_blocking(self._ends[0], False)
            self.path.symlink_to(os.ttyname(self._ends[1]))

    def unplug(self):
        with self.lock:
            self.path.unlink(missing_ok=True)
            for end in self._ends:
                os.close(end)
            self._ends = []

    def _sources(self):
        return list(self._ends[:1])

    def _put(self, data):
        if self._ends:
            os.write(self._ends[0], data)

    def _format(self, frame):
        return f"t{frame.can_id:03X}{len(frame.data)}{frame.data.hex().upper()}\r"

    def _read(self, source):
        with contextlib.suppress(BlockingIOError):  # the driver has flushed it meanwhile
            *lines, self.partial = (self.partial + os.read(source, 4096).decode()).split("\r")
            for line in lines:
                found = re.fullmatch(r"t([0-9A-F]{3})(\d)([0-9A-F]*)", line)
                if not line.startswith("t"):
                    self.set_up.append(line)
                    self.write("\r" * self.confirms)
                elif not found or len(found[3]) != 2 * int(found[2]):  # cut short by a flush
                    self.write("\a" * self.confirms)
                elif self.refuses:
                    self.write("\a")
                else:
                    self._hear(Frame(time.time(), int(found[1], 16), bytes.fromhex(found[3])))
                    self.write("z\r" * self.confirms)


class SocketcandServer(_FarEnd):
    """A server in raw mode on a free loopback port. Its clock is an hour behind."""

    def __init__(self, confirms=True):
        super().__init__(confirms)
        self.port = 0
        self._listener = None
        self._partials = {}
        self._raw = set()
        self._stamp_us = 0

    @property
    def can(self):
        options = {"host": "127.0.0.1", "port": self.port}
        return {"interface": "socketcand", "channel": "can0", "options": options}

    def plug_in(self):
        with self.lock:
            self._listener = socket.create_server(("127.0.0.1", self.port))
            self.port = self._listener.getsockname()[1]

    def unplug(self):
        with self.lock:
            for client in list(self._partials):
                self._drop(client)
            if self._listener:
                self._listener.close()
            self._listener = None

    def _sources(self):
        return [self._listener, *self._partials] if self._listener else []

    def _put(self, data):
        for client in self._raw:
            with contextlib.suppress(OSError):
                client.send(data)

    def _format(self, frame):
        self._stamp_us = max(self._stamp_us + 1, round((time.time() - 3600) * 1e6))
        stamp = f"{self._stamp_us / 1e6:.6f}"
        if frame.error:
            return f"< error {frame.can_id:03X} {stamp} >"
        return f"< frame {frame.can_id:03X} {stamp} {frame.data.hex().upper()} >"

    def _drop(self, client):
        del self._partials[client]
        self._raw.discard(client)
        client.close()

    def _read(self, source):
        try:
            if source is self._listener:
                source = source.accept()[0]
                self._partials[source] = ""
                source.setblocking(False)
                source.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                source.send(b"< hi >")
            elif data := source.recv(1 << 16):
                *elements, self._partials[source] = (self._partials[source] + data.decode()).split(
                    ">"
                )
                for element in elements:
                    self._obey(source, *element.split()[1:])
            else:
                self._drop(source)
        except OSError:
            self._drop(source)

    def _obey(self, client, command, *words):
        if command == "send":
            data = bytes(int(word, 16) for word in words[2:])
            self._hear(Frame(time.time(), int(words[0], 16), data))
        elif command == "echo":
            self.write("< echo >" if self.confirms else "< error unknown command >")
        elif command == "open" and words != ("can0",):
            client.send(b"< error could not open bus >")
        else:
            client.send(b"< ok >")
            if command == "rawmode":
                self._raw.add(client)
