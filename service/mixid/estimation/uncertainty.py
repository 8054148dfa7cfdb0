"""Error bars that hold when the model is not quite right."""

from collections.abc import Sequence

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.ascent import Fit, ascend, inverse
from mixid.estimation.prior import LOWER
from mixid.estimation.search import rank
from mixid.sampling.samples import BusErrors
from mixid.signals import Floats

_RIVAL_TEMPERATURE = 2.0
"""Flattens the weights of rival maxima, since the likelihood is only approximately the true one."""
_IGNORANT_BETA_STD = 0.3
_LOOSE_PASSES = 12
_SHIFT_MARGIN = 2.0
"""The fuel's delay takes up most of a shift, and c only what is left."""


def covariance(fit: Fit, rivals: Sequence[Fit], bus: BusErrors) -> Floats:
    """J⁻¹, widened for coloured residuals, rival maxima and the timing of the bus."""
    total = inverse(fit.information)
    widening = _scatter_ratio(fit, total)
    total *= np.outer(widening, widening)

    weights = np.exp([(rank(fit) - rank(rival)) / _RIVAL_TEMPERATURE for rival in rivals])
    for rival, weight in zip(rivals, weights, strict=True):
        apart = rival.model.theta - fit.model.theta
        total += np.outer(apart, apart) * weight / (1 + weights.sum())

    timed = [ekf.DEAD_TIME, ekf.SHARE_C]
    total[timed, timed] += np.square(timing_stds(fit, bus))
    total[ekf.BETA, ekf.BETA] = _without_prior(total[ekf.BETA, ekf.BETA], fit.prior.std[ekf.BETA])
    return total


def dead_time_by_air(fit: Fit, bus: BusErrors) -> tuple[float, float]:
    """The dead time and its variance, where the instants of the firings are unknown.

    The fuel's delay then says little of it, and the rhythm of the combustions' noise nothing. The
    film keeps the first fit's values, which belong to the delay that the fuel shows.
    """
    shift = _SHIFT_MARGIN * bus.fuel_shift_s / fit.problem.step_s
    quiet = LOWER[ekf.LOG_VAR_COMBUSTION]
    prior = fit.prior.freed(ekf.FUEL_SHIFT, shift).fixed(ekf.LOG_VAR_COMBUSTION, quiet)
    start = Fit.of(fit.problem, prior, fit.model.moved({ekf.LOG_VAR_COMBUSTION: quiet}))
    loose = ascend(start, passes=_LOOSE_PASSES)
    variance = covariance(loose, [], bus)[ekf.DEAD_TIME, ekf.DEAD_TIME]
    return float(loose.model.theta[ekf.DEAD_TIME]), float(variance)


def timing_stds(fit: Fit, bus: BusErrors) -> tuple[float, float]:
    """What the timing of the bus leaves open of the dead time and of c."""
    # Fuel that is one sample out of step moves the film's first outflow into c, or out of it.
    alpha, b, c = fit.model.theta[[ekf.ALPHA, ekf.SHARE_B, ekf.SHARE_C]]
    per_sample = abs((1 - alpha) * (1 - b - c) + max(b, 0.0))
    return bus.delay_s, float(per_sample * bus.fuel_shift_s / fit.problem.sample_time_s)


def _scatter_ratio(fit: Fit, model_covariance: Floats) -> Floats:
    """By how much the blocks of the run scatter more than the model expects (a sandwich)."""
    pulls = fit.last.score @ model_covariance
    pulls -= pulls.mean(axis=0)
    expected = np.diag(model_covariance @ fit.last.information.sum(axis=0) @ model_covariance)
    excess = np.maximum(np.sum(pulls**2, axis=0) - expected, 0.0)
    ratio: Floats = np.sqrt(1 + excess / np.diag(model_covariance))
    return ratio


def _without_prior(variance: float, prior_std: float) -> float:
    """β's prior is tight enough to pass for knowledge, so its error bar shows the data's alone."""
    return max(variance, 1 / max(1 / variance - prior_std**-2, _IGNORANT_BETA_STD**-2))
