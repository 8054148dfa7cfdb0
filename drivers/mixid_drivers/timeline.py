"""Puts rows in order of time, and tells disorder, damaged timestamps and clock jumps apart.

No timestamp is ever changed. A row whose time does not fit is judged by the rows after it:
if they follow it, the clock jumped or the bus paused; if they do not, its timestamp is damaged.
"""

from typing import NamedTuple

import numpy as np

from mixid_drivers.can.batch import Ints
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.damage import Damage
from mixid_drivers.jit import kernel, subkernel
from mixid_drivers.rows import Rows, join

# How far a row may lie behind others and still be sorted in. Beyond that, its timestamp is damaged
# or the clock has jumped.
_OWN_DISORDER_US = 20_000  # behind its own stream
_ANY_DISORDER_US = US_PER_S  # behind any other: loggers write channels in blocks
_LONG_GAP_US = US_PER_S
_LOOKAHEAD_ROWS = 64
_NEVER_US = -(1 << 62)

_USABLE, _AFTER_GAP, _DAMAGED, _LATE, _JUMP, _UNDECIDED = range(6)
# The entries of the clock: the newest time seen, the time up to which rows are released, and how
# long rows are held back at present.
_NEWEST_US, _WATERMARK_US, _HOLD_US = range(3)

DAMAGED_TIMES = "damaged timestamps skipped"
CLOCK_JUMPS = "places where the clock goes back"
LONG_GAPS = f"gaps of over {_LONG_GAP_US // US_PER_S} s"
LATE_FRAMES = "frames skipped as they came too late"
_DAMAGE_NAMES = {_AFTER_GAP: LONG_GAPS, _DAMAGED: DAMAGED_TIMES, _LATE: LATE_FRAMES}


class Buffering(NamedTuple):
    """How long rows are held back, so that late ones can be sorted in."""

    hold_us: int
    """The wait for rows that come late. It grows with the disorder seen, up to `max_hold_us`."""
    max_hold_us: int
    leap_us: int
    """A row further ahead of the newest than this is held until a later row confirms its time."""


RECORDED = Buffering(_ANY_DISORDER_US, _ANY_DISORDER_US, _OWN_DISORDER_US)
# A running engine's faults must be seen at once, so an orderly bus is not held back at all.
LIVE = Buffering(0, 25_000, _LONG_GAP_US)


class Stretch(NamedTuple):
    """Rows in order of time."""

    rows: Rows
    end_us: int
    """No row here is later, and none of a later stretch is earlier, unless the clock jumps."""
    clock_jumped: bool


class Timeline:
    """Sorts rows as they arrive. The outcome does not depend on where a batch of rows ends."""

    def __init__(self, streams: int, buffering: Buffering, damage: Damage) -> None:
        self._buffering = buffering
        self._damage = damage
        self._last_us = np.full(streams, _NEVER_US)
        self._clock = np.array([_NEVER_US, _NEVER_US, buffering.hold_us])
        self._undecided: list[Rows] = []
        self._held: list[Rows] = []
        self._jumped = False

    def push(self, rows: Rows) -> list[Stretch]:
        """Add rows, and return those whose order is now certain."""
        return self._advance(join([*self._undecided, rows]), final=False)

    def finish(self) -> list[Stretch]:
        """Return the rows still held back, at the end of a recording."""
        return self._advance(self._undecided[0], final=True) if self._undecided else []

    def _advance(self, rows: Rows, final: bool) -> list[Stretch]:
        stretches = []
        _, max_hold_us, leap_us = self._buffering
        while True:
            statuses, jump = _classify(
                rows.time_us, rows.stream, self._last_us, self._clock, max_hold_us, leap_us, final
            )
            self._held.append(self._usable(rows.take(slice(len(statuses))), statuses))
            rows = rows.take(slice(len(statuses), None))
            stretches += self._release(self._clock[_NEWEST_US if jump or final else _WATERMARK_US])
            if not jump:
                self._undecided = [rows]
                return stretches
            self._damage.count(CLOCK_JUMPS, int(rows.position[0]))
            self._last_us[:] = self._clock[:_HOLD_US] = _NEVER_US
            self._jumped = True

    def _usable(self, rows: Rows, statuses: Ints) -> Rows:
        if not statuses.any():
            return rows
        for status, what in _DAMAGE_NAMES.items():
            if len(positions := rows.position[statuses == status]):
                self._damage.count(what, int(positions[0]), len(positions))
        return rows.take(np.flatnonzero(statuses <= _AFTER_GAP))

    def _release(self, end_us: int) -> list[Stretch]:
        rows = join(self._held)
        if (rows.time_us[1:] < rows.time_us[:-1]).any():
            rows = rows.take(np.argsort(rows.time_us, kind="stable"))
        count = int(rows.time_us.searchsorted(end_us, "right"))
        self._held = [rows.take(slice(count, None))]
        if not count:
            return []
        jumped, self._jumped = self._jumped, False
        return [Stretch(rows.take(slice(count)), int(end_us), jumped)]


