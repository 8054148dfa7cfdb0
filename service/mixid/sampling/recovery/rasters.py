"""Finds the raster in which a signal was measured, after it has been put on another grid.

A held signal changes, and an interpolated one bends, only at its original readings. That activity
repeats with the original raster, so it has a line in its spectrum over time or over crank angle.
A line is only a candidate: resampling.py tests whether the readings really follow from it.
"""

from typing import NamedTuple

import numpy as np

from mixid.signals import Floats

_MAX_PERIOD_S = 1.05
_BINS_PER_READING = 4
_MAX_BINS = 1 << 22
_LINES = 4
_LINE_POWER = 16.0
"""In units of the power that random activity has at any frequency."""
_MAX_HARMONIC = 40
_FUNDAMENTAL_SHARE = 0.4
_BLOCK_S = 1.0
_MIN_BLOCK_PERIODS = 20
_BLOCK_POWER = 4.0


class Raster(NamedTuple):
    """The instants of the original readings."""

    time_s: Floats
    wobble: float
    """The std of its phase about an even pace, in periods: small on the axis that paces it."""

    @property
    def period_s(self) -> float:
        return float(np.ptp(self.time_s) / (len(self.time_s) - 1))


def candidates(time_s: Floats, axis_s: Floats, activity: Floats, shortest_s: float) -> list[Raster]:
    """The rasters at which the activity repeats most strongly.

    `axis_s` is each reading's time, or its crank angle as the time that takes at the mean speed.
    """
    activity = activity - activity.mean()
    bin_s = max(np.ptp(axis_s) / len(axis_s) / _BINS_PER_READING, np.ptp(axis_s) / _MAX_BINS)
    binned = np.bincount(np.rint((axis_s - axis_s[0]) / bin_s).astype(int), activity)
    size = 1 << int(1.5 * len(binned)).bit_length()
    power = abs(np.fft.rfft(binned, size)) ** 2
    rates_hz = np.fft.rfftfreq(size, bin_s)
    power[(rates_hz < 1 / _MAX_PERIOD_S) | (rates_hz > 1 / shortest_s)] = 0
    least = _LINE_POWER * (activity @ activity)
    lines: list[int] = []
    while len(lines) < _LINES and power[peak := int(power.argmax())] > least:
        # Brief activity has harmonics that are as strong as its fundamental.
        near = np.rint(peak / np.arange(1, _MAX_HARMONIC + 1)).astype(int)
        for line in np.unique(near[power[near] > _FUNDAMENTAL_SHARE * power[peak]]).tolist():
            lines.append(line)
            power[int(0.97 * line) : int(1.03 * line) + 2] = 0
    return [tracked(time_s, axis_s, activity, float(rates_hz[line])) for line in lines]


def tracked(time_s: Floats, axis_s: Floats, activity: Floats, rate_hz: float) -> Raster:
    """The raster of about this rate. Its phase follows the activity, since clocks drift."""
    phase = (axis_s - axis_s[0]) * rate_hz
    block = (phase / max(_BLOCK_S * rate_hz, _MIN_BLOCK_PERIODS)).astype(int)
    cos, sin = (np.bincount(block, activity * f(2 * np.pi * phase)) for f in (np.cos, np.sin))
    power = np.bincount(block, activity**2)
    clear = cos**2 + sin**2 > _BLOCK_POWER * power
    if clear.sum() < 3:
        phase, wobble = phase - np.arctan2(sin.sum(), cos.sum()) / (2 * np.pi), 0.0
    else:
        centre = np.bincount(block, phase * activity**2)[clear] / power[clear]
        lag = np.unwrap(np.arctan2(sin, cos)[clear]) / (2 * np.pi)
        line = np.polynomial.Polynomial.fit(centre, lag, 1)
        rest = lag - line(centre)
        phase, wobble = phase - line(phase) - np.interp(phase, centre, rest), float(rest.std())
    # One instant lies beyond each end, so that every reading is between two.
    counts = np.arange(np.floor(phase[0]), np.floor(phase[-1]) + 2)
    beyond = counts - np.clip(counts, phase[0], phase[-1])
    return Raster(np.interp(counts, phase, time_s) + beyond / rate_hz, wobble)
