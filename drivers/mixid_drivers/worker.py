"""A thread for what may block, such as the disk."""

import asyncio
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, ParamSpec, TypeVar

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
        return asyncio.wrap_future(self.start(partial(job, *args, **kwargs)))

    def start(self, job: Callable[[], T]) -> Future[T]:
        """The same with no event loop, for a job that may outlast one."""
        if self._thread.ident is None:  # only now, so that the daemon forks with no threads
            self._thread.start()
        future: Future[T] = Future()
        self._jobs.put((job, future))
        return future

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
