"""Decoded values, before they are put in order of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.frame_batch import Ints

ABSENT = np.inf
"""A cell with no reading: another multiplexer page, or an empty cell of a table."""


class Cell(NamedTuple):
    """Where a signal stands in the rows."""

    stream: int
    column: int


class Rows(NamedTuple):
    """One row per frame or line. A stream is a message, a table or a channel of an MDF file."""

    time_us: Ints
    stream: Ints
    place: Ints
    """The line or the frame number, for messages."""
    values: NDArray[np.float64]

    def take(self, index: Ints | slice) -> "Rows":
        """Some of the rows."""
        return Rows(self.time_us[index], self.stream[index], self.place[index], self.values[index])


def join(parts: Sequence[Rows]) -> Rows:
    """The rows of all parts, one after the other."""
    filled = [part for part in parts if len(part.time_us)] or [parts[0]]
    if len(filled) == 1:
        return filled[0]
    return Rows(*(np.concatenate(columns) for columns in zip(*filled, strict=True)))
