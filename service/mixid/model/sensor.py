"""The lambda sensor's response to the gas that reaches it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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
        shape = self.shape if any(self.shape) else ()
        lags_s, shares = _modes(self.time_constant_s, max(self.mixing_s, _LEAST_S), shape)
        return np.array(lags_s), np.array(shares)


def onset_delays_s(time_constant_s: Floats, mixing_s: Floats, shape: Floats) -> Floats:
    """How much later each of many sensors' responses sets in than it would without the free form.

    `shape` has a row per sensor.
    """
    plain = time_constant_s[:, None], np.maximum(mixing_s, _LEAST_S)[:, None]
    delays_s = _onset_s(*_modes(*plain, list(shape.T[..., None]))) - _onset_s(*_modes(*plain, ()))
    return np.where(shape.any(axis=1), delays_s, 0.0)


def _modes(
    time_constant_s: Any, mixing_s: Any, shape: Sequence[Any]
) -> tuple[list[Any], list[Any]]:
    """What is left of a step, as a sum of exponentials: their time constants and shares.

    It takes floats, or arrays with an entry per sensor.
    """
    lags_s, chain, shares = [time_constant_s], [1.0], [1.0]
    for lag_s, weight in [(mixing_s, 1.0), *zip(SHAPE_LAGS_S, shape, strict=False)]:
        for each in lags_s:
            lag_s = lag_s * (1 + 3 * _LEAST_GAP * (abs(each - lag_s) < _LEAST_GAP * lag_s))
        passed = [x * each / (each - lag_s) for x, each in zip(chain, lags_s, strict=True)]
        before, chain = [*chain, 0.0], [*passed, 1 - sum(passed)]
        changes = zip([*shares, 0.0], chain, before, strict=True)
        shares = [share + weight * (now - was) for share, now, was in changes]
        lags_s.append(lag_s)
    return lags_s, shares


def _onset_s(lags_s: list[Floats], shares: list[Floats]) -> Floats:
    """When each step response passes ONSET_SHARE for good."""
    modes = zip(lags_s, shares, strict=True)
    shown = 1 - np.sum([share * np.exp(-_ONSET_AGES_S / lag_s) for lag_s, share in modes], axis=0)
    lasting = np.minimum.accumulate(shown[:, ::-1], axis=1)[:, ::-1]
    return np.array([np.interp(ONSET_SHARE, each, _ONSET_AGES_S) for each in lasting])
