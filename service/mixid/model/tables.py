"""A value, curve or map of an ECU, and how the ECU interpolates in it."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mixid.signals import Floats

AxisInput = Literal["speed", "load", "pressure", "coolant"]


class EngineState(NamedTuple):
    """Where an ECU looks its tables up: arrays of one shape, named as an AxisInput."""

    speed: Floats
    """In rpm."""
    load: Floats
    """In percent."""
    pressure: Floats
    """The manifold's, in kPa."""
    coolant: Floats
    """In °C."""

    def loaded(self, share: float) -> Self:
        """At this share of the load."""
        return self._replace(load=share * self.load, pressure=share * self.pressure)


class Axis(NamedTuple):
    input: AxisInput
    points: Floats
    """Rising, in the unit of EngineState."""


class Weights(NamedTuple):
    """For each state, the cells around it and the share of each. The last axis is the corners'."""

    cells: NDArray[np.intp]
    shares: Floats

    def of(self, flat: Floats) -> Floats:
        """Interpolates in cells that are flattened along the last axis."""
        values: Floats = (flat[..., self.cells] * self.shares).sum(axis=-1)
        return values

    def dense(self, count: int) -> Floats:
        """With a column for each of so many cells."""
        matrix = np.zeros((len(self.cells), count))
        np.add.at(matrix, (np.arange(len(matrix))[:, None], self.cells), self.shares)
        return matrix


@dataclass(frozen=True, eq=False)
class Table:
    """All numbers are in the unit of the quantity that it holds, whatever the ECU's is."""

    label: str
    axes: tuple[Axis, ...]
    values: Floats
    """Indexed by the axes in their order; with none, an array of no dimension."""
    limits: tuple[float, float]
    levels: Floats | None = None
    """All that a cell can hold within the limits, rising. None if those are too fine to matter."""

    @property
    def inputs(self) -> tuple[AxisInput, ...]:
        return tuple(axis.input for axis in self.axes)

    def holding(self, values: Floats) -> Self:
        return replace(self, values=np.reshape(values, self.values.shape))

    def from_at_least(self, low: float) -> Self:
        """With a higher lower limit for new values, as near above this as a cell can hold."""
        assert self.levels is not None
        levels = self.levels[min(np.searchsorted(self.levels, low - 1e-9), len(self.levels) - 1) :]
        return replace(self, limits=(float(levels[0]), self.limits[1]), levels=levels)

    def rounded(self, values: Floats) -> Floats:
        """The nearest that cells can hold."""
        if self.levels is None:
            return np.asarray(np.clip(values, *self.limits))
        halfway = (self.levels[1:] + self.levels[:-1]) / 2
        return np.asarray(self.levels[np.searchsorted(halfway, values)])

    def at(self, states: EngineState) -> Floats:
        return self.weights(states).of(self.values.ravel())

    def weights(self, states: EngineState) -> Weights:
        """Linear between the points of each axis, and constant beyond its ends."""
        count = len(states.speed)
        cells, shares = np.zeros((count, 1), np.intp), np.ones((count, 1))
        for name, points in self.axes:
            position = np.interp(getattr(states, name), points, np.arange(len(points)))[:, None]
            below = position.astype(np.intp)
            above, part = np.minimum(below + 1, len(points) - 1), position - below
            cells = np.hstack((cells * len(points) + below, cells * len(points) + above))
            shares = np.hstack((shares * (1 - part), shares * part))
        return Weights(cells, shares)
