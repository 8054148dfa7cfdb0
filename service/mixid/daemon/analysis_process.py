"""Runs the analysis in a child process.

On a thread, its Python code would compete for the GIL with the control loop and with the thread
that reads the bus, which then falls behind on a full bus.
"""

import atexit
import contextlib
import gc
import multiprocessing
import os
import signal
from collections.abc import Sequence
from multiprocessing.connection import Connection

from mixid.daemon import analysis
from mixid.daemon.control import Cycle
from mixid.daemon.profiles import ProfileKeeper
from mixid.daemon.runtime import STOP_SIGNALS
from mixid.settings import Settings
from mixid_drivers.worker import Worker


class AnalysisProcess:
    """The child is forked, so it inherits the compiled kernels. It ends when its parent does."""

    def __init__(self, settings: Settings, profiles: ProfileKeeper) -> None:
        context = multiprocessing.get_context("fork")
        self._pipe, far_end = context.Pipe()
        arguments = (settings, profiles, far_end)
        self.process = context.Process(target=_serve, args=arguments, name="analysis")
        self.process.start()
        far_end.close()
        self._pipe_worker = Worker("analysis")
        # Else the interpreter's exit would wait for it, if `close` is never reached.
        atexit.register(self.process.kill)

    async def process_cycles(
        self, cycles: Sequence[Cycle], excluded: frozenset[str]
    ) -> list[analysis.Event]:
        """As `Analysis.process_cycles`. Raises RuntimeError if the process has died.

        No profile is learnt from the runs in `excluded`.
        """
        return await self._pipe_worker.submit(self._exchange, cycles, excluded)

    def close(self) -> None:
        """End the process, whatever it is doing."""
        self.process.kill()
        self.process.join()
        atexit.unregister(self.process.kill)
        self._pipe_worker.close()

    def _exchange(self, cycles: Sequence[Cycle], excluded: frozenset[str]) -> list[analysis.Event]:
        try:
            self._pipe.send(excluded)
            # One by one: pickling holds the GIL, and a long hold would delay the control loop.
            for cycle in cycles:
                self._pipe.send(cycle)
            self._pipe.send(None)
            events: list[analysis.Event] = self._pipe.recv()
        except (EOFError, OSError):
            raise RuntimeError("the estimator's process has died") from None
        return events


def _serve(settings: Settings, profiles: ProfileKeeper, pipe: Connection) -> None:
    # A parent that is told to stop still needs this process to finish its last run.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    # Close the inherited files, locks and sockets, so that they end with the parent. Freezing
    # keeps the collector from finalising the parent's objects, which would close them again.
    gc.freeze()
    os.closerange(3, pipe.fileno())
    os.closerange(pipe.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
    process_cycles = analysis.for_bench(settings, profiles).process_cycles
    with contextlib.suppress(EOFError, OSError):
        while True:
            profiles.exclude(pipe.recv())
            pipe.send(process_cycles(list(iter(pipe.recv, None))))
