"""What is known of the parameters before the data: wide priors, and bounds."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mixid.estimation import filter as ekf
from mixid.sampling.samples import BusErrors
from mixid.signals import Floats

MAX_DEAD_TIME_S = 1.5
MIN_POLE_GAP = 0.15
"""β stays this far below α. Where they meet, a and b are not defined."""

FIXED = 1e-7
"""The prior standard deviation of a parameter that is not estimated."""
USUAL_SENSOR_S = 0.05
USUAL_CYLINDERS = 3

_TABLE = {
    # mean, standard deviation, lower bound, upper bound, longest step
    ekf.LOG_TAU_S: (math.log(0.13), 1.5, math.log(0.003), math.log(5.0), 0.7),
    ekf.DEAD_TIME: (0.1, 1.0, 0.0, 3.0, 0.02),
    ekf.ALPHA: (0.78, 0.3, MIN_POLE_GAP, 0.998, 0.15),
    # The fast film is barely visible, and these two priors keep it from chasing the noise.
    ekf.BETA: (0.2, 0.15, 0.0, 0.9, 0.2),
    ekf.SHARE_B: (0.03, 0.15, -1.0, 1.5, 0.3),
    ekf.SHARE_C: (0.2, 0.5, -0.5, 1.5, 0.3),
    ekf.SHARE_SUM: (1.0, 0.15, 0.2, 3.0, 0.3),
    ekf.LOG_TAU_SENSOR: (math.log(USUAL_SENSOR_S), 1.0, math.log(0.001), math.log(1.0), 0.7),
    ekf.AIR_SCALE: (1.0, 0.2, 0.2, 3.0, 0.3),
    ekf.RIPPLE_COS: (0.0, 0.1, -1.0, 1.0, 0.2),
    ekf.RIPPLE_SIN: (0.0, 0.1, -1.0, 1.0, 0.2),
    ekf.FUEL_SHIFT: (0.0, FIXED, -50.0, 50.0, 1.0),
    # The floors are what rounding and timestamps leave even of a noise-free engine.
    ekf.LOG_VAR_READING: (math.log(0.003**2), 4.0, math.log(1e-4**2), 0.0, 4.0),
    ekf.LOG_VAR_COMBUSTION: (math.log(0.005**2), 4.0, math.log(2e-4**2), 0.0, 4.0),
    ekf.LOG_VAR_AIR: (math.log(0.004**2), 1.5, math.log(2e-4**2), 0.0, 2.0),
    ekf.LOG_VAR_GAIN: (math.log(0.001**2), 1.5, math.log(5e-5**2), 0.0, 2.0),
}
_MEAN, _WIDE, LOWER, UPPER, LONGEST_STEP = np.array([_TABLE[i] for i in range(ekf.PARAMETERS)]).T


@dataclass(frozen=True)
class Prior:
    """Independent Gaussians."""

    mean: Floats
    std: Floats

    @classmethod
    def of(cls, sensor_s: float | None, bus: BusErrors, cylinders: int = USUAL_CYLINDERS) -> Self:
        """For a sensor whose time constant is known or not, and a bank of so many cylinders."""
        mean, std = _MEAN.copy(), _WIDE.copy()
        # Whether the fast film empties by the firing or by the cycle is open, so allow for both.
        half_gap = (mean[ekf.BETA] ** (USUAL_CYLINDERS / cylinders) - mean[ekf.BETA]) / 2
        mean[ekf.BETA] += half_gap
        std[ekf.BETA] = math.hypot(std[ekf.BETA], half_gap)
        std[ekf.AIR_SCALE] = max(bus.air_scale, FIXED)
        prior = cls(mean, std)
        return prior if sensor_s is None else prior.fixed(ekf.LOG_TAU_SENSOR, math.log(sensor_s))

    def freed(self, parameter: int, at_least: float = 0.0) -> Self:
        """With a parameter left to the data."""
        std = self.std.copy()
        std[parameter] = max(_WIDE[parameter], std[parameter], at_least)
        return replace(self, std=std)

    def fixed(self, parameter: int, value: float) -> Self:
        """With a parameter taken from the data's hands."""
        mean, std = self.mean.copy(), self.std.copy()
        mean[parameter], std[parameter] = value, FIXED
        return replace(self, mean=mean, std=std)

    def is_free(self, parameter: int) -> bool:
        """Whether the data have a say in a parameter."""
        return bool(self.std[parameter] > FIXED)

    def cost(self, theta: Floats) -> float:
        """The negative log-density."""
        return float(np.sum(((theta - self.mean) / self.std) ** 2)) / 2

    def score(self, theta: Floats) -> Floats:
        """The log-density's gradient."""
        return (self.mean - theta) / self.std**2

    @cached_property
    def information(self) -> Floats:
        """Its curvature."""
        return np.diag(self.std**-2)


def bounds(theta: Floats) -> tuple[Floats, Floats]:
    """The lower and upper bounds near a parameter vector."""
    upper = UPPER.copy()
    upper[ekf.BETA] = min(upper[ekf.BETA], max(theta[ekf.ALPHA] - MIN_POLE_GAP, 0.0))
    return LOWER, upper


def bounded(theta: Floats) -> Floats:
    """The nearest parameter vector within the bounds."""
    theta = np.clip(theta, LOWER, UPPER)
    return np.clip(theta, *bounds(theta))
