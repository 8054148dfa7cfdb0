"""Measures lambda's excursion in a row of load steps, and compares two such rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixid.model.load_step import AT_REST_SHARE, Size
from mixid.results.proof import ProofStatus
from mixid.signals import Floats, Series

GRID_S = 0.01
STD_PER_MEDIAN_GAP = 1.05
"""The standard deviation of normal noise, over the median gap between two of its values."""
MEDIAN_INEFFICIENCY = 1.15
"""The median of three or four values is this much noisier than their mean."""
CLEAR_NOISE_SHARE = 0.75
"""Two measurements of the same values hardly ever differ in RMS by this much of their noise."""
CLEAR_RMS_SHARE = 0.05
PEAK_PER_RMS = 4.0


class MeasuredExcursion(NamedTuple):
    size_pct: Size
    noise_pct: float


def measure(lambdas: Series, edges_s: Floats, hold_s: float) -> MeasuredExcursion:
    """Lambda's excursion. `edges_s` are when the steps, up and down in turn, reach the sensor.

    The median over the repeats reduces the noise and drops misfires. Each step is measured from
    its own final level, because a lasting difference between the two loads comes from the base
    fuelling and not from the compensation.
    """
    steps = _steps(lambdas, edges_s, hold_s)
    departures_pct = 100 * (steps / _at_rest(steps)[..., None] - 1)
    std_pct = STD_PER_MEDIAN_GAP * np.median(abs(np.diff(departures_pct, axis=0)))
    noise_pct = MEDIAN_INEFFICIENCY * std_pct / np.sqrt(len(steps))
    return MeasuredExcursion(Size.of(np.median(departures_pct, axis=0)), float(noise_pct))


def step_sizes_pct(air_flow: Series, edges_s: Floats, hold_s: float) -> Floats:
    """The step of the air in each repeat, leaving throttle and manifold half of each hold."""
    high, low = _steps(air_flow, edges_s + hold_s / 2, hold_s / 2).mean(axis=-1).T
    sizes_pct: Floats = 200 * (high - low) / np.maximum(high + low, 1e-9)
    return sizes_pct


def compare(old: Sequence[MeasuredExcursion], new: Sequence[MeasuredExcursion]) -> ProofStatus:
    """Better means clearly so on some bank, with neither peak nor RMS higher on any."""
    clearly_better, any_higher = False, False
    for before, after in zip(old, new, strict=True):
        noise_pct = max(before.noise_pct, after.noise_pct)
        clear_pct = max(CLEAR_NOISE_SHARE * noise_pct, CLEAR_RMS_SHARE * before.size_pct.rms)
        rms_rise_pct = after.size_pct.rms - before.size_pct.rms
        peak_rise_pct = after.size_pct.peak - before.size_pct.peak
        if rms_rise_pct > clear_pct or peak_rise_pct > PEAK_PER_RMS * clear_pct:
            return "worse"
        clearly_better |= rms_rise_pct < -clear_pct
        any_higher |= not (rms_rise_pct <= 0 and peak_rise_pct <= 0)
    return "better" if clearly_better and not any_higher else "no_clear_change"


def _steps(signal: Series, edges_s: Floats, hold_s: float) -> Floats:
    """The signal during the steps, indexed by repeat, direction and time."""
    times_s = edges_s.reshape(-1, 2, 1) + GRID_S * np.arange(round(hold_s / GRID_S))
    steps: Floats = np.interp(times_s, *signal)
    return steps


def _at_rest(steps: Floats) -> Floats:
    levels: Floats = np.median(steps[..., -round(AT_REST_SHARE * steps.shape[-1]) :], axis=-1)
    return levels
