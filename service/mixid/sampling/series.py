"""Arithmetic on series of readings."""

from collections.abc import Iterable, Mapping

import numpy as np

from mixid.signals import Floats, Series, Signal

Signals = Mapping[Signal, Series]

EMPTY = Series(np.empty(0), np.empty(0))

_MIN_CHANGES = 100
_MAX_UPDATE_S = 0.06


def join(parts: Iterable[Signals]) -> dict[Signal, Series]:
    """Consecutive stretches as one."""
    pieces: dict[Signal, list[Series]] = {}
    for part in parts:
        for signal, series in part.items():
            pieces.setdefault(signal, []).append(series)
    return {
        signal: Series(*map(np.concatenate, zip(*each, strict=True))) if each[1:] else each[0]
        for signal, each in pieces.items()
    }


def between(signals: Signals, start_s: float, end_s: float = np.inf) -> dict[Signal, Series]:
    """The readings in [start, end), and only the signals that have some."""
    kept = {}
    for signal, (time_s, value) in signals.items():
        first, last = np.searchsorted(time_s, (start_s, end_s))
        if last > first:
            kept[signal] = Series(time_s[first:last], value[first:last])
    return kept


def since(signals: Signals, origin_s: float) -> dict[Signal, Series]:
    """Times counted from an origin, in whole microseconds so that no clock leaves its rounding."""
    return {
        signal: Series(np.round(time_s - origin_s, 6), value)
        for signal, (time_s, value) in signals.items()
    }


def by_frame(signals: Signals) -> list[list[Signal]]:
    """The signals in groups that share their timestamps, as those of one frame or row do."""
    groups: list[list[Signal]] = []
    for name, (time_s, _) in signals.items():
        same = (each for each in groups if np.array_equal(signals[each[0]].time_s, time_s))
        if group := next(same, None):
            group.append(name)
        else:
            groups.append([name])
    return groups


def valid(series: Series) -> Series:
    """The readings that have a value."""
    known = np.isfinite(series.value)
    return series if known.all() else Series(series.time_s[known], series.value[known])


def period_s(series: Series) -> float:
    """The usual time between readings; infinite if there are too few to tell."""
    steps = np.diff(series.time_s[:500])
    steps = steps[steps > 0]
    return float(np.median(steps)) if len(steps) else np.inf


def without_repeats(series: Series) -> Series:
    """Only the fresh readings of a signal that is sent more often than it is measured."""
    time_s, value = series
    fresh = np.diff(value, prepend=np.nan) != 0
    if not _MIN_CHANGES < fresh.sum() < 0.7 * len(fresh):
        return series
    update_s = np.quantile(np.diff(time_s[fresh]), 0.2)
    if not 1.5 * period_s(series) < update_s < _MAX_UPDATE_S:
        return series
    # A value that stays for longer is a new measurement of the same.
    updates = (time_s - np.maximum.accumulate(np.where(fresh, time_s, -np.inf))) / update_s
    kept = fresh | (np.diff(np.floor(updates + 0.25), prepend=0.0) > 0)
    return Series(time_s[kept], value[kept])


def covered(time_s: Floats, start_s: Floats, end_s: Floats, max_gap_s: float) -> np.ndarray:
    """Whether readings enclose each interval with no gap longer than the limit."""
    gaps_before = np.concatenate(([0], np.cumsum(np.diff(time_s) > max_gap_s), [-1]))
    first = np.searchsorted(time_s, start_s, side="right") - 1
    last = np.searchsorted(time_s, end_s)
    enclosed = (first >= 0) & (last < len(time_s))
    return np.asarray(enclosed & (gaps_before[first] == gaps_before[last]))


def values_at(series: Series, time_s: Floats, max_gap_s: float) -> Floats:
    """Linear interpolation; NaN in a gap."""
    series = valid(series)
    if len(series.time_s) < 2:
        return np.full(len(time_s), np.nan)
    known = covered(series.time_s, time_s, time_s, max_gap_s)
    return np.where(known, np.interp(time_s, *series), np.nan)


def interval_means(series: Series, start_s: Floats, end_s: Floats, max_gap_s: float) -> Floats:
    """The mean of the linearly interpolated signal over each interval; NaN over a gap."""
    time_s, value = valid(series)
    if len(time_s) < 2:
        return np.full(len(start_s), np.nan)
    area = np.concatenate(([0.0], np.cumsum(np.diff(time_s) * (value[1:] + value[:-1]) / 2)))

    def integral(until_s: Floats) -> Floats:
        before = np.maximum(np.searchsorted(time_s, until_s, side="right") - 1, 0)
        height = (value[before] + np.interp(until_s, time_s, value)) / 2
        return np.asarray(area[before] + (until_s - time_s[before]) * height)

    known = covered(time_s, start_s, end_s, max_gap_s) & (end_s > start_s)
    return (integral(end_s) - integral(start_s)) / np.where(known, end_s - start_s, np.nan)
