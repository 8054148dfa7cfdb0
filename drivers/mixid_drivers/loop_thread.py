"""An asyncio event loop on a thread of its own, for callers that are not on it."""

import asyncio
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class BackgroundLoop(Protocol):
    """An event loop that runs between the calls."""

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        """Wait for the result. `work` must have a deadline of its own."""

    def call_soon(self, callback: Callable[[], object]) -> None:
        """Never blocks. Does nothing once the loop is closed."""

    def close(self) -> None:
        """Cancel what still runs."""


class LoopThread:
    """A BackgroundLoop in real time."""

    def __init__(self, name: str) -> None:
        self._loop = asyncio.SelectorEventLoop()
        self._is_closing = asyncio.Event()
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)
        self._thread.start()

    def run(self, work: Coroutine[Any, Any, T]) -> T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def call_soon(self, callback: Callable[[], object]) -> None:
        try:
            self._loop.call_soon_threadsafe(callback)
        except RuntimeError:
            return

    def close(self) -> None:
        self.call_soon(self._is_closing.set)
        self._thread.join(timeout=1)

    def _serve(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.run(self._is_closing.wait())
