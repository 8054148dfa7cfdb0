"""The daemon's tools for time, tasks, threads and signals."""

import asyncio
import gc
import signal
import sys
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
