"""What the daemon needs of the process that it runs in."""

import asyncio
import gc
import signal
import sys

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)
SWITCH_INTERVAL_S = 0.0005
"""How long another thread may keep the control loop from the interpreter; Python's is 5 ms."""


def favour_control_loop() -> None:
    """Call once start-up is over. A full collection of numba's objects would take 100 ms."""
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
