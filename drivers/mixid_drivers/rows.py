"""Decoded values, before they are put in order of time."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.can.batch import Ints

ABSENT = np.inf
"""The value for no reading: the signal is on another multiplexer page, or its cell is empty."""


class Slot(NamedTuple):
    """Where a signal's values are in `Rows`: in the rows of one stream, and in one column."""

    stream: int
    column: int


class Rows(NamedTuple):
    """One row per frame or line. A stream is a message, a table or a channel of an MDF file."""

    time_us: Ints
    stream: Ints
    position: Ints
    """The line or frame number in the source, for notes on damage."""
    values: NDArray[np.float64]

    def take(self, index: Ints | slice) -> "Rows":
        """Some of the rows."""
        return Rows(
            self.time_us[index], self.stream[index], self.position[index], self.values[index]
        )


def join(parts: Sequence[Rows]) -> Rows:
    """The rows of all parts, one after the other."""
    filled = [part for part in parts if len(part.time_us)] or [parts[0]]
    if len(filled) == 1:
        return filled[0]
    return Rows(*(np.concatenate(columns) for columns in zip(*filled, strict=True)))


def merged(parts: Sequence[Rows]) -> Rows:
    """The rows of all parts in order of time. The parts may differ in width."""
    width = max(part.values.shape[1] for part in parts)
    rows = join([_widened(part, width) for part in parts])
    return rows.take(np.argsort(rows.time_us, kind="stable"))


def interleaved(first: Iterator[Rows], second: Iterator[Rows]) -> Iterator[Rows]:
    """Two sources, each in order of time, as one. Their streams must differ."""
    sources = {0: first, 1: second}
    reached_us = dict.fromkeys(sources, -np.inf)
    waiting: list[Rows] = []
    while sources:
        behind = min(reached_us, key=reached_us.__getitem__)
        if (rows := next(sources[behind], None)) is None:
            del sources[behind], reached_us[behind]
        elif len(rows.time_us):
            reached_us[behind] = rows.time_us[-1]
            waiting.append(rows)
        if waiting:
            rows = merged(waiting)
            count = np.sum(rows.time_us <= min(reached_us.values(), default=np.inf))
            waiting = [rows.take(slice(count, None))]
            if count:
                yield rows.take(slice(count))


def _widened(rows: Rows, width: int) -> Rows:
    if rows.values.shape[1] == width:
        return rows
    padding = ((0, 0), (0, width - rows.values.shape[1]))
    return rows._replace(values=np.pad(rows.values, padding, constant_values=ABSENT))
