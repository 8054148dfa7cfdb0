"""The adaptive EKF over the basic model: the seven parameters, with the sensor as it is set."""

import math
from dataclasses import replace

from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Problem
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.prior import Prior
from mixid.estimation.fit.search import CLOSE, basic_maxima, cleaned, first_fit, structures_of
from mixid.estimation.fit.start import start_models
from mixid.estimation.fit.uncertainty import around_maximum, for_result, model_error_variance
from mixid.sampling.samples import Samples
from mixid.settings import Settings

EVIDENCE = 8.0
"""Gain in log-likelihood, four standard deviations, at which an assumption is given up."""

_ASSUMPTIONS = {p.LOG_TAU_SENSOR: (0.04, 1.0), p.AIR_GAIN: (0.01, 0.2)}
"""Parameters that are fixed unless a score test rejects that: the least change that counts, and
the std of the prior that they then get."""
ASSUMES = (
    "The basic model assumes no lag of the HFM, no second lag of the lambda sensor, no residual"
    " gas, and a film that does not depend on load. The error bars do not allow for any of these."
)


def estimate(samples: Samples, settings: Settings) -> Estimate:
    """From no start values. Raises TooLittleData."""
    assumed = Prior.basic(settings.sensor.known_s, samples.bus_errors, samples.cylinders)
    fit, *alternatives = _maxima(samples, assumed, settings)
    if (variance := model_error_variance(fit)) is not None:
        prior = assumed.fixed(p.LOG_VAR_READING, math.log(variance))
        fit, *alternatives = _maxima(samples, prior, settings)
    for _ in _ASSUMPTIONS:
        if (freer := _without_worst_assumption(fit)) is None:
            break
        fit, *alternatives = _maxima(samples, freer, settings)
    return _estimate(fit, alternatives, samples, (ASSUMES, *_notes(fit, assumed)))


def updated(known: Estimate, samples: Samples) -> Estimate:
    """With more data, from the maximum that is known. Raises TooLittleData."""
    prior, model = known.fit.prior, known.fit.model
    fit = cleaned(Problem.of(samples, model.dead_time_s), prior, model)
    return _estimate(optimise(fit, passes=2, settled=CLOSE), [], samples, known.notes)


def _estimate(
    fit: Fit, alternatives: list[Fit], samples: Samples, notes: tuple[str, ...]
) -> Estimate:
    normal = around_maximum(fit, alternatives)
    return Estimate(fit, for_result(normal, fit, samples.bus_errors), normal, notes)


def _maxima(samples: Samples, prior: Prior, settings: Settings) -> list[Fit]:
    first, *others = start_models(Problem.of(samples), prior, structures_of(samples, settings))
    return basic_maxima(first_fit(samples, prior, first), others)


def _without_worst_assumption(fit: Fit) -> Prior | None:
    """A score test of each assumption, which needs no further pass of the filter."""
    objections = []
    for parameter, (least_change, std) in _ASSUMPTIONS.items():
        freed = replace(fit, prior=fit.prior.freed(parameter, std))
        gain = freed.expected_gain - fit.expected_gain
        if gain > EVIDENCE and abs(freed.step[parameter]) > least_change:
            objections.append(freed)
    return max(objections, key=lambda freed: freed.expected_gain).prior if objections else None


def _notes(fit: Fit, assumed: Prior) -> tuple[str, ...]:
    notes, theta = [], fit.model.theta
    freed = fit.prior.std > 2 * assumed.std
    if freed[p.LOG_TAU_SENSOR]:
        found_ms = 1000 * fit.model.sensor.time_constant_s
        set_ms = 1000 * math.exp(assumed.mean[p.LOG_TAU_SENSOR])
        notes.append(
            f"The lambda sensor's time constant is {found_ms:.0f} ms, not the {set_ms:.0f} ms of"
            " sensor.time_constant_s; the estimate was used."
        )
    if freed[p.AIR_GAIN]:
        notes.append(
            f"Lambda follows the air flow with a gain of {theta[p.AIR_GAIN]:.2f}, not 1, which"
            " was allowed for. Look for leak air or a wrong HFM curve."
        )
    return tuple(notes)
