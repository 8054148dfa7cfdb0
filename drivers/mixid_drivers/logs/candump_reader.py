"""Reads candump's output in batches."""

import codecs
import re
from collections.abc import Iterable, Iterator

import numpy as np

from mixid_drivers.can.batch import KEY, LENGTH, POSITION, START, TIME_US, FrameBatch, Ints
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.damage import DAMAGED_LINES, Damage
from mixid_drivers.logs.candump_kernel import MAX_CHANNELS, NO_FRAME, NO_TIME, parse_lines
from mixid_drivers.logs.deltas import DeltaClock
from mixid_drivers.logs.source import Lines

DROPPED_FRAMES = "frames that the recorder dropped (DROPCOUNT)"

_DROPCOUNT = re.compile(rb"\s*DROPCOUNT: dropped (\d{1,12}) ")
# Comments, candump's own words, and the details that -e prints below an error frame.
_REMARK = re.compile(
    rb"\s*(#|;|//|Enabling Logfile|Disabled standard output)|\s+[a-z][a-z-]+(\{|\s*$)"
)

# Limits for telling -td (time since the previous frame) from -tz (time since the start). A median
# time above the first must be a clock's, since no bus pauses that long between most of its frames.
_MAX_TYPICAL_DELTA_US = 100 * US_PER_S
_MIN_RISING_SHARE = 0.85
_LAGS_PER_BLOCK = 20


def read_candump(blocks: Iterable[Lines], damage: Damage) -> Iterator[FrameBatch]:
    """The frames of any timestamped form. Other lines are counted in `damage`."""
    clock: DeltaClock | None = None
    form_known = False
    for block in blocks:
        text = block.text
        if not text.isascii():  # files that were joined have a byte-order mark each
            text = text.replace(codecs.BOM_UTF8, b"")
        headers = np.empty((block.line_count, POSITION + 1), np.int64)
        payload = np.empty(len(text) // 2 + 1, np.uint8)
        spans = np.zeros((MAX_CHANNELS, 2), np.int64)
        writable = np.frombuffer(bytearray(text), np.uint8)
        headers = headers[: parse_lines(writable, block.first_line, headers, payload, spans)]
        is_frame = headers[:, KEY] != NO_FRAME
        timeless = _count_other_lines(text, headers, np.flatnonzero(~is_frame), damage)
        if not form_known and is_frame.any():
            form_known = True
            clock = DeltaClock() if _are_deltas(headers[is_frame, TIME_US]) else None
        if clock:
            headers[:, TIME_US] = clock.add_up(np.maximum(headers[:, TIME_US], 0), timeless)
        channels = tuple(text[at:end].decode(errors="replace") for at, end in spans.tolist() if end)
        yield FrameBatch(headers if is_frame.all() else headers[is_frame], payload, channels)


def _count_other_lines(text: bytes, headers: Ints, rows: Ints, damage: Damage) -> list[int]:
    """Count the lines that are no frames, and return the damaged rows with no usable time."""
    timeless = []
    columns = headers[rows][:, [START, LENGTH, POSITION, TIME_US]]
    for row, (start, length, position, time_us) in zip(
        rows.tolist(), columns.tolist(), strict=True
    ):
        line = text[start : start + length]
        if dropped := _DROPCOUNT.match(line):
            damage.count(DROPPED_FRAMES, position, int(dropped[1]))
        elif not _REMARK.match(line):
            damage.count(DAMAGED_LINES, position)
            if time_us == NO_TIME or line.count(b"(") > 1:
                timeless.append(row)
    return timeless


def _are_deltas(time_us: Ints) -> bool:
    """Whether the times are intervals, as from -td. Unlike a clock's, those do not keep rising."""
    if len(time_us) < 2 or np.median(time_us) > _MAX_TYPICAL_DELTA_US:
        return False
    if (np.diff(time_us) >= 0).all():  # a clock, unless one interval repeats throughout
        return len(time_us) > 2 and time_us[1] == time_us[-1]
    lag = max(1, len(time_us) // _LAGS_PER_BLOCK)
    return bool(np.mean(time_us[lag:] > time_us[:-lag]) < _MIN_RISING_SHARE)
