"""Error bars that hold when the model is not quite right."""

import math
from collections.abc import Sequence

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.air_noise import moving_mean
from mixid.estimation.filter.cleaning import after_outlier
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.search import rank
from mixid.sampling.samples import BusErrors
from mixid.signals import Floats

MAX_SURPRISE = 2.0
"""How much more the innovations may vary while lambda moves than while it rests."""

_ALTERNATIVE_TEMPERATURE = 2.0
"""Flattens the weights of other local maxima, since the likelihood is only approximate."""
_IGNORANT_BETA_STD = 0.3
_LOOSE_PASSES = 12
_SHIFT_MARGIN = 2.0
"""The prior of the fuel's shift, in units of the bus's error. That error is sized for its effect
on c, which sees only a part of the shift."""


def model_error_variance(fit: Fit, lasting_s: float = 0.0) -> float | None:
    """The variance of the simulation error while lambda moves, if it exceeds the sensor's noise.

    On a quiet real engine it does. The filter then uses it as its measurement noise, since it would
    otherwise fit the fine shape of each step at the cost of the response as a whole.

    The filter takes that noise as white, but readings that share one error do not average it out.
    So the variance is that of a white noise whose means over `lasting_s` vary as the error's do.
    """
    problem, last = fit.problem, fit.last
    modelled = problem.simulate(fit.model)
    sound = np.isfinite(last.variance) & ~after_outlier(problem, fit.model)
    motion = np.diff(modelled, prepend=modelled[0])[sound] ** 2
    if not motion.any():
        return None
    surprise = (problem.reading - last.prediction)[sound] ** 2 / last.variance[sound]
    if np.average(surprise, weights=motion) < MAX_SURPRISE * surprise.mean():
        return None
    residual = (problem.reading - modelled)[sound]
    residual -= residual.mean()
    variance = float(np.average(residual**2, weights=motion))
    if variance <= math.exp(fit.model.theta[p.LOG_VAR_READING]):
        return None
    readings = max(1, round(lasting_s / max(np.median(np.diff(problem.reading_s)), 1e-6)))
    of_means = float(np.average(moving_mean(residual, readings) ** 2, weights=motion))
    return max(variance, readings * of_means)


def around_maximum(fit: Fit, alternatives: Sequence[Fit]) -> Gaussian:
    """J⁻¹, widened for coloured residuals and for other local maxima."""
    theta, total = fit.normal.scaled(scatter_ratios(fit))
    weights = np.exp(
        [(rank(fit) - rank(other)) / _ALTERNATIVE_TEMPERATURE for other in alternatives]
    )
    for other, weight in zip(alternatives, weights, strict=True):
        apart = other.model.theta - theta
        total += np.outer(apart, apart) * weight / (1 + weights.sum())
    return Gaussian(theta, total)


def for_result(normal: Gaussian, fit: Fit, bus: BusErrors) -> Gaussian:
    """With the doubt that the bus's timing adds, and β's error bar from the data alone."""
    mean, total = normal.mean.copy(), normal.covariance.copy()
    timed = [p.DEAD_TIME, p.SHARE_C]
    total[timed, timed] += np.square(timing_stds(fit, bus))
    total[p.BETA, p.BETA] = _without_prior(total[p.BETA, p.BETA], fit.prior.std[p.BETA])
    if bus.fuel_shift_s:
        mean[p.DEAD_TIME], variance = _dead_time_by_air(fit, bus)
        total[p.DEAD_TIME, p.DEAD_TIME] = max(variance, total[p.DEAD_TIME, p.DEAD_TIME])
    return Gaussian(mean, total)


def _dead_time_by_air(fit: Fit, bus: BusErrors) -> tuple[float, float]:
    """The dead time and its variance, where the instants of the firings are unknown.

    The injection's timing is then uncertain, so a second fit frees the fuel's shift and leaves out
    the combustions' noise. The film stays that of the first fit, which suits the fuel's own delay.
    """
    shift = _SHIFT_MARGIN * bus.fuel_shift_s / fit.problem.step_s
    quiet = p.LOWER[p.LOG_VAR_COMBUSTION]
    prior = fit.prior.freed(p.FUEL_SHIFT, shift).fixed(p.LOG_VAR_COMBUSTION, quiet)
    start = Fit.of(fit.problem, prior, fit.model.moved({p.LOG_VAR_COMBUSTION: quiet}))
    loose = optimise(start, passes=_LOOSE_PASSES)
    variance = around_maximum(loose, []).std[p.DEAD_TIME] ** 2 + bus.delay_s**2
    return float(loose.model.dead_time_s), float(variance)


def timing_stds(fit: Fit, bus: BusErrors) -> tuple[float, float]:
    """What the timing of the bus leaves open of the dead time and of c."""
    # Fuel that is one sample out of step moves the film's first outflow into c, or out of it.
    alpha, _, a, b, _ = fit.model.film
    per_sample = abs((1 - alpha) * a + max(b, 0.0))
    return bus.delay_s, float(per_sample * bus.fuel_shift_s / fit.problem.sample_time_s)


def scatter_ratios(fit: Fit) -> Floats:
    """By how much the blocks of the run scatter more than the model expects (a sandwich)."""
    model_covariance = fit.normal.covariance
    pulls = fit.last.score @ model_covariance
    pulls -= pulls.mean(axis=0)
    expected = np.diag(model_covariance @ fit.last.information.sum(axis=0) @ model_covariance)
    excess = np.maximum(np.sum(pulls**2, axis=0) - expected, 0.0)
    ratio: Floats = np.sqrt(1 + excess / np.diag(model_covariance))
    return ratio


def _without_prior(variance: float, prior_std: float) -> float:
    """β's variance from the data alone. With its tight prior it would always seem determined."""
    return max(variance, 1 / max(1 / variance - prior_std**-2, _IGNORANT_BETA_STD**-2))
