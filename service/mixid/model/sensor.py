"""The lambda sensor's response to the gas that reaches it."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mixid.signals import Floats

SHAPE_LAGS_S = (0.008, 0.012, 0.02, 0.04, 0.1, 0.4)
"""The response of exhaust and meter has a free form, as weights w on this chain of lags.

With x₀ the sensor's output, and xᵢ the lag of xᵢ₋₁, the meter gives x₀ + Σ wᵢ (xᵢ − xᵢ₋₁). Each
term is one hump of the step response, later and wider than the one before, and none moves its end.
"""
SHAPE_NAMES = tuple(f"exhaust_shape_{n}" for n in range(1, len(SHAPE_LAGS_S) + 1))
"""The weights, as results and profiles name them."""
WARMING_LAGS_S = (0.025, 0.12, 0.5)
"""Air warms when it is compressed. The pressure's excess over its density fades with these."""
HFM_TAIL_S = 0.6
"""The lag of that share of an HFM's reading which follows slowly."""
ONSET_SHARE = 0.02
"""Of a step. The response counts as having set in when it has come so far."""

_ONSET_AGES_S = 0.15 * np.linspace(0, 1, 60) ** 2
_LEAST_S = 1e-10
_LEAST_GAP = 1e-5
"""Lags in series are kept apart by this share, since their partial fractions divide by the gap."""


class Sensor(NamedTuple):
    """The mixing in the exhaust and the sensor as first-order lags, and then the free form."""

    time_constant_s: float
    mixing_s: float = 0.0
    shape: tuple[float, ...] = ()
    """The weights on SHAPE_LAGS_S."""

    def unsettled(self, age_s: Floats) -> Floats:
        """The share of a step that the sensor does not show yet, so long after the gas arrived."""
        lags_s, shares = self._modes()
        share: Floats = np.exp(-np.maximum(age_s, 0.0)[..., None] / lags_s) @ shares
        return share

    def onset_delay_s(self) -> float:
        """How much later the response sets in than it would without the free form."""
        if not any(self.shape):
            return 0.0
        return _onset_s(self) - _onset_s(self._replace(shape=()))

    def pulse_response(self, age_s: Floats, length_s: float) -> Floats:
        """The output so long after the start of a unit pulse, such as one firing's exhaust."""
        return self.unsettled(age_s - length_s) - self.unsettled(age_s)

    def cycle_response(self, age: Floats, sample_time_s: float, cylinders: int) -> Floats:
        """The output `age` firings after that of one cylinder which is always leaner by 1."""
        lags_s, shares = self._modes()
        age_s, cycle_s = sample_time_s * age, cylinders * sample_time_s
        # The pulses of all earlier cycles are a geometric series in each mode.
        since_s = (age_s + cycle_s)[..., None]
        last = np.exp((sample_time_s - since_s) / lags_s) - np.exp(-since_s / lags_s)
        earlier = last @ (shares / -np.expm1(-cycle_s / lags_s))
        output: Floats = self.pulse_response(age_s, sample_time_s) + earlier
        return output

    def _modes(self) -> tuple[Floats, Floats]:
        """What is left of a step, as a sum of exponentials: their time constants and shares."""
        stages = [(max(self.mixing_s, _LEAST_S), 1.0)]
        if any(self.shape):
            stages += zip(SHAPE_LAGS_S, self.shape, strict=True)
        lags_s, chain, shares = [self.time_constant_s], [1.0], [1.0]
        for lag_s, weight in stages:
            while any(abs(each - lag_s) < _LEAST_GAP * lag_s for each in lags_s):
                lag_s *= 1 + 2 * _LEAST_GAP
            passed = [x * each / (each - lag_s) for x, each in zip(chain, lags_s, strict=True)]
            before, chain = [*chain, 0.0], [*passed, 1 - sum(passed)]
            changes = zip([*shares, 0.0], chain, before, strict=True)
            shares = [share + weight * (now - was) for share, now, was in changes]
            lags_s.append(lag_s)
        return np.array(lags_s), np.array(shares)


@lru_cache(1024)
def _onset_s(sensor: Sensor) -> float:
    """When the step response passes ONSET_SHARE for good."""
    shown = 1 - sensor.unsettled(_ONSET_AGES_S)
    return float(np.interp(ONSET_SHARE, np.minimum.accumulate(shown[::-1])[::-1], _ONSET_AGES_S))
