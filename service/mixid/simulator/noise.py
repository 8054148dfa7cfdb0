"""Seeded random numbers."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from mixid.signals import Floats

Draw = Callable[[], float]
_BLOCK = 1024  # one call to numpy per number would take most of the simulation's time


class Noise:
    """Hands out independent streams, so that a fault in one signal leaves the others alone."""

    def __init__(self, seed: int, scale: float) -> None:
        self._seeds = np.random.SeedSequence(seed)
        self._scale = scale
        self.roughness = min(scale, 1.0)
        """The noise scale, capped at 1. It scales pulsation, wander, scatter and latency."""

    def normal(self, std: float) -> Draw:
        """Gaussian numbers whose `std` is multiplied by the noise scale."""
        generator = self._generator()
        return _one_by_one(lambda: generator.normal(0.0, std * self._scale, _BLOCK))

    def normal_blocks(self, std: float) -> Callable[[int], Floats]:
        """The same, so many at a time."""
        generator = self._generator()
        return lambda count: generator.normal(0.0, std * self._scale, count)

    def uniform(self, high: float = 1.0) -> Draw:
        """Numbers from 0 to `high`, whatever the noise scale."""
        generator = self._generator()
        return _one_by_one(lambda: generator.uniform(0.0, high, _BLOCK))

    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self._seeds.spawn(1)[0])


class Drift:
    """A slow random error that stays near zero: an Ornstein-Uhlenbeck process."""

    def __init__(self, draw: Draw, time_constant_s: float) -> None:
        self._draw = draw
        self._time_constant_s = time_constant_s
        self._value = draw()

    def after(self, elapsed_s: float) -> float:
        """Move on, and return the new value."""
        kept = math.exp(-elapsed_s / self._time_constant_s)
        self._value = kept * self._value + math.sqrt(1 - kept * kept) * self._draw()
        return self._value


def _one_by_one(block: Callable[[], Floats]) -> Draw:
    return itertools.chain.from_iterable(block().tolist() for _ in itertools.count()).__next__
