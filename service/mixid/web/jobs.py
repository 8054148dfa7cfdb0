"""Slow work, kept off the event loop that serves Abort and the live view.

No request waits long for it either, since a browser has only six connections to a server.
"""

import asyncio
import secrets
import shutil
import tempfile
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, Generic, TypeVar

from mixid.daemon.side_process import side_process
from mixid_drivers.errors import InputError
from mixid_drivers.worker import Worker

PATIENCE_S = 1.5
_KEEP_S = 10.0
_MOST_READS = 16
_MOST_JOBS = 12
_AT_ONCE = 2
_NICENESS = 10
"""Far below the daemon, but not starved on a busy computer, since somebody is waiting."""

T = TypeVar("T")
Order = TypeVar("Order")


class Reader:
    """Short jobs on the disk, in one thread."""

    def __init__(self) -> None:
        self.changes = 0
        """Counts them."""
        self._worker = Worker("reader")
        self._late: dict[Hashable, asyncio.Future[Any]] = {}

    async def read(self, key: Hashable, job: Callable[[], T]) -> T | None:
        """None if it is not done in time. The next call with that key then takes it up."""
        if key not in self._late and self._worker.backlog >= _MOST_READS:
            return None
        future: asyncio.Future[T] = self._late.pop(key) if key in self._late else self.begin(job)
        await asyncio.wait([future], timeout=PATIENCE_S)
        if future.done():
            return future.result()
        self._late[key] = future
        future.add_done_callback(
            lambda _: future.get_loop().call_later(_KEEP_S, self._drop, future)
        )
        return None

    def begin(self, job: Callable[[], T]) -> asyncio.Future[T]:
        """For what nobody waits for."""
        return self._worker.submit(job)

    async def change(self, job: Callable[[], object]) -> None:
        """What was read before it is out of date."""
        self._late.clear()
        self.changes += 1
        await self._worker.submit(job)

    def _drop(self, future: asyncio.Future[Any]) -> None:
        future.exception()  # Nobody may have come back for it, and asyncio would log that.
        self._late = {key: each for key, each in self._late.items() if each is not future}


class Job(Generic[T]):
    """One piece of long work."""

    def __init__(self, title: str, root: Path) -> None:
        self.id = secrets.token_hex(8)
        self.title = title
        self.folder = root / self.id
        """For the files that it makes."""
        self.product: T | None = None
        self.error: str | None = None

    @property
    def is_over(self) -> bool:
        """It has its product, or has failed."""
        return bool(self.product or self.error)


class Jobs:
    """Long work, each piece in a process of low priority. The latest are kept."""

    def __init__(self) -> None:
        self._root = tempfile.TemporaryDirectory(prefix="mixid-web-", ignore_cleanup_errors=True)
        self._kept: dict[Hashable, tuple[Job[Any], asyncio.Task[None]]] = {}
        self._turns = asyncio.Semaphore(_AT_ONCE)

    def start(
        self,
        key: Hashable,
        title: str,
        work: Callable[[Order, Path], T],
        order: Order,
        again: bool = True,
    ) -> Job[T]:
        """The job that is kept under that key, or a new one. `work` is a module's function.

        With `again`, one that has failed is replaced.
        """
        if again and key in self._kept and self._kept[key][0].error:
            self.forget(key)
        if not (entry := self._kept.pop(key, None)):
            job = Job[T](title, Path(self._root.name))
            entry = job, asyncio.create_task(self._run(job, work, order))
        self._kept[key] = entry
        for old in list(self._kept)[:-_MOST_JOBS]:
            self.forget(old)
        return entry[0]

    def named(self, job_id: str) -> Job[Any]:
        """Raises InputError."""
        for key, (job, _) in self._kept.items():
            if job.id == job_id:
                self._kept[key] = self._kept.pop(key)
                return job
        raise InputError("This is no longer kept. Open the view again.")

    def forget(self, key: Hashable) -> None:
        """End a job, and delete its files."""
        if entry := self._kept.pop(key, None):
            entry[1].cancel()
            asyncio.get_running_loop().run_in_executor(None, shutil.rmtree, entry[0].folder, True)

    async def close(self) -> None:
        """End them all."""
        tasks = [task for _, task in self._kept.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._root.cleanup()

    async def _run(self, job: Job[T], work: Callable[[Order, Path], T], order: Order) -> None:
        async with self._turns, side_process(_do, (work, order, job.folder), _NICENESS) as answers:
            died = (None, "The process for this has failed. See the log of `mixid serve`.")
            job.product, job.error = await anext(answers, died)


def _do(
    task: tuple[Callable[[Order, Path], T], Order, Path],
) -> Iterator[tuple[T | None, str | None]]:
    """In the side process: the product, or why there is none."""
    work, order, folder = task
    try:
        folder.mkdir()
        yield work(order, folder), None
    except (InputError, OSError) as error:
        yield None, str(error)
