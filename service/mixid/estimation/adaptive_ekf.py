"""The default estimator: maximum likelihood by the adaptive EKF over the whole run."""

import math
from dataclasses import replace

from mixid.estimation import filter as ekf
from mixid.estimation.ascent import Fit, ascend
from mixid.estimation.estimate import Estimate
from mixid.estimation.prior import Prior
from mixid.estimation.search import best_and_rivals, cleaned, first_fit
from mixid.estimation.uncertainty import covariance
from mixid.results.result import FilmStructure
from mixid.sampling.samples import Samples
from mixid.settings import Settings

EVIDENCE = 8.0
"""Gain in log-likelihood, four standard deviations, at which an assumption is given up."""

_ASSUMPTIONS = {ekf.LOG_TAU_SENSOR: 0.04, ekf.AIR_SCALE: 0.01}
"""The parameters that are fixed until the data object, each with the least change that matters."""


def estimate(samples: Samples, settings: Settings) -> Estimate:
    """The final pass. Raises TooLittleData."""
    prior, structures = prior_for(samples, settings), structures_for(samples, settings)
    rough = first_fit(samples, prior, structures[0])
    fit, rivals = best_and_rivals(cleaned(samples, prior, rough.model), structures)
    for _ in _ASSUMPTIONS:
        if (freed := _without_worst_assumption(fit)) is None:
            break
        fit, rivals = best_and_rivals(freed, structures)
    return Estimate(fit, covariance(fit, rivals, samples.bus_errors), _notes(fit, prior))


def prior_for(samples: Samples, settings: Settings) -> Prior:
    """The prior that goes with the settings and the bus."""
    sensor_s = settings.sensor.time_constant_s
    return Prior.of(None if sensor_s == "estimate" else sensor_s, samples.bus_errors)


def structures_for(samples: Samples, settings: Settings) -> tuple[FilmStructure, ...]:
    """The film structures to choose from. With one cylinder per bank the two are the same."""
    if settings.estimator.film_structure != "auto":
        return (settings.estimator.film_structure,)
    return ("bank", "cylinder") if samples.cylinders > 1 else ("bank",)


def _without_worst_assumption(fit: Fit) -> Fit | None:
    """A score test of each assumption, which needs no further pass of the filter."""
    objections = []
    for parameter, least_change in _ASSUMPTIONS.items():
        freed = replace(fit, prior=fit.prior.freed(parameter))
        gain = freed.expected_gain - fit.expected_gain
        if gain > EVIDENCE and abs(freed.step[parameter]) > least_change:
            objections.append(freed)
    return ascend(max(objections, key=lambda freed: freed.expected_gain)) if objections else None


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
