"""Tells on standard error that kernels are being compiled, lest a first start seem hung."""

import contextlib
import functools
import sys
import time
from collections.abc import Iterator

from numba.core import event

NOTICE = "mixid: compiling, which only the first start needs"


class _Line(event.Listener):  # type: ignore[misc]
    """On a terminal it is redrawn for each function that numba begins. A log gets it once."""

    def __init__(self, kernel: str) -> None:
        self._kernel, self._drawn = kernel, ""

    def on_start(self, _: event.Event) -> None:
        began_s = _began_s()
        if sys.stderr.isatty():
            self._draw(f"{NOTICE}: {time.monotonic() - began_s:.0f} s, {self._kernel}")

    def on_end(self, _: event.Event) -> None:
        """The line stays until the kernel is whole."""

    def erase(self) -> None:
        if self._drawn:
            self._draw("")

    def _draw(self, text: str) -> None:
        print(f"\r{text:{len(self._drawn)}}\r", end="", file=sys.stderr, flush=True)
        self._drawn = text


@contextlib.contextmanager
def showing_progress(kernel: str) -> Iterator[None]:
    """Shows nothing for a kernel that comes from the cache."""
    line = _Line(kernel)
    try:
        with event.install_listener("numba:compile", line):
            yield
    finally:
        line.erase()


@functools.cache
def _began_s() -> float:
    if not sys.stderr.isatty():
        print(NOTICE, file=sys.stderr, flush=True)
    return time.monotonic()
