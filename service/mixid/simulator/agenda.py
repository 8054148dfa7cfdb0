"""A bench's own time: the tasks that are due, and the frames that are on their way."""

import bisect
import heapq
import itertools
import math
from collections.abc import Callable
from operator import attrgetter

from mixid_drivers.can.frame import Frame

Task = Callable[[float], float]
"""A job: it does its work at the given time, and returns when it is due again, or infinity."""

_frame_time = attrgetter("time_s")


class Agenda:
    """The base of a bench. At least one of its tasks must go on for ever."""

    def __init__(self, channel: str, start_s: float = 0.0) -> None:
        self._channel = channel
        # Internal time starts at 0, since seconds since 1970 would lose precision in a float.
        self._start_s = start_s
        self._start_us = round(start_s * 1e6)
        self._elapsed_s = 0.0
        self._agenda: list[tuple[float, int, Task]] = []
        """A heap. Tasks that are due together go by their rank."""
        self._ranks = itertools.count(-1, -1)
        self._on_the_way: list[Frame] = []

    @property
    def time_s(self) -> float:
        """The bench's present time."""
        return self._start_s + self._elapsed_s

    @property
    def elapsed_s(self) -> float:
        """The time since the start, which is what tasks go by."""
        return self._elapsed_s

    def schedule(self, after_s: float, task: Task) -> None:
        """Run a task that much later."""
        heapq.heappush(self._agenda, (self._elapsed_s + after_s, next(self._ranks), task))

    def advance(self, until_s: float) -> list[Frame]:
        """Run until then, and return the frames that arrived meanwhile, in order."""
        self._run(until_s - self._start_s)
        sent = sorted(self._on_the_way, key=_frame_time)
        arrived = bisect.bisect_right(sent, until_s, key=_frame_time)
        self._on_the_way = sent[arrived:]
        return sent[:arrived]

    def _run(self, until_s: float) -> None:
        agenda = self._agenda
        while agenda[0][0] <= until_s:
            self._elapsed_s, rank, task = heapq.heappop(agenda)
            if (due_s := task(self._elapsed_s)) < math.inf:
                heapq.heappush(agenda, (due_s, rank, task))
        self._elapsed_s = max(self._elapsed_s, until_s)

    def _deliver(self, arrival_s: float, can_id: int, data: bytes) -> None:
        time_s = (self._start_us + int(arrival_s * 1e6) + 1) / 1e6
        self._on_the_way.append(Frame(time_s, can_id, data, channel=self._channel))
