"""Finds readings that were logged more than once, as by two interfaces or a gateway's echo.

A copy would count as fresh evidence. It has the values of an earlier frame, but so has a signal
that stands still. So it also takes a pattern that no single raster gives: every value comes two to
four times, or a frame comes in addition to those that the raster calls for.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.sampling.series import Signals, by_frame
from mixid.signals import Floats, Series, Signal

Mask = NDArray[np.bool_]

_MAX_LAG_S = 0.03
_WINDOW = 41
_MIN_WHOLE_SHARE = 0.9
"""Of so many values in a row, this share comes a whole multiple of times. Chance gives half."""
_MIN_EXACT_SHARE = 0.7
"""Or this share comes exactly so often, as where some copies are lost. Chance gives a quarter."""
_CLOSE = 0.4
"""In periods: no raster's next frame comes so soon, unless it makes up for a late one."""
_SAME_GAP = 0.15
_MAX_BUNCHED_SHARE = 0.1
_MIN_FRAMES = 10
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)


class Once(NamedTuple):
    """Signals with each reading once."""

    signals: Signals
    copies: Mapping[Signal, int]
    """How many readings were left out, of the signals that had copies."""


class _Frames(NamedTuple):
    time_s: Floats
    content: NDArray[np.uint64]
    """Equal where all values are."""

    def without(self, dropped: Mask) -> "_Frames":
        return _Frames(self.time_s[~dropped], self.content[~dropped])


def counted_once(signals: Signals) -> Once:
    """The signals less their copies. The first of each stays."""
    groups = [names for names in by_frame(signals) if len(signals[names[0]].value) >= _MIN_FRAMES]
    # Over XCP mixid adds this flag itself, on no raster.
    groups = [names for names in groups if names != [Signal.OVERRIDE_ACTIVE]]
    frames = [_frames([signals[name] for name in names]) for names in groups]
    copies = [_multiples(each) for each in frames]
    # An echo halfway between two frames looks like a held signal, unless others are echoed too.
    held = [_is_held(*pair) for pair in zip(frames, copies, strict=True)]
    lags_s = [_lag_s(f, c) for f, c, h in zip(frames, copies, held, strict=True) if not h]
    for each, found, is_held in zip(frames, copies, held, strict=True):
        if is_held and not np.isclose(lags_s, _lag_s(each, found), _SAME_GAP).any():
            found[:] = False
    rests = [each.without(found) for each, found in zip(frames, copies, strict=True)]
    batch_s = max(map(_batch_s, rests), default=0.0)
    kept, counts = dict(signals), {}
    for names, rest, found in zip(groups, rests, copies, strict=True):
        found[~found] = _extras(rest, batch_s)
        for name in names if found.any() else ():
            kept[name] = Series(signals[name].time_s[~found], signals[name].value[~found])
            counts[name] = int(found.sum())
    return Once(kept, counts)


def copies_note(copies: Mapping[Signal, int]) -> list[str]:
    """A note, if there were any."""
    note = (
        f"Frames or rows were logged twice or more, and each was counted once: {', '.join(copies)}"
        f" had up to {max(copies.values(), default=0)} duplicates. Look for a second interface or"
        " logger, or a gateway's echo."
    )
    return [note] if copies else []


def _frames(columns: list[Series]) -> _Frames:
    content = np.zeros(len(columns[0].value), np.uint64)
    for column in columns:
        bits = np.nan_to_num(column.value.astype(float), nan=np.inf).view(np.uint64)
        content = (content ^ bits ^ (bits >> np.uint64(32))) * _HASH_FACTOR
        content ^= content >> np.uint64(29)
    return _Frames(columns[0].time_s, content)


def _multiples(frames: _Frames) -> Mask:
    """The copies where each value comes two to four times as often as it was measured."""
    order = _by_content(frames.content)
    content, time_s = frames.content[order], frames.time_s[order]
    is_first = np.append(True, (content[1:] != content[:-1]) | (np.diff(time_s) > _MAX_LAG_S))
    firsts = np.flatnonzero(is_first)
    by_time = np.argsort(order[firsts])
    sizes = np.diff(firsts, append=len(order))[by_time]
    copies = np.zeros(len(order), bool)
    if len(sizes) < _WINDOW:
        return copies
    is_new = np.append(True, np.diff(content[firsts][by_time]) != 0)
    times = np.ones(len(sizes), int)
    for count in (2, 3, 4):
        whole = _in_window(sizes % count == 0) >= _MIN_WHOLE_SHARE * _WINDOW
        # A signal that steps may well do so at every second frame only.
        exact = _in_window(is_new & (sizes == count)) / _WINDOW
        found = (whole & (exact >= 1 / 4)) | (exact >= _MIN_EXACT_SHARE)
        if found.any():
            times[by_time[_in_window(np.pad(found, _WINDOW - 1)) > 0]] = count
    if times.max() > 1:
        cluster = np.cumsum(is_first) - 1
        copies[order] = (np.arange(len(order)) - firsts[cluster]) % times[cluster] > 0
    return copies


