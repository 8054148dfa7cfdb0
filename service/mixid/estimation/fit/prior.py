"""The prior: what is known of the parameters before a run's lambda is used."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Evidence, Gaussian, inverse
from mixid.sampling.samples import BusErrors
from mixid.signals import Floats

USUAL_CYLINDERS = 3
"""Per bank. The table's prior of β is for so many."""


@dataclass(frozen=True)
class Prior:
    """A normal distribution of θ."""

    mean: Floats
    covariance: Floats

    @classmethod
    def basic(
        cls, sensor_s: float | None, bus: BusErrors, cylinders: int = USUAL_CYLINDERS
    ) -> Self:
        """Of the basic model, with a sensor whose time constant is known or not."""
        prior = cls._of_table(cylinders)
        for index, row in enumerate(p.TABLE):
            if row.basic is not None:
                prior = prior.fixed(index, row.basic)
        prior = prior.freed(p.AIR_GAIN, max(bus.air_scale, p.FIXED))
        return prior if sensor_s is None else prior.fixed(p.LOG_TAU_SENSOR, math.log(sensor_s))

    @classmethod
    def full(cls, bench: Gaussian, bus: BusErrors, cylinders: int = USUAL_CYLINDERS) -> Self:
        """Of the full model, with what is known of the parameters OF_BENCH."""
        prior = cls._of_table(cylinders)
        prior.mean[p.OF_BENCH] = bench.mean
        prior.covariance[np.ix_(p.OF_BENCH, p.OF_BENCH)] = bench.covariance
        prior.covariance[p.AIR_GAIN, p.AIR_GAIN] += bus.air_scale**2
        return prior

    @classmethod
    def _of_table(cls, cylinders: int) -> Self:
        mean, std = p.MEAN.copy(), p.STD.copy()
        # Whether the fast film empties by the firing or by the cycle is open, so allow for both.
        half_gap = (mean[p.BETA] ** (USUAL_CYLINDERS / cylinders) - mean[p.BETA]) / 2
        mean[p.BETA] += half_gap
        std[p.BETA] = math.hypot(std[p.BETA], half_gap)
        return cls(mean, np.diag(std**2))

    @property
    def normal(self) -> Gaussian:
        return Gaussian(self.mean, self.covariance)

    @cached_property
    def std(self) -> Floats:
        return self.normal.std

    def given(self, evidence: Evidence) -> Self:
        """With what other data than lambda tell."""
        return type(self)(*self.normal.given(evidence))

    def freed(self, parameter: int, std: float) -> Self:
        """With a parameter estimated, under a prior of at least this standard deviation."""
        return self._with(parameter, self.mean[parameter], max(std, self.std[parameter]))

    def fixed(self, parameter: int, value: float) -> Self:
        """With a parameter held at a value."""
        return self._with(parameter, value, p.FIXED)

    def _with(self, parameter: int, value: float, std: float) -> Self:
        mean, covariance = self.mean.copy(), self.covariance.copy()
        covariance[parameter] = covariance[:, parameter] = 0.0
        mean[parameter], covariance[parameter, parameter] = value, std**2
        return type(self)(mean, covariance)

    def is_free(self, parameter: int) -> bool:
        """Whether a parameter is estimated."""
        return bool(self.std[parameter] > 2 * p.FIXED)

    def cost(self, theta: Floats) -> float:
        """The negative log-density, less a constant."""
        return float((self.mean - theta) @ self.score(theta)) / 2

    def score(self, theta: Floats) -> Floats:
        """The log-density's gradient."""
        return self.information @ (self.mean - theta)

    @cached_property
    def information(self) -> Floats:
        """The log-density's curvature."""
        return inverse(self.covariance)
