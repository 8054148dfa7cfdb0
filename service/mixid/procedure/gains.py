"""How far a signal follows the commands, by regression."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixid.sampling import frozen
from mixid.signals import Floats, Series

LAGS_S = np.arange(0.005, 0.3, 0.04)
"""The delays that the regression tries. Bus, ECU and throttle together take less than the last.

A slow link stretches them by its step.
"""
SIGMAS = 3.0
SPARE_READINGS = 4
"""A regression needs this many more readings than it has weights."""
LEAST_NOISE_PCT = 0.01
LEAST_MISFIT_SHARE = 0.15
"""The error of a fit counts as at least this share of the signal's standard deviation.

A few readings can be fitted exactly even where jitter has put some on the wrong side of an edge,
and the margin would then be too small.
"""
SHIFT_BLOCKS = (5, 20)
"""Long blocks show a shift of the level, and short ones a command that came late."""


class Gain(NamedTuple):
    """The settled response of a signal, in % of its mean, to 1% of a command."""

    value: float
    margin: float
    """The truth is within this of the value."""

    @property
    def is_clear(self) -> bool:
        return self.margin < 0.5 * self.value


UNKNOWN = Gain(0.0, math.inf)


def fit_gains(
    commands: Sequence[Series], signal: Series, lags_s: Floats = LAGS_S, may_shift: bool = False
) -> list[Gain]:
    """The signal's gain for each command.

    The signal is regressed on delayed copies of the commands. A gain is the sum of a command's
    weights, so it depends on neither the length nor the shape of the lag. If the signal
    `may_shift` by itself, a misfit that lasts counts as one reading and not as many.
    """
    count, taps = signal.value.size, len(commands) * lags_s.size
    if count < taps + SPARE_READINGS or not (mean := signal.value.mean()) > 0:
        return [UNKNOWN] * len(commands)
    earlier_s = signal.time_s[:, None] - lags_s
    delayed = np.hstack(
        [
            sent.value[np.maximum(np.searchsorted(sent.time_s, earlier_s, side="right") - 1, 0)]
            for sent in commands
        ]
    )
    delayed -= delayed.mean(axis=0)
    response_pct = 100 * (signal.value / mean - 1)
    # The ridge term keeps the inverse finite. A command that never moved gets a huge margin.
    inverse = np.linalg.inv(delayed.T @ delayed + 1e-9 * np.eye(taps))
    weights = inverse @ (delayed.T @ response_pct)
    errors = response_pct - delayed @ weights
    misfit = errors @ errors / (count - taps - 1)
    if may_shift:
        misfit *= _readings_per_error(errors)
    variance = max(misfit, LEAST_NOISE_PCT**2, LEAST_MISFIT_SHARE**2 * response_pct.var())
    owns = [slice(first, first + lags_s.size) for first in range(0, taps, lags_s.size)]
    return [
        Gain(float(weights[own].sum()), SIGMAS * math.sqrt(variance * abs(inverse[own, own].sum())))
        for own in owns
    ]


def _readings_per_error(errors: Floats) -> float:
    """For how many readings an error lasts, from how much of them the means of blocks keep."""
    kept = max(
        sum(float(block.sum()) ** 2 for block in np.array_split(errors, count))
        for count in SHIFT_BLOCKS
    )
    return max(kept / max(float(errors @ errors), frozen.ROUNDING), 1.0)
