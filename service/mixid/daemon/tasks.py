"""Small tools for the daemon's tasks."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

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
