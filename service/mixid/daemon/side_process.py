"""Does a long job in a process of its own, at a low priority.

So neither the control loop nor the analysis of a run waits for it. The process is started and not
forked, since the daemon has threads by then.
"""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Iterable
from logging.handlers import QueueHandler
from typing import IO, Any, TypeVar, cast

from mixid_drivers.worker import Worker

LOWEST_PRIORITY = 19
_MAIN = f"from {__name__} import serve; serve()"

Job = TypeVar("Job")
Answer = TypeVar("Answer")
log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def side_process(
    work: Callable[[Job], Iterable[Answer]], job: Job, niceness: int = LOWEST_PRIORITY
) -> AsyncIterator[AsyncIterator[Answer]]:
    """What a module's function yields, unless the process dies first. It ends with the block."""
    worker, started = Worker("side process"), list[subprocess.Popen[bytes]]()

    def start() -> None:
        # In a session of its own, Ctrl-C does not reach it.
        command, pipe = [sys.executable, "-P", "-c", _MAIN], subprocess.PIPE
        started.append(subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True))
        with contextlib.suppress(OSError, AttributeError):  # Windows has no such call
            os.setpriority(os.PRIO_PROCESS, started[0].pid, niceness)
        with cast(IO[bytes], started[0].stdin) as orders:
            pickle.dump((work, job), orders)

    def end() -> None:
        for process in started:
            with process:
                process.kill()

    async def answers() -> AsyncIterator[Answer]:
        with contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
            await worker.submit(start)
            while True:
                answer = await worker.submit(pickle.load, cast(IO[bytes], started[0].stdout))
                if isinstance(answer, logging.LogRecord):
                    log.handle(answer)
                else:
                    yield answer

    try:
        yield answers()
    finally:
        for process in started:
            process.kill()  # which ends the worker's wait for it
        worker.submit(end)
        worker.close()


class _Answers:
    """The way back to the daemon, which a log handler takes for a queue."""

    def __init__(self) -> None:
        self._pipe = os.fdopen(os.dup(1), "wb")
        os.dup2(2, 1)  # whatever a library prints

    def put_nowait(self, answer: object) -> None:
        try:
            self._pipe.write(pickle.dumps(answer))
            self._pipe.flush()
        except OSError:  # The daemon has died, and its next start begins again.
            os._exit(1)


def serve() -> None:
    """The process's own side."""
    answers = _Answers()
    logging.getLogger().addHandler(QueueHandler(cast(Any, answers)))
    work, job = pickle.load(sys.stdin.buffer)
    for answer in work(job):
        answers.put_nowait(answer)
