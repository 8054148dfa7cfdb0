"""Adapts the filter to a run: the noise's variances, and the readings that no model explains."""

from dataclasses import replace

import numpy as np

from mixid.estimation.filter import noise
from mixid.estimation.filter.cleaning import cycle_pattern, gated
from mixid.estimation.filter.problem import Model, Problem
from mixid.estimation.fit.gaussian import inverse
from mixid.signals import Floats

LOG_VARIANCE_STD = 4.0
"""Of the prior on each variance, around the usual one."""
BEATING_S = 0.0005
"""With more jitter, the meter's raster beats with the bus's. A wrong model would fit that beat with
the ripple of its firings, so it is taken out. With less, that ripple is worth keeping."""

_GATING_ROUNDS = 3
_ITERATIONS = 12
_SETTLED = 3.0
_MAX_GROWTH = 30.0


def adapted(
    raw: Problem, model: Model, variances: Floats = noise.USUAL, may_beat: bool = True
) -> Problem:
    """With the noise and the disturbances that a model leaves. `variances` are a guess."""
    problem = _cleaned(raw, model, variances, with_beat=False)
    variances = _likeliest_variances(problem, problem.simulate(model))
    if may_beat and variances[noise.JITTER] > BEATING_S**2:
        return _cleaned(raw, model, variances, with_beat=True)
    return replace(problem, variances=variances)


def _cleaned(raw: Problem, model: Model, variances: Floats, with_beat: bool) -> Problem:
    pattern = cycle_pattern(raw, model, with_beat)
    problem = replace(raw, reading=raw.reading - pattern, pattern=pattern, variances=variances)
    return without_outliers(problem, model)


def without_outliers(problem: Problem, model: Model) -> Problem:
    """Skipping one may bare another, so this takes a few rounds."""
    problem = replace(problem, around=model)
    for _ in range(_GATING_ROUNDS):
        before, problem = problem, gated(problem)
        if problem is before:
            break
    return problem


def _likeliest_variances(problem: Problem, modelled: Floats) -> Floats:
    """By Fisher scoring."""
    scored, variances = problem.scored, problem.variances
    for _ in range(_ITERATIONS):
        *_, variance, innovation, slopes = problem.scheduled(variances, modelled)
        # By the share of each variance.
        of_mean, of_variance = slopes[scored].transpose(1, 2, 0) * variances[:, None]
        of_mean /= (std := np.sqrt(variance[scored]))
        of_variance /= std**2
        sigmas = innovation[scored] / std
        score = of_variance @ (sigmas**2 - 1) / 2 - of_mean @ sigmas
        score -= np.log(variances / noise.USUAL) / LOG_VARIANCE_STD**2
        information = of_mean @ of_mean.T + of_variance @ of_variance.T / 2
        step = _within(score, information + np.eye(len(score)) / LOG_VARIANCE_STD**2, variances)
        variances = variances * (1 + step)
        if step @ score < 2 * _SETTLED:
            break
    return variances


def _within(score: Floats, information: Floats, variances: Floats) -> Floats:
    """The step in shares of the variances, in which scoring is exact. Each is limited."""
    least = np.maximum(noise.LEAST / variances, 1 / _MAX_GROWTH) - 1
    step, free = np.zeros(len(score)), np.ones(len(score), bool)
    while free.any():
        rest = score[free] - information[np.ix_(free, ~free)] @ step[~free]
        step[free] = inverse(information[np.ix_(free, free)]) @ rest
        if (step >= least).all():
            break
        worst = np.argmax(least - step)
        step[worst], free[worst] = least[worst], False
    return np.minimum(step, _MAX_GROWTH)
