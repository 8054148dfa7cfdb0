"""Puts rows in order of time, and tells disorder, damaged timestamps and clock jumps apart.

No timestamp is ever changed. A row whose time does not fit is judged by the rows after it:
if they follow it, the clock jumped or the bus paused; if they do not, its timestamp is damaged.
"""

from typing import NamedTuple

import numpy as np

from mixid_drivers.damage import Damage
from mixid_drivers.frame_batch import US_PER_S, Ints
from mixid_drivers.jit import kernel, subkernel
from mixid_drivers.rows import Rows, join

# How far a row may lie behind others before that is more than disorder.
_OWN_DISORDER_US = 20_000  # behind its own stream
_ANY_DISORDER_US = US_PER_S  # behind any other: loggers write channels in blocks
_LONG_GAP_US = US_PER_S
_WITNESSES = 64
_NEVER_US = -(1 << 62)

_SOUND, _AFTER_GAP, _STRAY, _LATE, _JUMP, _UNDECIDED = range(6)
_NEWEST_US, _WATERMARK_US, _HOLD_US = range(3)

STRAY_TIMES = "damaged timestamps skipped"
CLOCK_JUMPS = "places where the clock goes back"
LONG_GAPS = f"gaps of over {_LONG_GAP_US // US_PER_S} s"
LATE_FRAMES = "frames skipped as they came too late"
_TROUBLE = {_AFTER_GAP: LONG_GAPS, _STRAY: STRAY_TIMES, _LATE: LATE_FRAMES}


class Patience(NamedTuple):
    """How long rows may be held back to get them right."""

    hold_us: int
    """The wait for rows that come late. It grows with the disorder seen, up to `max_hold_us`."""
    max_hold_us: int
    leap_us: int
    """A row that is further ahead than this waits for the next to confirm it."""


RECORDED = Patience(_ANY_DISORDER_US, _ANY_DISORDER_US, _OWN_DISORDER_US)
# A running engine's faults must be seen at once, so an orderly bus is not held back at all.
LIVE = Patience(0, 25_000, _LONG_GAP_US)


class Stretch(NamedTuple):
    """Rows in order of time."""

    rows: Rows
    end_us: int
    """No row here is later, and none of a later stretch is earlier, unless the clock jumps."""
    clock_jumped: bool


class Timeline:
    """Stateful; where the rows are cut into batches changes nothing."""

    def __init__(self, streams: int, patience: Patience, damage: Damage) -> None:
        self._patience = patience
        self._damage = damage
        self._last_us = np.full(streams, _NEVER_US)
        self._clock = np.array([_NEVER_US, _NEVER_US, patience.hold_us])
        self._unjudged: list[Rows] = []
        self._held: list[Rows] = []
        self._jumped = False

    def push(self, rows: Rows) -> list[Stretch]:
        """The rows whose place is now certain."""
        return self._advance(join([*self._unjudged, rows]), final=False)

    def finish(self) -> list[Stretch]:
        """The rest, at the end of a recording."""
        return self._advance(self._unjudged[0], final=True) if self._unjudged else []

    def _advance(self, rows: Rows, final: bool) -> list[Stretch]:
        stretches = []
        _, max_hold_us, leap_us = self._patience
        while True:
            verdicts, jump = _judge(
                rows.time_us, rows.stream, self._last_us, self._clock, max_hold_us, leap_us, final
            )
            self._held.append(self._sound(rows.take(slice(len(verdicts))), verdicts))
            rows = rows.take(slice(len(verdicts), None))
            stretches += self._release(self._clock[_NEWEST_US if jump or final else _WATERMARK_US])
            if not jump:
                self._unjudged = [rows]
                return stretches
            self._damage.count(CLOCK_JUMPS, int(rows.place[0]))
            self._last_us[:] = self._clock[:_HOLD_US] = _NEVER_US
            self._jumped = True

    def _sound(self, rows: Rows, verdicts: Ints) -> Rows:
        if not verdicts.any():
            return rows
        for verdict, what in _TROUBLE.items():
            if len(places := rows.place[verdicts == verdict]):
                self._damage.count(what, int(places[0]), len(places))
        return rows.take(np.flatnonzero(verdicts <= _AFTER_GAP))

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
def _judge_behind(i: int, time_us: Ints, stream: Ints, last_us: Ints, newest_us: int) -> int:
    """The clock jumped if another row went back with this one."""
    for j in range(i + 1, len(time_us)):
        together = abs(time_us[j] - time_us[i]) < _ANY_DISORDER_US or (
            stream[j] == stream[i] and time_us[j] > time_us[i]
        )
        if together and _is_behind(time_us[j], last_us[stream[j]], newest_us):
            return _JUMP
        if stream[j] == stream[i] or j - i == _WITNESSES:
            return _STRAY
    return _UNDECIDED


@subkernel
def _judge_ahead(i: int, time_us: Ints, stream: Ints, newest_us: int) -> int:
    """A row is stray if its stream goes on from before it."""
    for j in range(i + 1, len(time_us)):
        back_us = time_us[i] - time_us[j]
        if back_us <= _OWN_DISORDER_US:
            return _SOUND
        goes_on = time_us[j] >= newest_us - _OWN_DISORDER_US
        if goes_on and (stream[j] == stream[i] or back_us > _ANY_DISORDER_US):
            return _STRAY
        if j - i == _WITNESSES:
            return _SOUND
    return _UNDECIDED


@kernel("Tuple((i8[::1], b1))(i8[::1], i8[::1], i8[::1], i8[::1], i8, i8, b1)")
def _judge(
    time_us: Ints,
    stream: Ints,
    last_us: Ints,
    clock: Ints,
    max_hold_us: int,
    leap_us: int,
    final: bool,
) -> tuple[Ints, bool]:
    """The verdicts up to the first row that is undecided or starts a new clock, and which."""
    verdicts = np.empty(len(time_us), np.int64)
    for i in range(len(time_us)):
        now_us, newest_us = time_us[i], clock[_NEWEST_US]
        first = newest_us == _NEVER_US
        after_gap = not first and now_us - newest_us > _LONG_GAP_US
        verdict = _SOUND
        if _is_behind(now_us, last_us[stream[i]], newest_us):
            verdict = _judge_behind(i, time_us, stream, last_us, newest_us)
            if verdict == _UNDECIDED and final:
                verdict = _STRAY
        elif now_us - newest_us > leap_us and not (first and clock[_HOLD_US] == 0):
            verdict = _judge_ahead(i, time_us, stream, newest_us)
            if verdict == _UNDECIDED and final:
                verdict = _STRAY if after_gap else _SOUND
        elif now_us < clock[_WATERMARK_US]:
            verdict = _LATE
            clock[_HOLD_US] = min(max_hold_us, max(clock[_HOLD_US], 2 * (newest_us - now_us)))
        if verdict >= _JUMP:
            return verdicts[:i], verdict == _JUMP
        if verdict == _SOUND:
            last_us[stream[i]] = max(last_us[stream[i]], now_us)
            clock[_NEWEST_US] = max(newest_us, now_us)
            clock[_WATERMARK_US] = max(clock[_WATERMARK_US], now_us - clock[_HOLD_US])
            if after_gap:
                verdict = _AFTER_GAP
        verdicts[i] = verdict
    return verdicts, False
