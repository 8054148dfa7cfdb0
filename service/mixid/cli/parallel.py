"""Works on several recordings on all cores, with a progress bar on a terminal."""

import contextlib
import functools
import gc
import importlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

from tqdm import tqdm

from mixid.cli.progress import progress
from mixid.cli.streams import prepare_streams
from mixid.results.profile import Profile
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.errors import InputError

Outcome = list[Result] | InputError
Item = TypeVar("Item")
Answer = TypeVar("Answer")

_MAX_SPAWNED = 8
"""Unlike forked workers, spawned ones share no memory: each loads numba and the kernels."""


def replay_all(
    paths: Sequence[str], settings: Settings, profile: Profile | None
) -> Iterator[Outcome]:
    """One outcome per recording, in the order given. A bad one does not stop the others."""
    job = functools.partial(_replay, settings=settings, profile=profile)
    return on_all_cores(job, paths, settings, "replaying", "-" not in paths, job)


def on_all_cores(
    job: Callable[[Item], Answer],
    items: Sequence[Item],
    settings: Settings,
    label: str,
    may_fork: bool = True,
    job_with_progress: Callable[[Item, Callable[[float], object]], Answer] | None = None,
) -> Iterator[Answer]:
    """The answers in the order of the items.

    With one process, `job_with_progress` stands in for `job`, and reports the share that is done.
    """
    workers = min(len(items), _cores())
    _load_pipeline(settings)
    with contextlib.ExitStack() as stack:
        show = stack.enter_context(progress(label, len(items), at_once=True))
        if workers > 1 and may_fork:
            context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
            pool = ProcessPoolExecutor(workers, context, _prepare_worker, (settings,))
            stack.callback(pool.shutdown, cancel_futures=True)
            answers = pool.map(job, items)
        elif job_with_progress:
            answers = (
                job_with_progress(item, functools.partial(_show, show, done))
                for done, item in enumerate(items)
            )
        else:
            answers = map(job, items)
        for done, answer in enumerate(answers, 1):
            show(done)
            with tqdm.external_write_mode():
                yield answer


def _show(show: Callable[[float], object], items_done: int, fraction_of_next: float) -> None:
    show(items_done + min(fraction_of_next, 1.0))


def _replay(
    path: str,
    on_progress: Callable[[float], object] | None = None,
    *,
    settings: Settings,
    profile: Profile | None,
) -> Outcome:
    from mixid.pipeline.replay import replay_with

    try:
        return replay_with(profile, path, settings, on_progress)
    except InputError as error:
        return error


def _load_pipeline(settings: Settings) -> None:
    """Load the pipeline and its kernels once: forked workers inherit them, and spawned ones
    find them in the cache.

    These objects are never freed, so the garbage collector is told to skip them.
    """
    gc.disable()
    try:
        from mixid.estimation.methods import load_kernels

        importlib.import_module("mixid.pipeline.replay")
        load_kernels(settings)
    finally:
        gc.freeze()
        gc.enable()


def _cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return min(os.cpu_count() or 1, _MAX_SPAWNED)


def _prepare_worker(settings: Settings) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    prepare_streams()
    _load_pipeline(settings)
