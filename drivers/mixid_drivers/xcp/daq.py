"""Assembles DAQ packets into samples. It has no I/O and no clock."""

import math
from collections import OrderedDict, deque
from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

from mixid_drivers.xcp.daq_clock import MIN_WRAP_S, Tally, Unwrapper, wrap_s
from mixid_drivers.xcp.daq_layout import DaqList, Entry, Format, OdtPlan, Timestamp

__all__ = ["DaqDecoder", "DaqList", "Entry", "RunningList", "Sample", "Timestamp"]

MAX_QUEUED_SAMPLES = 50_000

_OVERLOAD = 0x80
_REMEMBERED_PACKETS = 512


class Sample(NamedTuple):
    """One list's values at one event."""

    list_index: int
    time_s: float
    """By the ECU's clock, unwrapped. Without usable stamps it is the arrival."""
    arrived_s: float
    data: bytes
    """The entries' bytes, joined in the order in which they were given."""
    tally_s: float | None = None
    """Its list's Tally, by which the rate of the ECU's clock can be judged, if it has one."""


class RunningList(NamedTuple):
    """A list's layout, with the number and the first packet identifier that the slave gave it."""

    layout: OdtPlan
    number: int
    first_pid: int = 0


class _Assembly:
    """The sample that one list is receiving."""

    def __init__(self, index: int, layout: OdtPlan) -> None:
        self.index = index
        self.layout = layout
        self.parts: list[bytes] = []
        self.first_packet = self.previous_packet = b""
        self.previous_odt = 0
        self.is_broken = True
        """Whether the present event's sample was counted as lost, or began before we listened."""
        self.arrivals_s: deque[float] = deque(maxlen=9)
        """Of the latest first ODTs."""
        self.time_s = -math.inf
        self._recent: OrderedDict[bytes, float] = OrderedDict()

    def was_received(self, stamped: bytes, arrived_s: float, within_s: float) -> bool:
        """Whether a stamped packet equals a recent one. If not, it is remembered."""
        if arrived_s - self._recent.get(stamped, -math.inf) < within_s:
            return True
        self._recent[stamped] = arrived_s
        if len(self._recent) > _REMEMBERED_PACKETS:
            self._recent.popitem(last=False)
        return False

    def period_s(self) -> float | None:
        """The time between events, if they arrive evenly and not in batches."""
        steps_s = sorted(later - earlier for earlier, later in pairwise(self.arrivals_s))
        is_even = len(steps_s) > 1 and steps_s[0] > 0.4 * steps_s[len(steps_s) // 2]
        return steps_s[0] if is_even else None

    def is_overdue(self, arrived_s: float) -> bool:
        """Whether a packet comes about when the next event's are due."""
        period_s = self.period_s()
        return period_s is not None and arrived_s - self.arrivals_s[-1] > 0.8 * period_s


class DaqDecoder:
    """Is fed on the loop's thread. `take` may be called from one other."""

    def __init__(self, lists: Sequence[RunningList], form: Format) -> None:
        self.lost = 0
        """Samples that were incomplete, overloaded or out of order, or overflowed the queue."""
        self._form = form
        self._order: Literal["big", "little"] = "big" if form.big_endian else "little"
        self._clock: Unwrapper[tuple[_Assembly, float, bytes]] | None = None
        self._tick_s = form.timestamp.tick_s if form.timestamp else 0.0
        self._wrap_s = wrap_s(form.timestamp) if form.timestamp else 0.0
        self._tallies: list[Tally] = []
        if form.timestamp and self._wrap_s >= MIN_WRAP_S:
            self._clock = Unwrapper(form.timestamp)
            self._tallies = [Tally(form.timestamp) for _ in lists]
        self.has_timestamps = self._clock is not None
        """False also if the stamps wrap too fast to be of use."""
        self._queue: deque[Sample] = deque()
        self._id_size = form.identification.size
        self._assemblies = [_Assembly(index, it.layout) for index, it in enumerate(lists)]
        self._odts: dict[bytes, tuple[_Assembly, int, int, int]] = {}
        for assembly, (layout, number, first_pid) in zip(self._assemblies, lists, strict=True):
            for odt, entries in enumerate(layout.odts):
                start = form.header_size(odt)
                end = start + sum(it.size for it in entries)
                self._odts[form.identifier(number, first_pid, odt)] = assembly, odt, start, end

    def take(self) -> list[Sample]:
        """The samples since the last call. Those of each list are in order of time."""
        return [self._queue.popleft() for _ in range(len(self._queue))]

    def feed(self, packet: bytes, arrived_s: float, sees_loss: bool = False) -> None:
        """Take a DAQ packet. `sees_loss` promises a `note_gap` for any that went missing."""
        key = self._form.identifier_of(packet)
        overloaded = self._form.overload_in_pid and packet[0] & _OVERLOAD
        if overloaded:
            key = bytes([key[0] ^ _OVERLOAD]) + key[1:]
        if (found := self._odts.get(key)) is None:
            return
        it, odt, start, end = found
        if packet == it.previous_packet and self._is_repeat(it, arrived_s, sees_loss):
            return
        if odt <= it.previous_odt:
            if it.parts:
                self._break(it)
            it.is_broken = False
        it.previous_packet, it.previous_odt = packet, odt
        if odt == 0:
            it.first_packet = packet
            it.arrivals_s.append(arrived_s)
        if overloaded or len(packet) < end or odt != len(it.parts):
            self._break(it)
        elif odt and not sees_loss and it.is_overdue(arrived_s):
            self._break(it)  # it belongs to a later event, whose first ODTs were lost
        else:
            it.parts.append(packet[start:end])
            if len(it.parts) == len(it.layout.odts):
                self._finish(it)

    def note_gap(self) -> None:
        """Packets went missing, so the next ODTs may belong to other events than the last."""
        for it in self._assemblies:
            if it.parts:
                self._break(it)

    def note_overload(self) -> None:
        """The slave says that it has left out at least one sample."""
        lost = self.lost
        self.note_gap()
        self.lost = max(self.lost, lost + 1)

    def _is_repeat(self, it: _Assembly, arrived_s: float, sees_loss: bool) -> bool:
        """Whether a packet that equals its list's previous one is a copy of it."""
        if sees_loss:
            return False
        period_s = it.period_s()
        if period_s is None:
            return len(it.layout.odts) > 1
        if len(it.layout.odts) > 1:
            return not it.is_overdue(arrived_s)
        return self._clock is None and arrived_s - it.arrivals_s[-1] < 0.25 * period_s

    def _break(self, it: _Assembly) -> None:
        self.lost += not it.is_broken
        it.is_broken = True
        it.parts = []

    def _finish(self, it: _Assembly) -> None:
        joined, it.parts = b"".join(it.parts), []
        data = b"".join([joined[part] for part in it.layout.slices])
        arrived_s, first = it.arrivals_s[-1], it.first_packet
        if self._clock is None:
            self._put(Sample(it.index, arrived_s, arrived_s, data))
            return
        if it.was_received(first, arrived_s, self._wrap_s / 2):
            return
        stamp = int.from_bytes(first[self._id_size : self._form.header_size(0)], self._order)
        for ticks, item in self._clock.add(it.index, stamp, arrived_s, (it, arrived_s, data)):
            self._put_stamped(ticks, *item)

    def _put_stamped(self, ticks: int, it: _Assembly, arrived_s: float, data: bytes) -> None:
        time_s, tally_s = ticks * self._tick_s, self._tallies[it.index].add(ticks, arrived_s)
        if time_s < it.time_s:
            self.lost += 1
        else:
            it.time_s = time_s
            self._put(Sample(it.index, time_s, arrived_s, data, tally_s))

    def _put(self, sample: Sample) -> None:
        if len(self._queue) < MAX_QUEUED_SAMPLES:
            self._queue.append(sample)
        else:
            self.lost += 1
