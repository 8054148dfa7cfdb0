"""Releases the ECU outside the control loop, when that loop is dead."""

import time

from mixid.daemon.coordinator import CYCLE_S, Bus
from mixid.mapping.bus_map import BusMap
from mixid.procedure.guard import Guard
from mixid.settings import Settings
from mixid.signals import RELEASE

REPEATS = 3
"""The ECU ignores a frame that happens to repeat the dead sender's alive count."""


def send_release(settings: Settings, bus_map: BusMap, bus: Bus) -> None:
    """Blocks for a few cycles. Raises BusError."""
    guard = Guard(settings, bus_map.encode, bus_map.is_command)
    for _ in range(REPEATS):
        for frame in guard.frames(RELEASE, time.monotonic()):
            bus.send(frame)
        time.sleep(CYCLE_S)
