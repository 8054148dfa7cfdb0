"""The analyst in a child process.

On a thread, its Python code would compete for the interpreter with the reader of the bus, which
then falls behind on a full bus, and with the control loop.
"""

import atexit
import contextlib
import gc
import multiprocessing
import os
import signal
from collections.abc import Sequence
from multiprocessing.connection import Connection

from mixid.daemon import analyst
from mixid.daemon.coordinator import Cycle
from mixid.daemon.process import STOP_SIGNALS
from mixid.daemon.worker import Worker
from mixid.settings import Settings
from mixid_drivers.frame import Frame


class AnalystProcess:
    """Forked, so it starts with warm kernels. It ends when its parent does."""

    def __init__(self, settings: Settings) -> None:
        context = multiprocessing.get_context("fork")
        self._pipe, far_end = context.Pipe()
        self.process = context.Process(target=_serve, args=(settings, far_end), name="analyst")
        self.process.start()
        far_end.close()
        self._courier = Worker("analyst")
        # Else the interpreter's exit would wait for it, if `close` is never reached.
        atexit.register(self.process.kill)

    async def digest(self, cycles: Sequence[Cycle]) -> list[analyst.Event]:
        """As `Analyst.digest`. Raises RuntimeError if the process has died."""
        return await self._courier.submit(self._exchange, cycles)

    def close(self) -> None:
        """End the process, whatever it is doing."""
        self.process.kill()
        self.process.join()
        atexit.unregister(self.process.kill)
        self._courier.close()

    def _exchange(self, cycles: Sequence[Cycle]) -> list[analyst.Event]:
        try:
            # One by one, as pickling keeps the interpreter; plain tuples pickle much faster.
            for cycle in cycles:
                self._pipe.send((cycle._replace(frames=[]), list(map(tuple, cycle.frames))))
            self._pipe.send(None)
            events: list[analyst.Event] = self._pipe.recv()
        except (EOFError, OSError):
            raise RuntimeError("the estimator's process has died") from None
        return events


def _serve(settings: Settings, pipe: Connection) -> None:
    # The parent needs us to finish a run after it has been told to stop.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    # Its files, locks and sockets must end with it, and its garbage is not ours to close.
    gc.freeze()
    os.closerange(3, pipe.fileno())
    os.closerange(pipe.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
    digest = analyst.for_bench(settings).digest
    with contextlib.suppress(EOFError, OSError):
        while True:
            cycles = [
                cycle._replace(frames=list(map(Frame._make, frames)))
                for cycle, frames in iter(pipe.recv, None)
            ]
            pipe.send(digest(cycles))