def _by_content(content: NDArray[np.uint64]) -> NDArray[np.int64]:
    """Like a stable argsort, but ten times as quick: the index replaces the hash's last bits."""
    last_bits = np.uint64((1 << len(content).bit_length()) - 1)
    keys = content & ~last_bits | np.arange(len(content), dtype=np.uint64)
    return np.asarray(np.sort(keys) & last_bits, np.int64)


def _in_window(flags: Mask) -> NDArray[np.int64]:
    """How many are set among each _WINDOW in a row."""
    total = np.append(0, np.cumsum(flags))
    return np.asarray(total[_WINDOW:] - total[:-_WINDOW])


def _lag_s(frames: _Frames, copies: Mask) -> float:
    """The usual time from the frame before a copy to it."""
    return float(np.median(np.diff(frames.time_s)[copies[1:]])) if copies.any() else np.nan


def _is_held(frames: _Frames, copies: Mask) -> bool:
    """Whether the repeats are those of a signal that is sent faster than it is measured."""
    repeats = (frames.content[1:] == frames.content[:-1])[copies[1:]]
    if not len(repeats) or (repeats.mean() < _MIN_WHOLE_SHARE and _leaves_raster(frames, copies)):
        return False
    time_s = frames.time_s
    mean_gap_s = np.diff(time_s).clip(max=np.quantile(np.diff(time_s), 0.99)).mean()
    return bool(abs(_lag_s(frames, copies) - mean_gap_s) < _SAME_GAP * mean_gap_s)


def _leaves_raster(frames: _Frames, copies: Mask) -> bool:
    """Whether the frames around the copies keep time without them, as an echo's originals do.

    A held value whose last digit flips to and fro also repeats an earlier frame, but leaves holes.
    """
    kept = np.flatnonzero(~copies)
    gaps_s, has_copy = np.diff(frames.time_s[kept]), np.diff(kept) > 1
    is_even = abs(np.diff(gaps_s)) < _CLOSE * gaps_s[:-1]
    return bool(is_even[has_copy[:-1]].sum() >= _MIN_WHOLE_SHARE * has_copy.sum())


def _period_s(gaps_s: Floats) -> float:
    """The gap that most of the time is spent in, which copies do not shorten."""
    ordered = np.sort(gaps_s)[: int(0.98 * len(gaps_s)) + 1]  # less the pauses
    spent_s = np.cumsum(ordered)
    return float(ordered[np.searchsorted(spent_s, spent_s[-1] / 2)])


def _batch_s(frames: _Frames) -> float:
    """The time between the batches in which different frames come; zero if they do not."""
    gaps_s, changes = np.diff(frames.time_s), frames.content[1:] != frames.content[:-1]
    period_s = _period_s(gaps_s)
    bunched = np.sum(changes & (gaps_s < _CLOSE * period_s))
    return period_s if bunched > _MAX_BUNCHED_SHARE * max(changes.sum(), _WINDOW) else 0.0


def _extras(frames: _Frames, batch_s: float) -> Mask:
    """The frames that repeat the one just before, while the raster around them lacks none."""
    gaps_s = np.diff(frames.time_s)
    period_s = _period_s(gaps_s)
    if period_s <= 1.5 * batch_s:
        return np.zeros(len(frames.time_s), bool)
    is_close = np.append(False, gaps_s < _CLOSE * period_s)
    # Of each bunch of close frames, the gaps before and after it.
    between_s = np.concatenate(([period_s], gaps_s[~is_close[1:]], [period_s]))
    is_extra = (between_s[:-1] + between_s[1:] < (3 - 1.5 * _CLOSE) * period_s)[
        np.cumsum(~is_close) - 1
    ]
    repeats = np.append(False, frames.content[1:] == frames.content[:-1])
    copies = is_close & is_extra & repeats
    # Jitter brings frames close whatever their values, and a few of those are equal by chance.
    return np.asarray(copies & (copies.sum() >= max(_MIN_FRAMES, np.sum(is_close & ~repeats))))
