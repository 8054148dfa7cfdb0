"""A start value for the dead time, by cross-correlation."""

from dataclasses import replace

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.prior import MAX_DEAD_TIME_S
from mixid.estimation.problem import Model, Problem, Stretch
from mixid.signals import Floats

_MAX_SAMPLES = 105
_CLIP_SPREADS = 4.0


def rough_dead_time_s(problem: Problem, model: Model) -> float:
    """The delay at which lambda best follows an undelayed model.

    The model low-passes the inputs as the engine does; without it the peak would be late.
    Differences sharpen the peak and remove the mean and the drift.
    """
    period_s = problem.sample_time_s
    lags = max(_MAX_SAMPLES, round(MAX_DEAD_TIME_S / period_s))
    correlation = np.zeros(lags)
    for stretch in problem.stretches:
        modelled = np.diff(_undelayed(problem, stretch, model))
        marks_s = stretch.mark_s
        measured = np.diff(np.interp(marks_s, problem.reading_s, problem.reading))
        limit = _CLIP_SPREADS * np.quantile(abs(measured), 0.995) / 2  # misfires
        size = 1 << (len(measured) + lags).bit_length()
        spectrum = np.fft.rfft(np.clip(measured, -limit, limit), size) * np.conj(
            np.fft.rfft(modelled, size)
        )
        correlation += np.fft.irfft(spectrum)[:lags]
    return _peak(correlation) * period_s


def _undelayed(problem: Problem, stretch: Stretch, model: Model) -> Floats:
    count = len(stretch.mark_s)
    at_marks = replace(
        problem,
        stretches=[stretch._replace(readings=slice(count))],
        reading_s=stretch.mark_s,
        reading=np.zeros(count),
    )
    return at_marks.free_run(model.moved({ekf.DEAD_TIME: 0.0}))


def _peak(values: Floats) -> float:
    """The place of the maximum, refined by a parabola."""
    top = int(np.argmax(values))
    if not 0 < top < len(values) - 1:
        return float(top)
    before, at, after = values[top - 1 : top + 2]
    return top + float((before - after) / (2 * (before - 2 * at + after) - 1e-300))