@subkernel
def _is_behind(time_us: int, own_last_us: int, newest_us: int) -> bool:
    return time_us < own_last_us - _OWN_DISORDER_US or time_us < newest_us - _ANY_DISORDER_US


@subkernel
def _classify_behind(i: int, time_us: Ints, stream: Ints, last_us: Ints, newest_us: int) -> int:
    """Classify a row far behind the others: a clock jump if a later row went back too."""
    for j in range(i + 1, len(time_us)):
        together = abs(time_us[j] - time_us[i]) < _ANY_DISORDER_US or (
            stream[j] == stream[i] and time_us[j] > time_us[i]
        )
        if together and _is_behind(time_us[j], last_us[stream[j]], newest_us):
            return _JUMP
        if stream[j] == stream[i] or j - i == _LOOKAHEAD_ROWS:
            return _DAMAGED
    return _UNDECIDED


@subkernel
def _classify_ahead(i: int, time_us: Ints, stream: Ints, newest_us: int) -> int:
    """Classify a row far ahead of the others: damaged if later rows continue from before it."""
    for j in range(i + 1, len(time_us)):
        back_us = time_us[i] - time_us[j]
        if back_us <= _OWN_DISORDER_US:
            return _USABLE
        goes_on = time_us[j] >= newest_us - _OWN_DISORDER_US
        if goes_on and (stream[j] == stream[i] or back_us > _ANY_DISORDER_US):
            return _DAMAGED
        if j - i == _LOOKAHEAD_ROWS:
            return _USABLE
    return _UNDECIDED


@kernel("Tuple((i8[::1], b1))(i8[::1], i8[::1], i8[::1], i8[::1], i8, i8, b1)")
def _classify(
    time_us: Ints,
    stream: Ints,
    last_us: Ints,
    clock: Ints,
    max_hold_us: int,
    leap_us: int,
    final: bool,
) -> tuple[Ints, bool]:
    """Classify rows until one is undecided or the clock jumps; the flag is true for a jump."""
    statuses = np.empty(len(time_us), np.int64)
    for i in range(len(time_us)):
        now_us, newest_us = time_us[i], clock[_NEWEST_US]
        first = newest_us == _NEVER_US
        after_gap = not first and now_us - newest_us > _LONG_GAP_US
        status = _USABLE
        if _is_behind(now_us, last_us[stream[i]], newest_us):
            status = _classify_behind(i, time_us, stream, last_us, newest_us)
            if status == _UNDECIDED and final:
                status = _DAMAGED
        elif now_us - newest_us > leap_us and not (first and clock[_HOLD_US] == 0):
            status = _classify_ahead(i, time_us, stream, newest_us)
            if status == _UNDECIDED and final:
                status = _DAMAGED if after_gap else _USABLE
        elif now_us < clock[_WATERMARK_US]:
            status = _LATE
            clock[_HOLD_US] = min(max_hold_us, max(clock[_HOLD_US], 2 * (newest_us - now_us)))
        if status >= _JUMP:
            return statuses[:i], status == _JUMP
        if status == _USABLE:
            last_us[stream[i]] = max(last_us[stream[i]], now_us)
            clock[_NEWEST_US] = max(newest_us, now_us)
            clock[_WATERMARK_US] = max(clock[_WATERMARK_US], now_us - clock[_HOLD_US])
            if after_gap:
                status = _AFTER_GAP
        statuses[i] = status
    return statuses, False
