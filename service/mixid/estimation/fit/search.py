"""Finds the best of the likelihood's local maxima, and the alternatives that come close to it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.cleaning import cycle_pattern, gated
from mixid.estimation.filter.problem import Model, Problem
from mixid.estimation.fit import neighbours
from mixid.estimation.fit.direct_share import LEAST_SHARE_C, USUAL_C, alias_penalty
from mixid.estimation.fit.neighbours import is_near
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.prior import Prior
from mixid.model.film import FilmStructure
from mixid.sampling.samples import Samples
from mixid.settings import Settings

ROUGH = 30.0
"""Expected gain in log-likelihood at which the first optimisation stops."""
CLOSE = 0.3
"""The same, for a fit that is compared with others."""
ALTERNATIVE_MARGIN = 8.0
"""A maximum within so much log-likelihood of the best one stays a possibility."""
STRUCTURE_MARGIN = 40.0
"""Within so much, the other film structure's maximum has its neighbours searched too."""

_GATING_ROUNDS = 3
_HOPS = 6
_DISTURBANCES = p.in_groups(p.DISTURBANCES, p.VARIANCES)


def structures_of(samples: Samples, settings: Settings) -> tuple[FilmStructure, ...]:
    """The film structures to choose from. With one cylinder per bank the two are the same."""
    if settings.estimator.film_structure != "auto":
        return (settings.estimator.film_structure,)
    return ("bank", "cylinder") if samples.cylinders > 1 else ("bank",)


def first_fit(samples: Samples, prior: Prior, start: Model) -> Fit:
    """A rough fit, and the problem cleaned by it."""
    problem = Problem.of(samples, start.dead_time_s)
    rough = optimise(_without_outliers(problem, prior, start), settled=ROUGH)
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


def basic_maxima(fit: Fit, starts: Sequence[Model]) -> list[Fit]:
    """Of the basic model, the best first: from the other starts and the neighbouring dead times."""
    found = [optimise(fit, settled=CLOSE)]
    learnt = disturbances_of(found[0])
    for start in starts:
        _optimise_from(start.moved(learnt), found)
    for _ in range(_HOPS):
        best = min(found, key=rank)
        for model in neighbours.shifted(best.model, best.problem.sample_time_s):
            _optimise_from(model, found)
        if min(found, key=rank) is best:
            break
    return _leading(found, rank)


def full_maxima(
    fit: Fit, starts: Sequence[Model], structures: dict[FilmStructure, float]
) -> list[Fit]:
    """Of the full model, the best first. `structures` has the cost of each in the prior."""

    def total(fit: Fit) -> float:
        return rank(fit) + structures[fit.model.structure]

    found = [optimise(fit, settled=CLOSE)]
    learnt = disturbances_of(found[0])
    plain = neighbours.plain(found[0])

    def try_from(model: Model) -> None:
        if not _is_known(model, found):
            rough = optimise(fit.at(model), settled=ROUGH)
            _add(optimise(rough, settled=CLOSE, to_beat=rank(found[0]) + STRUCTURE_MARGIN), found)

    for start in starts:
        # The grid's dead time and the first fit's may each be an alias, so both are tried.
        try_from(plain._replace(structure=start.structure))
        try_from(start.moved(learnt))
    if "cylinder" in structures and (earlier := neighbours.a_cycle_earlier(min(found, key=total))):
        try_from(earlier)
    explored: list[Model] = []
    while len(explored) < _HOPS:
        ranked = sorted(found, key=total)
        bests = {each.model.structure: each for each in reversed(ranked)}.values()
        open_ = [
            each
            for each in bests
            if total(each) < total(ranked[0]) + STRUCTURE_MARGIN
            and not any(is_near(model, each) for model in explored)
        ]
        if not open_:
            break
        best = min(open_, key=total)
        explored.append(best.model)
        for model in neighbours.shifted_on_both_paths(best):
            _optimise_from(model, found, held=p.DEAD_TIME)
        for model in neighbours.exchanged(best):
            _add(_optimised(model, found, held=p.LOG_TAU_SENSOR), found)
        if usual := neighbours.with_usual_fast_film(best):
            _add(_optimised(usual, found, held=p.BETA), found)
        far_off = neighbours.with_usual_hfm(best), neighbours.a_cycle_later(best)
        for model in filter(None, far_off):
            try_from(model)
    return _leading(found, total)


def searched_briefly(fit: Fit) -> Fit:
    """The best of a fit and its neighbours, if it has two slow films or a small direct share."""
    if usual := neighbours.with_usual_fast_film(fit):
        fit = min(fit, _optimised(usual, [fit], held=p.BETA), key=rank)
    if fit.model.theta[p.SHARE_C] < USUAL_C:
        later = next(neighbours.shifted_on_both_paths(fit))
        fit = min(fit, _optimised(later, [fit], held=p.DEAD_TIME), key=rank)
    return fit


def disturbances_of(fit: Fit) -> dict[int, float]:
    """The noise and the pulsation that a fit has found. They hold for any other start too."""
    return {index: fit.model.theta[index] for index in _DISTURBANCES}


def rank(fit: Fit) -> float:
    """The cost, with the penalty for an alias."""
    if fit.model.theta[p.SHARE_C] >= LEAST_SHARE_C or np.isinf(fit.cost):
        return fit.cost
    return fit.cost + alias_penalty(fit.model.theta, fit.normal.covariance)


def _leading(found: list[Fit], cost: Callable[[Fit], float]) -> list[Fit]:
    """The best fit, optimised to the end, and those that come close."""
    best, *others = sorted(found, key=cost)
    best = optimise(best)
    return [best, *(other for other in others if cost(other) < cost(best) + ALTERNATIVE_MARGIN)]


def _is_known(model: Model, found: list[Fit]) -> bool:
    return any(is_near(model, known) for known in found)


def _optimise_from(start: Model, found: list[Fit], held: int | None = None) -> None:
    """Add the local maximum that a start value leads to, unless it is known."""
    if not _is_known(start, found):
        _add(_optimised(start, found, held), found)


def _optimised(start: Model, found: list[Fit], held: int | None) -> Fit:
    """As far as it has a prospect of coming close to the best.

    `held` is the parameter that was moved to make the start of a known maximum. It stays until the
    others have adapted. The first long steps would otherwise lead back, or so far astray that the
    optimiser gives up.
    """
    best = min(found, key=rank)
    fit, to_beat = best.at(start), rank(best) + ALTERNATIVE_MARGIN
    if held is not None:
        fit = replace(fit, prior=best.prior.fixed(held, fit.model.theta[held]))
        fit = replace(optimise(fit, settled=ROUGH, to_beat=to_beat + ROUGH), prior=best.prior)
    return optimise(fit, settled=CLOSE, to_beat=to_beat)


def _add(fit: Fit, found: list[Fit]) -> None:
    """Of fits at the same maximum, only the best stays."""
    twins = [known for known in found if is_near(fit.model, known)]
    found[:] = [known for known in found if not is_near(fit.model, known)]
    found.append(min([*twins, fit], key=rank))
