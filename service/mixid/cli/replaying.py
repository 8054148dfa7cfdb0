"""Replays several recordings on all cores, with a progress bar on a terminal."""

import contextlib
import functools
import gc
import importlib
import multiprocessing
import os
import shutil
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, get_args

from mixid.results.result import Result
from mixid.settings import Settings
from mixid.settings.engine import Method
from mixid_drivers.errors import InputError

Outcome = list[Result] | InputError


def with_method(settings: Settings, method: str | None) -> Settings:
    """The settings with the estimator that a flag names."""
    if method is None:
        return settings
    if method not in get_args(Method):
        raise InputError(f"unknown method {method!r}; choose {', '.join(get_args(Method))}")
    estimator = settings.estimator.model_copy(update={"method": method})
    return settings.model_copy(update={"estimator": estimator})


def replay_all(paths: Sequence[str], settings: Settings) -> Iterator[Outcome]:
    """One outcome per recording, in the order given. A bad one does not stop the others."""
    workers = min(len(paths), _cores())
    _load_pipeline(settings)
    with contextlib.ExitStack() as stack:
        if workers > 1 and "-" not in paths:
            pool = ProcessPoolExecutor(
                workers, multiprocessing.get_context("fork"), _ignore_interrupt
            )
            stack.callback(pool.shutdown, cancel_futures=True)
            outcomes = pool.map(functools.partial(_replay, settings=settings), paths)
            bar = _Bar(len(paths))
        else:
            bar = _Bar(len(paths))
            outcomes = (_replay(path, settings, bar.show) for path in paths)
        stack.callback(bar.close)
        for outcome in outcomes:
            with bar.hidden():
                yield outcome


def _replay(
    path: str, settings: Settings, on_progress: Callable[[float], object] | None = None
) -> Outcome:
    from mixid.pipeline.replay import replay

    try:
        return replay(path, settings, on_progress)
    except InputError as error:
        return error


def _load_pipeline(settings: Settings) -> None:
    """Once, for the workers to inherit. What it loads lives on, so the collector can skip it."""
    gc.disable()
    try:
        from mixid.estimation.methods import load_kernels

        importlib.import_module("mixid.pipeline.replay")
        load_kernels(settings)
    finally:
        gc.freeze()
        gc.enable()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1


def _ignore_interrupt() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class _Bar:
    """Counts recordings. Draws nothing unless standard error is a terminal."""

    def __init__(self, recordings: int) -> None:
        self._done = 0
        self._bar: Any = None
        if sys.stderr.isatty():
            from tqdm import tqdm

            layout = "replaying {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
            columns, lines = shutil.get_terminal_size()  # a serial console reports no size
            self._bar = tqdm(
                total=recordings, bar_format=layout, leave=False, ncols=columns - 1, nrows=lines
            )

    def show(self, fraction: float) -> None:
        if self._bar is not None:
            self._bar.update(self._done + min(fraction, 1.0) - self._bar.n)

    @contextlib.contextmanager
    def hidden(self) -> Iterator[None]:
        """Make way for the output of a finished recording."""
        self._done += 1
        self.show(0.0)
        with self._bar.external_write_mode() if self._bar is not None else contextlib.nullcontext():
            yield

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
