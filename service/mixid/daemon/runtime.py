"""The daemon's tools for time, tasks, threads and signals."""

import asyncio
import gc
import queue
import signal
import sys
import threading
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from functools import partial
from typing import Any, ParamSpec, TypeVar

_POLL_S = 0.01


def now() -> float:
    """The event loop's time, so that a loop with a faster clock runs the whole daemon faster."""
    return asyncio.get_running_loop().time()


async def until(condition: Callable[[], bool], timeout_s: float) -> None:
    """Wait until the condition holds, or the time is up."""
    deadline_s = now() + timeout_s
    while not condition() and now() < deadline_s:  # noqa: ASYNC110
        await asyncio.sleep(_POLL_S)


async def race(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run jobs until one ends or fails, then cancel the others in the order given.

    A TaskGroup cancels in any order, and loses a cancellation that coincides with a failure.
    """
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()


P = ParamSpec("P")
T = TypeVar("T")


class Worker:
    """A thread that does jobs in order. Unlike in an executor, a hung job cannot block the exit."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name=name, daemon=True)

    @property
    def backlog(self) -> int:
        """Jobs not yet begun. Whoever submits without waiting must keep this bounded."""
        return self._jobs.qsize()

    def submit(self, job: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> asyncio.Future[T]:
        """Queue a job. Cancelling the future skips a job that has not begun."""
        if self._thread.ident is None:  # only now, so that the daemon forks with no threads
            self._thread.start()
        future: Future[T] = Future()
        self._jobs.put((partial(job, *args, **kwargs), future))
        return asyncio.wrap_future(future)

    def close(self) -> None:
        """End the thread after the jobs that are queued."""
        self._jobs.put(None)

    def _work(self) -> None:
        while entry := self._jobs.get():
            job, future = entry
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except Exception as error:
                    future.set_exception(error)


STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
SWITCH_INTERVAL_S = 0.0005
"""How long another thread may hold the GIL while the control loop waits. The default is 5 ms."""


def favour_control_loop() -> None:
    """Shorten the pauses that Python imposes on the control loop. Call it after start-up.

    Freezing hides numba's many objects from the collector, whose full pass would take 100 ms.
    """
    sys.setswitchinterval(SWITCH_INTERVAL_S)
    gc.collect()
    gc.freeze()


def stop_on_signals() -> asyncio.Event:
    """An event that is set when the process is told to end, or loses its terminal."""
    stop = asyncio.Event()
    for number in STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
