"""Finds the best of the likelihood's local maxima, and those that rival it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.ascent import Fit, ascend, inverse
from mixid.estimation.disturbances import cycle_pattern, gated
from mixid.estimation.prior import Prior
from mixid.estimation.problem import Model, Problem
from mixid.sampling.samples import Samples

ROUGH = 30.0
"""Expected gain in log-likelihood at which a first climb is good enough."""
CLOSE = 0.3
"""The same, for a fit that is compared with others."""
RIVAL_MARGIN = 8.0
"""A maximum within so much log-likelihood of the best one stays a possibility."""
LEAST_SHARE_C = 0.06
MAX_ALIAS_PENALTY = 15.0

_GATING_ROUNDS = 3
_HOPS = 6
_SAME_SENSOR = 0.35
_DISTURBANCES = [ekf.RIPPLE_COS, ekf.RIPPLE_SIN, *range(ekf.LOG_VAR_READING, ekf.PARAMETERS)]


def first_fit(samples: Samples, prior: Prior, start: Model) -> Fit:
    """A rough fit, and the problem cleaned by it."""
    problem = Problem.of(samples, start.theta[ekf.DEAD_TIME])
    rough = ascend(_without_outliers(problem, prior, start), settled=ROUGH)
    return cleaned(problem, prior, rough.ahead())


def cleaned(problem: Problem, prior: Prior, model: Model) -> Fit:
    """The fit at a model, less the disturbances that the model reveals."""
    pattern = cycle_pattern(problem, model)
    problem = replace(problem, reading=problem.reading - pattern, pattern=pattern)
    return _without_outliers(problem, prior, model)


def _without_outliers(problem: Problem, prior: Prior, model: Model) -> Fit:
    fit = Fit.of(problem, prior, model)
    for _ in range(_GATING_ROUNDS):
        problem = gated(fit.problem, fit.last)
        if problem is fit.problem:
            break
        fit = Fit.of(problem, prior, model)
    return fit


def best_and_rivals(fit: Fit, starts: Sequence[Model]) -> tuple[Fit, list[Fit]]:
    """Climb from the other starts and from the neighbouring dead times; keep what comes close."""
    found = [ascend(fit, settled=CLOSE)]
    learnt = {index: found[0].model.theta[index] for index in _DISTURBANCES}
    for start in starts:
        _climb(start.moved(learnt), found)
    for _ in range(_HOPS):
        best = min(found, key=rank)
        for model in _neighbours(best):
            _climb(model, found)
        if min(found, key=rank) is best:
            break
    best, *others = sorted(found, key=rank)
    best = ascend(best)
    return best, [other for other in others if rank(other) < rank(best) + RIVAL_MARGIN]


def rank(fit: Fit) -> float:
    """The cost, with a penalty for a fit in which no fuel burns at once.

    The dead time ends where the response starts. With c near zero it starts a sample later, and
    the fit is an alias of the one with that longer dead time. The penalty is what it would cost
    to raise c, so noise alone does not incur it.
    """
    short = LEAST_SHARE_C - fit.model.theta[ekf.SHARE_C]
    if short <= 0 or np.isinf(fit.cost):
        return fit.cost
    variance = inverse(fit.information)[ekf.SHARE_C, ekf.SHARE_C]
    return fit.cost + min(float(short**2 / variance / 2), MAX_ALIAS_PENALTY)


def _climb(start: Model, found: list[Fit]) -> None:
    """Add the maximum above a start, unless it is known."""
    if any(_is_near(start, known) for known in found):
        return
    best = min(found, key=rank)
    fit = ascend(best.at(start), settled=CLOSE, rival=rank(best) + RIVAL_MARGIN)
    twins = [known for known in found if _is_near(fit.model, known)]
    found[:] = [known for known in found if not _is_near(fit.model, known)]
    found.append(min([*twins, fit], key=rank))


def _is_near(model: Model, fit: Fit) -> bool:
    apart = abs(model.theta - fit.model.theta)
    return bool(
        model.structure == fit.model.structure
        and apart[ekf.DEAD_TIME] < fit.problem.sample_time_s / 2
        and apart[ekf.LOG_TAU_SENSOR] < _SAME_SENSOR
    )


def _neighbours(fit: Fit) -> Iterator[Model]:
    """Nearly the same step response, one sample later or earlier."""
    model, period_s = fit.model, fit.problem.sample_time_s
    dead_time_s, alpha, beta, b, c = model.theta[ekf.DEAD_TIME : ekf.SHARE_C + 1]
    later, earlier = (
        {ekf.DEAD_TIME: dead_time_s + period_s},
        {ekf.DEAD_TIME: dead_time_s - period_s},
    )
    if model.structure == "bank":
        later[ekf.SHARE_C] = c + (1 - b - c) * (1 - alpha) + b * (1 - beta)
        later[ekf.SHARE_B] = earlier[ekf.SHARE_C] = 0.0
    yield model.moved(later)
    if dead_time_s > period_s / 2:
        yield model.moved(earlier)
