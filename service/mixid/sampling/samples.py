"""One bank's data, one sample per firing."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.sampling.resolution import Rounding
from mixid.signals import AIR_SIGNALS, Floats, Series, Signal


class Firings(NamedTuple):
    """Columns with one entry per firing of the bank."""

    time_s: Floats
    """The segment mark."""
    air_ms: Floats
    """Air of one cylinder until the next mark, as the injection time that would burn it."""
    fuel_ms: Floats
    """Effective injection time."""
    speed_rpm: Floats
    """Its mean until the next mark."""
    lambda_: Floats
    """Measured lambda at the mark; NaN where the sensor gave none."""
    ripple_cos: Floats
    ripple_sin: Floats
    """How much of a pulsation at segment frequency a slow bus lets into `air_ms`."""
    follows: NDArray[np.bool_]
    """This is the very next firing after the entry before it."""


NO_FIRINGS = Firings(*[np.empty(0)] * 7, np.empty(0, bool))  # type: ignore[call-arg, arg-type]


@dataclass(frozen=True)
class BusErrors:
    """What the bus leaves open however long the run, as standard deviations."""

    delay_s: float = 0.0
    """Of lambda against the inputs."""
    fuel_shift_s: float = 0.0
    """Of the injection time against the marks; zero where a counter pairs them."""
    roundings: tuple[Rounding, ...] = ()

    @property
    def air_scale(self) -> float:
        """Of the size of the air input's swing, as a share of it."""
        return self._swing_std(lambda signal: signal in AIR_SIGNALS)

    @property
    def fuel_scale(self) -> float:
        """Of the swing of lambda over that of the injection time, as a share of it."""
        return self._swing_std(lambda signal: signal not in AIR_SIGNALS)

    def _swing_std(self, counts: Callable[[Signal], bool]) -> float:
        return math.hypot(*(each.swing_std for each in self.roundings if counts(each.signal)))


class SegmentMeans(NamedTuple):
    """The manifold's signals, each averaged over the same whole segments. NaN in a gap."""

    time_s: Floats
    flow_kg_h: Floats
    speed_rpm: Floats
    pressure_kpa: Floats


class OperatingPoint(NamedTuple):
    """Where on the map, and on which bank, samples were taken."""

    speed_rpm: float
    load_pct: float
    bank: int


MID_MAP = OperatingPoint(2000.0, 50.0, 1)


@dataclass(frozen=True)
class Samples:
    """All that an estimator is given."""

    firings: Firings
    readings: Series
    """Every valid lambda reading."""
    cylinders: int
    """Of this bank."""
    steps: int = 1
    """Entries per firing: more than one where the instants of the firings are unknown."""
    bus_errors: BusErrors = BusErrors()
    point: OperatingPoint = MID_MAP
    manifold: SegmentMeans | None = None
    """Where the bus has both air flow and manifold pressure."""
    is_by_pressure: bool = False
    """The air is what the manifold's pressure would fill a cylinder with, and not the HFM's."""

    @property
    def sample_time_s(self) -> float:
        """The mean time from firing to firing; NaN if none follows another."""
        steps_s = np.diff(self.firings.time_s)[self.firings.follows[1:]]
        return self.steps * float(steps_s.mean()) if steps_s.size else np.nan

    def between(self, start_s: float, end_s: float) -> "Samples":
        """The firings of a stretch of time, with all readings: some answer them after its end."""
        part = slice(*np.searchsorted(self.firings.time_s, (start_s, end_s)))
        firings = Firings._make(column[part].copy() for column in self.firings)
        firings.follows[:1] = False
        manifold = self.manifold
        if manifold is not None:
            part = slice(*np.searchsorted(manifold.time_s, (start_s, end_s)))
            manifold = SegmentMeans._make(column[part] for column in manifold)
        return replace(self, firings=firings, manifold=manifold)

    def stretches(self, at_least: int) -> list[Firings]:
        """The runs of consecutive firings that are long enough."""
        edges = [*np.flatnonzero(~self.firings.follows), len(self.firings.follows)]
        return [
            Firings._make(column[first:last] for column in self.firings)
            for first, last in pairwise(edges)
            if last - first >= at_least
        ]
