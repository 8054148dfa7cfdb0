"""How far the model says that lambda strays after a load step."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from mixid.model.compensation import Compensation
from mixid.model.film import time_constant_s
from mixid.signals import Floats

STANDARD_STEP_PCT = 20.0
THROTTLE_S = 0.03
"""The air flow of a load step rises with this lag."""
HOLD_TIME_CONSTANTS = 6
HOLD_RANGE_S = (1.0, 3.0)
_DECAY = 12.0
"""Transforms are taken on a circle so wide that what wraps around is down by e to this power."""

Spectrum = NDArray[np.complex128]


class Plant(NamedTuple):
    """One bank at one operating point."""

    exact: Compensation
    sample_time_s: float
    sensor_s: float

    @property
    def compensation(self) -> Compensation:
        """The values for the ECU."""
        return self.exact.stabilised(self.sample_time_s)

    @property
    def hold_s(self) -> float:
        """How long a step must last for manifold and film to come to rest."""
        film_s = time_constant_s(self.exact.alpha, self.exact.films * self.sample_time_s)
        least_s, most_s = HOLD_RANGE_S
        return round(
            min(max(HOLD_TIME_CONSTANTS * max(self.exact.tau_s, film_s), least_s), most_s), 1
        )

    def response(self, compensation: Compensation, hold_s: float) -> Floats:
        """Lambda's departure at each sample after a small step up, as a share of the step."""
        count = 2 * math.ceil(hold_s / self.sample_time_s / 2)
        delay = np.exp(-(_DECAY + 2j * np.pi * np.arange(count // 2 + 1)) / count)

        def lag(lag_s: float) -> Spectrum:
            return _store(math.exp(-self.sample_time_s / lag_s) if lag_s else 0.0, delay)

        left = math.exp(-self.sample_time_s / THROTTLE_S)
        air = 1 / (1 - delay) - THROTTLE_S / self.sample_time_s * (1 - left) / (1 - left * delay)
        burnt = lag(compensation.tau_s) * _film(self.exact, delay) / _film(compensation, delay)
        departure = air * (lag(self.exact.tau_s) - burnt) * lag(self.sensor_s)
        response: Floats = np.fft.irfft(departure) * np.exp(_DECAY * np.arange(count) / count)
        return response


class Size(NamedTuple):
    """Of a departure."""

    peak: float
    rms: float

    @classmethod
    def of(cls, departure: Floats) -> Self:
        """In the departure's unit."""
        return cls(float(abs(departure).max()), float(np.sqrt(np.mean(departure**2))))


def _store(pole: float, delay: Spectrum) -> Spectrum:
    return (1 - pole) * delay / (1 - pole * delay)


def _film(values: Compensation, delay: Spectrum) -> Spectrum:
    alpha, beta, a, b, c = values.film
    delay = delay ** round(values.films)
    return c + a * _store(alpha, delay) + b * _store(beta, delay)
