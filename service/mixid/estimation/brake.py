"""How the test cell's brake yields to the torque, from a run's speed and air.

The estimator takes the speed as an input. A predicted load step has no measured speed, and needs
this model of it.
"""

import itertools

import numpy as np

from mixid.estimation.filter import mixture
from mixid.estimation.filter.problem import Problem
from mixid.model.load_step import Brake
from mixid.signals import Floats

LAGS_S = (0.04, 0.08, 0.15, 0.3)
RECOVERIES_S = (0.4, 0.8, 1.6)
"""The candidates. A load step is too short to need them finer."""
_SETTLED_S = 8.0
"""The padding after which the slowest candidate has forgotten its input."""


def fit_brake(problem: Problem, manifold_s: float) -> Brake:
    """By least squares on the longest stretch."""
    stretch = max(problem.stretches, key=lambda each: len(each.mark_s))
    air, speed = stretch.air[:: problem.steps], stretch.inputs[mixture.SPEED, :: problem.steps]
    padded = 1 << int(len(air) + _SETTLED_S / problem.sample_time_s).bit_length()
    s = 2j * np.pi * np.fft.rfftfreq(padded, problem.sample_time_s)
    charge = np.fft.rfft(air - air.mean(), padded) / (1 + manifold_s * s)
    lagged = {
        lag_s: _detrended(np.fft.irfft(charge / (1 + lag_s * s))[: len(air)])
        for lag_s in (*LAGS_S, *RECOVERIES_S)
    }
    candidates = list(itertools.product(LAGS_S, RECOVERIES_S))
    # A lag in series with a recovery, in partial fractions.
    shapes = np.array(
        [(lagged[lag] - lagged[back]) * back / (back - lag) for lag, back in candidates]
    )
    overlaps, sizes = shapes @ speed, np.sum(shapes**2, axis=1) + 1e-12
    best = int(np.argmax(overlaps**2 / sizes))
    return Brake(round(float(overlaps[best] / sizes[best]), 4), *candidates[best])


def _detrended(values: Floats) -> Floats:
    """Without mean and slope, so that a drift of the speed cannot be taken for a response."""
    ramp = np.linspace(-1, 1, len(values))
    detrended: Floats = values - values.mean() - ramp * (ramp @ values) / (ramp @ ramp)
    return detrended
