"""The default estimator: maximum likelihood by the adaptive EKF over the whole run."""

import math
from dataclasses import replace

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.ascent import Fit
from mixid.estimation.disturbances import after_outlier
from mixid.estimation.estimate import Estimate
from mixid.estimation.prior import Prior
from mixid.estimation.problem import Problem
from mixid.estimation.search import best_and_rivals, first_fit
from mixid.estimation.start import start_models
from mixid.estimation.uncertainty import covariance, dead_time_by_air
from mixid.results.result import FilmStructure
from mixid.sampling.samples import Samples
from mixid.settings import Settings

EVIDENCE = 8.0
"""Gain in log-likelihood, four standard deviations, at which an assumption is given up."""

MAX_SURPRISE = 2.0
"""How much more the innovations may vary while lambda moves than while it rests."""

_ASSUMPTIONS = {ekf.LOG_TAU_SENSOR: 0.04, ekf.AIR_SCALE: 0.01}
"""The parameters that are fixed until the data object, each with the least change that matters."""


def estimate(samples: Samples, settings: Settings) -> Estimate:
    """The final pass. Raises TooLittleData."""
    assumed = Prior.of(settings.sensor.known_s, samples.bus_errors, samples.cylinders)
    fit, rivals = _search(samples, assumed, settings)
    if (variance := _model_error_variance(fit)) is not None:
        prior = assumed.fixed(ekf.LOG_VAR_READING, math.log(variance))
        fit, rivals = _search(samples, prior, settings)
    for _ in _ASSUMPTIONS:
        if (freer := _without_worst_assumption(fit)) is None:
            break
        fit, rivals = _search(samples, freer, settings)
    total, dead_time_s = covariance(fit, rivals, samples.bus_errors), None
    if samples.bus_errors.fuel_shift_s:
        dead_time_s, variance = dead_time_by_air(fit, samples.bus_errors)
        total[ekf.DEAD_TIME, ekf.DEAD_TIME] = max(variance, total[ekf.DEAD_TIME, ekf.DEAD_TIME])
    return Estimate(fit, total, _notes(fit, assumed), dead_time_s=dead_time_s)


def _search(samples: Samples, prior: Prior, settings: Settings) -> tuple[Fit, list[Fit]]:
    first, *others = start_models(Problem.of(samples), prior, _structures(samples, settings))
    return best_and_rivals(first_fit(samples, prior, first), others)


def _structures(samples: Samples, settings: Settings) -> tuple[FilmStructure, ...]:
    """The film structures to choose from. With one cylinder per bank the two are the same."""
    if settings.estimator.film_structure != "auto":
        return (settings.estimator.film_structure,)
    return ("bank", "cylinder") if samples.cylinders > 1 else ("bank",)


def _model_error_variance(fit: Fit) -> float | None:
    """How far the free run misses while lambda moves, if the model's error outweighs the noise.

    On a quiet real engine it does. The likelihood would then chase the fine shape of each step at
    the cost of the response as a whole, so no reading may count as more exact than the model is.
    """
    problem, last = fit.problem, fit.last
    modelled = problem.free_run(fit.model)
    sound = np.isfinite(last.variance) & ~after_outlier(problem, fit.model)
    motion = np.diff(modelled, prepend=modelled[0])[sound] ** 2
    if not motion.any():
        return None
    surprise = (problem.reading - last.prediction)[sound] ** 2 / last.variance[sound]
    if np.average(surprise, weights=motion) < MAX_SURPRISE * surprise.mean():
        return None
    residual = (problem.reading - modelled)[sound]
    variance = float(np.average((residual - residual.mean()) ** 2, weights=motion))
    return variance if variance > math.exp(fit.model.theta[ekf.LOG_VAR_READING]) else None


def _without_worst_assumption(fit: Fit) -> Prior | None:
    """A score test of each assumption, which needs no further pass of the filter."""
    objections = []
    for parameter, least_change in _ASSUMPTIONS.items():
        freed = replace(fit, prior=fit.prior.freed(parameter))
        gain = freed.expected_gain - fit.expected_gain
        if gain > EVIDENCE and abs(freed.step[parameter]) > least_change:
            objections.append(freed)
    return max(objections, key=lambda freed: freed.expected_gain).prior if objections else None


def _notes(fit: Fit, assumed: Prior) -> tuple[str, ...]:
    notes, theta = [], fit.model.theta
    freed = fit.prior.std > assumed.std
    if freed[ekf.LOG_TAU_SENSOR]:
        found_ms = 1000 * math.exp(theta[ekf.LOG_TAU_SENSOR])
        set_ms = 1000 * math.exp(assumed.mean[ekf.LOG_TAU_SENSOR])
        notes.append(
            f"The lambda sensor's time constant is {found_ms:.0f} ms, not the {set_ms:.0f} ms of"
            " sensor.time_constant_s; the estimate was used."
        )
    if freed[ekf.AIR_SCALE]:
        notes.append(
            f"Lambda follows the air flow with a gain of {theta[ekf.AIR_SCALE]:.2f}, not 1, which"
            " was allowed for. Look for leak air or a wrong HFM curve."
        )
    return tuple(notes)
