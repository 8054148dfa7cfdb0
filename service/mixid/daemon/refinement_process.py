"""Runs a campaign's refinement in a process of its own, at the lowest priority.

So neither the control loop nor the analysis of a new run waits for it. The process is started and
not forked, since the daemon has threads by then.
"""

import contextlib
import logging
import os
import pickle
import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from logging.handlers import QueueHandler
from typing import IO, Any, NamedTuple, cast

from pydantic import ValidationError

from mixid.campaign.machine import Verdict, verdicts_of
from mixid.daemon.refinement import Refined, refinements
from mixid.remote.messages import RESULT_TOPICS
from mixid.results.folders import state_folder
from mixid.results.profile import Profile
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.store import stored_payloads
from mixid_drivers.worker import Worker

_LOWEST_PRIORITY = 19
_MAIN = f"from {__name__} import serve; serve()"

log = logging.getLogger(__name__)


class Job(NamedTuple):
    """A campaign that has ended, and whose results are all stored."""

    campaign_id: str
    settings: Settings
    configured: Profile | None


@contextlib.asynccontextmanager
async def refining(job: Job) -> AsyncIterator[AsyncIterator[Refined | list[Verdict]]]:
    """Each run's new results, and last the campaign's verdicts, unless the process dies first."""
    worker, started = Worker("refinement"), list[subprocess.Popen[bytes]]()

    def start() -> None:
        # In a session of its own, Ctrl-C does not reach it.
        command, pipe = [sys.executable, "-P", "-c", _MAIN], subprocess.PIPE
        started.append(subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True))
        with contextlib.suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, started[0].pid, _LOWEST_PRIORITY)
        with cast(IO[bytes], started[0].stdin) as orders:
            pickle.dump(job, orders)

    def end() -> None:
        for process in started:
            with process:
                process.kill()

    async def answers() -> AsyncIterator[Refined | list[Verdict]]:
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
    job: Job = pickle.load(sys.stdin.buffer)
    results, recordings = list(_stored(job)), state_folder(job.settings) / "recordings"
    for refined in refinements(tuple(results), job.settings, job.configured, recordings):
        answers.put_nowait(refined)
        results += refined.results
    answers.put_nowait(verdicts_of(results))


def _stored(job: Job) -> Iterator[Result]:
    for payload in stored_payloads(state_folder(job.settings), RESULT_TOPICS):
        with contextlib.suppress(ValidationError):
            if (result := Result.model_validate_json(payload)).command_id == job.campaign_id:
                yield result
