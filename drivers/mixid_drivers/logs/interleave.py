"""Merges the signals of a table that has several time columns into rows in order of time."""

from collections.abc import Iterator, Sequence

import numpy as np

from mixid_drivers.can.batch import Ints
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.errors import InputError
from mixid_drivers.rows import ABSENT, Rows, join

_ROWS_PER_BATCH = 20_000
_MIN_JUMP_US = US_PER_S


def interleave(
    name: str, parts: Sequence[Sequence[Rows]], places: Sequence[Sequence[int]]
) -> Iterator[Rows]:
    """One row per reading of any time column. Raises InputError.

    For each time column, `parts` has its rows, and `places` the columns that its values get. A fast
    signal's last line may be the earliest one still missing, so all must have been read.
    """
    groups = [_without_padding(join(own)) for own in parts]
    keys = [_sort_keys(group.time_us) for group in groups]
    if len({int(jumps[-1]) for jumps, _ in keys if len(jumps)}) > 1:
        raise InputError(
            f"{name}: the clock goes back in some time columns but not in all, so their signals"
            " cannot be matched; save each measurement to a file of its own"
        )
    jumps, steady_us = (np.concatenate(key) for key in zip(*keys, strict=True))
    order = np.lexsort((steady_us, jumps))
    firsts = np.cumsum([0, *(len(group.time_us) for group in groups)])
    time_us = np.concatenate([group.time_us for group in groups])
    position = np.concatenate([group.position for group in groups])
    for start in range(0, len(order), _ROWS_PER_BATCH):
        taken = order[start : start + _ROWS_PER_BATCH]
        values = np.full((len(taken), sum(map(len, places))), ABSENT)
        for group, own_places, first in zip(groups, places, firsts, strict=False):
            own = np.flatnonzero((taken >= first) & (taken < first + len(group.time_us)))
            values[own[:, None], list(own_places)] = group.values[taken[own] - first]
        yield Rows(time_us[taken], np.zeros(len(taken), np.int64), position[taken], values)


def _without_padding(rows: Rows) -> Rows:
    """Some exports fill up a signal that has ended with zeros, or with its last reading."""
    time_us = np.trim_zeros(rows.time_us, "b")
    changes = np.flatnonzero(np.diff(time_us))
    return rows.take(slice(changes[-1] + 2 if len(changes) else len(time_us)))


def _sort_keys(time_us: Ints) -> tuple[Ints, Ints]:
    """How often the clock has gone back before each row, and a time that never falls in between.

    Sorting by these keeps each signal's own order, so that the Timeline still finds a damaged time.
    """
    if len(time_us) < 3:
        return np.zeros_like(time_us), time_us
    neighbours = np.lib.stride_tricks.sliding_window_view(time_us, 3)
    steady_us = np.pad(np.sort(neighbours)[:, 1], 1, "edge")  # the median ignores a single outlier
    steady_us[0] = min(time_us[0], steady_us[0])
    steady_us[-1] = max(time_us[-1], steady_us[-1])
    goes_back = np.diff(steady_us, prepend=steady_us[0]) < -_MIN_JUMP_US
    # Beside a jump the median is that of a neighbour, so a row that is near it keeps its own time.
    beside = goes_back | np.roll(goes_back, -1)
    steady_us[beside] = time_us[beside]
    stretches = np.split(steady_us, np.flatnonzero(goes_back))
    return np.cumsum(goes_back), np.concatenate(list(map(np.maximum.accumulate, stretches)))
