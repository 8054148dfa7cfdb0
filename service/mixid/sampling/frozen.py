"""Tells a frozen sensor from one that has nothing new to report.

A constant reading alone proves nothing, since a noise-free or coarse sensor rests too. Each rule
therefore needs more: the engine's inputs moved, or the sensor is noisy at other times. The abort
rules, the proof and the screening of recorded runs all take their rules from here.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.signals import Floats, Series

ROUNDING = 1e-9
"""Readings that differ by no more than this are the same: averaging equal readings rounds them."""
LEAST_SHOWN_SHARE = 0.04
"""A working sensor shows at least this much of a swing in what it measures."""
NOISY_AT_REST_SHARE = 0.5
"""A sensor whose reading changes more often than this at rest does not stand still for seconds."""
NEVER_REPEATING_SHARE = 0.7
"""One whose reading changes this often does not repeat a value STUCK_REPEATS times by chance."""
STUCK_REPEATS = 12
NOISE_REVERSAL_SHARE = 0.3
"""Noise reverses its direction at more than this share of the readings, and steps do not."""
LEAST_NOISE_REVERSALS = 50


class Frozen(NamedTuple):
    """What a rule found. A plateau is a stretch of equal readings."""

    value: float
    """Of the first plateau that broke the rule."""
    duration_s: float
    """Of the longest."""


def stands_still(values: Floats) -> bool:
    """Whether no reading differs from the one before."""
    return not _changes(values).any()


def is_noisy_at_rest(values: Floats) -> bool:
    """Whether a sensor that gave these values on a steady engine is frozen once it stands still."""
    return _changing_share(values) > NOISY_AT_REST_SHARE


def misses_swing(levels: Sequence[float], swing: float) -> bool:
    """Whether a sensor's levels stayed flat while what it measures moved by `swing`."""
    return max(levels) - min(levels) < LEAST_SHOWN_SHARE * swing


def frozen_after_step(readings: Series, steps_s: Floats, answer_s: float) -> Frozen | None:
    """Finds a plateau that outlasts a step of the inputs by more than `answer_s`."""
    first, last = _plateaus(readings.value)
    frozen = readings.time_s[last] - _next_step_s(steps_s, readings.time_s[first]) > answer_s
    return _finding(readings, first[frozen], last[frozen])


def frozen_amid_noise(readings: Series, longest_s: float) -> Frozen | None:
    """Finds a plateau longer than `longest_s`, in a signal that is noisy the rest of the time."""
    time_s, values = readings
    first, last = _plateaus(values)
    frozen = time_s[last] - time_s[first] > longest_s
    moving = len(values) - np.sum((last - first)[frozen])
    reversals = np.count_nonzero(np.diff(np.sign(np.diff(values[first]))))
    if reversals <= max(NOISE_REVERSAL_SHARE * moving, LEAST_NOISE_REVERSALS):
        return None
    return _finding(readings, first[frozen], last[frozen])


def stuck_readings(readings: Series, steps_s: Floats) -> NDArray[np.bool_]:
    """Marks each plateau on which a noisy sensor stuck briefly, across a step of the inputs."""
    time_s, values = readings
    first, last = _plateaus(values)
    stuck = (last - first >= STUCK_REPEATS) & (_next_step_s(steps_s, time_s[first]) < time_s[last])
    return np.repeat(stuck & (_changing_share(values) >= NEVER_REPEATING_SHARE), last - first + 1)


def _changes(values: Floats) -> NDArray[np.bool_]:
    """For each reading but the first, whether it is new. An invalid one (NaN) always is."""
    return ~(np.abs(np.diff(values)) <= ROUNDING)


def _changing_share(values: Floats) -> float:
    changes = _changes(values)
    return float(changes.sum() / max(changes.size, 1))


def _plateaus(values: Floats) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The first and the last index of each plateau. There must be a value."""
    ends = np.flatnonzero(_changes(values))
    return np.append(0, ends + 1), np.append(ends, len(values) - 1)


def _next_step_s(steps_s: Floats, times_s: Floats) -> Floats:
    """The first step at or after each time; infinite where none follows."""
    return np.append(steps_s, np.inf)[np.searchsorted(steps_s, times_s)]


def _finding(readings: Series, first: NDArray[np.intp], last: NDArray[np.intp]) -> Frozen | None:
    if not first.size:
        return None
    durations_s = readings.time_s[last] - readings.time_s[first]
    return Frozen(float(readings.value[first[0]]), float(durations_s.max()))
