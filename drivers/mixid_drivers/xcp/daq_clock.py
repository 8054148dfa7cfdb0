"""Turns a slave's wrapping stamps into a count that is common to all DAQ lists."""

import math
from typing import Generic, NamedTuple, TypeVar

from mixid_drivers.xcp.daq_layout import Timestamp

MIN_WRAP_S = 0.06
"""Stamps that wrap faster are of no use, as a packet's delay may vary by as much."""

_HOLD_S = 0.1
_BATCH_S = 0.002
"""Packets that arrive closer together are of one batch."""
_SETTLING_S = 0.25
_MAX_DRIFT = 0.02
_MAX_DRIFT_STEP_S = 0.002

T = TypeVar("T")


def wrap_s(timestamp: Timestamp) -> float:
    """The time after which the stamps repeat."""
    return (1 << 8 * timestamp.size) * timestamp.tick_s


class Tally:
    """One list's stamps, added up step by step.

    The Unwrapper counts wraps by the arrivals, so it would make a wrong clock look right on
    average. Here its count is taken only across a pause in which a wrap may have passed unseen.
    """

    def __init__(self, timestamp: Timestamp) -> None:
        self._tick_s = timestamp.tick_s
        self._wrap = 1 << 8 * timestamp.size
        self._last: tuple[int, float] | None = None
        self._total = 0
        self._usual_pause = self._wrap / 2

    def add(self, ticks: int, arrived_s: float) -> float | None:
        """From the Unwrapper's ticks. None while the events are too rare to show the wraps."""
        (last, last_arrived_s), self._last = self._last or (ticks, arrived_s), (ticks, arrived_s)
        step, wrap = ticks - last, self._wrap
        pause = (arrived_s - last_arrived_s) / self._tick_s
        self._usual_pause += (min(pause, 2 * wrap) - self._usual_pause) / 4
        if pause < 1.25 * wrap and abs(step - pause) > wrap / 8:
            step = (step + wrap // 8) % wrap - wrap // 8  # a packet may have been overtaken
        self._total += step
        return self._total * self._tick_s if self._usual_pause < wrap / 2 else None


class _Held(NamedTuple):
    list_index: int
    by_arrival: int
    arrived_s: float


class Unwrapper(Generic[T]):
    """Counts the wraps in two ways: by a list's previous stamp, and by the time of arrival.

    They disagree after a pause of over a wrap, which is either a gap in the events or a delay of
    their packets. Samples are then held until the delay is made up or has lasted too long to be
    one. The newest is taken as prompt, and the others are counted back from it.
    """

    def __init__(self, timestamp: Timestamp) -> None:
        self._tick_s = timestamp.tick_s
        self._wrap = 1 << 8 * timestamp.size
        self._offset_s = math.inf
        """The arrival less the slave's time, for the promptest packets."""
        self._began_s = self._arrived_s = 0.0
        self._last: dict[int, int] = {}
        self._held: list[tuple[_Held, T]] = []

    def add(self, list_index: int, stamp: int, arrived_s: float, item: T) -> list[tuple[int, T]]:
        """The items whose time is now known, each with its ticks."""
        if not self._last:
            self._began_s = self._arrived_s = arrived_s
            self._offset_s = arrived_s - stamp * self._tick_s
        released = self._release() if self._has_held_enough(arrived_s) else []
        latest = round((arrived_s - self._offset_s) / self._tick_s) + self._wrap * 3 // 16
        ticks = latest - (latest - stamp) % self._wrap
        last = self._last.get(list_index, ticks)
        by_order = last + (stamp - last) % self._wrap
        if ticks < by_order:
            # Either the packet was overtaken, or it is prompter than any before it.
            is_settling = arrived_s - self._began_s < _SETTLING_S
            is_near = by_order - latest < self._wrap // 4
            if not (is_near or (is_settling and (by_order - last) * self._tick_s < _SETTLING_S)):
                return [*released, (ticks, item)]
            ticks = by_order
        self._last[list_index] = by_order
        if ticks == by_order and not self._held:
            self._follow(ticks, arrived_s)
            return [*released, (ticks, item)]
        self._held.append((_Held(list_index, ticks, arrived_s), item))
        return released + self._release() if ticks == by_order else released

    def _has_held_enough(self, now_s: float) -> bool:
        """Holding ends between two batches, since only the end of a batch is prompt."""
        if not self._held:
            return False
        held_s, quiet_s = (now_s - self._held[it][0].arrived_s for it in (0, -1))
        return held_s >= _HOLD_S and (quiet_s >= _BATCH_S or held_s >= 2 * _HOLD_S)

    def _release(self) -> list[tuple[int, T]]:
        released: list[tuple[int, T]] = []
        following: dict[int, int] = {}
        bound = self._held[-1][0].by_arrival
        for held, item in reversed(self._held):
            latest = min(held.by_arrival, bound, following.get(held.list_index, bound))
            ticks = latest - (latest - held.by_arrival) % self._wrap
            if held.list_index not in following:
                self._last[held.list_index] = ticks
            following[held.list_index] = ticks
            released.append((ticks, item))
            # Another list's sample may be newer than one sent after it, by up to a batch. In a
            # backlog that is assumed to be little, so that slow lists can lean on fast ones.
            is_backlog = ticks < held.by_arrival
            bound = ticks + (self._wrap // 4 if is_backlog else self._wrap * 13 // 16)
        for (held, _), (ticks, _) in zip(self._held, reversed(released), strict=True):
            self._follow(ticks, held.arrived_s)
        self._held.clear()
        return released[::-1]

    def _follow(self, ticks: int, arrived_s: float) -> None:
        drift_s = min(_MAX_DRIFT * (arrived_s - self._arrived_s), _MAX_DRIFT_STEP_S)
        self._offset_s = min(self._offset_s + drift_s, arrived_s - ticks * self._tick_s)
        self._arrived_s = arrived_s
