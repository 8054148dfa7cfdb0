"""Finds the best of the posterior's local maxima, and the alternatives that come close to it.

The maxima differ in the film structure, in the firing at which the response starts, and in which of
several lags is taken for the sensor's. So the search walks over a grid of starts in those three.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Model, Problem
from mixid.estimation.fit.adaptation import adapted, without_outliers
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.prior import Prior
from mixid.estimation.fit.start import start_models
from mixid.model.film import FilmStructure
from mixid.sampling.samples import Samples
from mixid.sampling.series import period_s
from mixid.signals import Series

SEARCH_PERIOD_S = 0.01
"""The walk takes a reading only about this often. Its maxima are then fitted to all."""
ROUGH = 3.0
"""Expected gain in log-posterior at which the first optimisation stops. The noise is adapted there,
and what it takes up of a rougher fit's error would keep the later fits near that one."""
CLOSE = 0.3
"""The same, for a fit that is compared with others."""
HELD = 5.0
"""The same, for a start that is held in its window of the grid."""
ALTERNATIVE_MARGIN = 10.0
"""A maximum within so much log-posterior of the best one stays a possibility."""
WALK_MARGIN = 20.0
"""Within so much, the walk goes on from each film structure's best maximum."""
SENSOR_STEP = 0.8
"""Of the grid, in the logarithm of the sensor's time constant."""
SAME_SIGMAS = 1.5
"""Fits that lie nearer in every parameter of TELLING belong to one maximum."""
TELLING = [p.LOG_MANIFOLD, p.DEAD_TIME, p.ALPHA, p.SHARE_C, p.LOG_SENSOR]

_MAX_STEPS = 4
_KEPT = [
    *(p.LOG_MANIFOLD, p.DEAD_TIME, p.ALPHA, p.SHARE_SUM, p.LOG_SENSOR, p.ASYMMETRY, p.LEAD),
    *p.in_groups(p.DISTURBANCES),
    *range(p.OF_LAMBDA, p.COUNT),
]
"""What a start takes from a known maximum. The rest may have bent to suit that, and is reset."""


def maxima_of(samples: Samples, prior: Prior) -> list[Fit]:
    """From no start values, the best first. Raises TooLittleData."""
    every = max(1, round(SEARCH_PERIOD_S / period_s(samples.readings)))
    thinned = replace(samples, readings=Series._make(each[::every] for each in samples.readings))
    first, *others = start_models(Problem.of(samples), prior)
    raw = Problem.of(thinned, first.dead_time_s)
    rough = optimise(Fit.of(without_outliers(raw, first), prior, first), settled=ROUGH).ahead()
    found = walked(Fit.of(adapted(raw, rough, may_beat=_has_meter(prior)), prior, rough), others)
    return refitted(Problem.of(samples, found[0].model.dead_time_s), prior, found)


def refitted(raw: Problem, prior: Prior, known: Sequence[Fit]) -> list[Fit]:
    """Known maxima, the best first, with the filter adapted to these data at the best."""
    problem = adapted(raw, known[0].model, known[0].problem.variances, _has_meter(prior))
    found: list[Fit] = []
    for fit in known:
        _add(Fit.of(problem, prior, fit.model), found)
    return _leading([optimise(found[0]), *found[1:]])


def ideal_maxima(prior: Prior, known: Sequence[Fit]) -> list[Fit]:
    """The maxima under a prior with no lead, from known ones; none if they fit clearly worse."""
    problem, best, found = known[0].problem, known[0].model, list[Fit]()
    starts = [_fresh(best._replace(structure=each), prior) for each in prior.structures]
    for model in (fit.model for fit in known):  # what passed for a lead may be the air's age
        age_s = model.theta[p.AIR_AGE] + model.theta[p.LEAD] * problem.cycle_s
        starts.append(_fresh(model, prior).moved({p.AIR_AGE: age_s}))
    for fit in (Fit.of(problem, prior, start) for start in starts):
        spread = fit.mass_cost - (fit.cost - fit.expected_gain)
        _add(fit, found, at_most=known[0].mass_cost - spread + WALK_MARGIN)
    if found[0].mass_cost > known[0].mass_cost + ALTERNATIVE_MARGIN:
        return []
    for start in _with_other_sensors(found[0]):
        _add(_held_at(found[0], start, found[0].cost + WALK_MARGIN), found)
    return _leading(found)


def walked(fit: Fit, starts: Sequence[Model] = ()) -> list[Fit]:
    """The maxima that are reached from a fit and from further starts, the best first."""
    found = [optimise(fit, settled=CLOSE)]
    for start in starts:
        _add(fit.at(start), found, WALK_MARGIN)
    visited: list[Fit] = []
    for _ in range(_MAX_STEPS):
        open_ = [
            each
            for each in _best_per_structure(found).values()
            if each.cost < found[0].cost + WALK_MARGIN
            and not any(is_same(each, other) for other in visited)
        ]
        if not open_:
            break
        visited.append(min(open_, key=_cost))
        for start in _starts_around(visited[-1]):
            _add(_held_at(fit, start, found[0].cost + WALK_MARGIN), found)
    return _leading(found)


def is_same(first: Fit, second: Fit) -> bool:
    """Whether two fits belong to one maximum."""
    apart = abs(first.model.theta - second.model.theta)[TELLING]
    is_near = (apart < SAME_SIGMAS * np.maximum(first.std, second.std)[TELLING]).all()
    return bool(is_near) and first.model.structure == second.model.structure


def _has_meter(prior: Prior) -> bool:
    """The basic model's sensor is one lag, with no meter behind it whose raster could beat."""
    return prior.is_free(p.MIXING)


def _starts_around(fit: Fit) -> Iterator[Model]:
    """With the other film structure; with another sensor; a firing or a cycle earlier or later.

    The lead moves with the dead time, which leaves the air path's delay as it is.
    """
    theta, problem, prior = fit.model.theta, fit.problem, fit.prior
    fresh = _fresh(fit.model, prior)
    for structure in prior.structures.keys() - {fresh.structure}:
        yield fresh._replace(structure=structure)
    yield from _with_other_sensors(fit)
    for firings in sorted({1, -1, problem.cylinders, -problem.cylinders}, key=abs):
        later = {p.DEAD_TIME: theta[p.DEAD_TIME] + firings * problem.sample_time_s}
        if prior.is_free(p.LEAD):
            later[p.LEAD] = theta[p.LEAD] + firings / problem.cylinders
        if later[p.DEAD_TIME] > 0:
            yield fresh.moved(later)


def _with_other_sensors(fit: Fit) -> Iterator[Model]:
    fresh = _fresh(fit.model, fit.prior)
    for step in (SENSOR_STEP, -SENSOR_STEP) if fit.prior.is_free(p.LOG_SENSOR) else ():
        yield fresh.moved({p.LOG_SENSOR: fresh.theta[p.LOG_SENSOR] + step})


def _fresh(model: Model, prior: Prior) -> Model:
    bent = p.WARMING if model.is_by_pressure else ()
    kept = {i: model.theta[i] for i in _KEPT if prior.is_free(i) and i not in bent}
    return Model(prior.mean, model.structure).moved(kept)


def _held_at(fit: Fit, start: Model, to_beat: float) -> Fit:
    """Roughly fitted within its window of the grid. The first long steps would else lead back."""
    centre = {index: start.theta[index] for index in (p.DEAD_TIME, p.LOG_SENSOR)}
    held = fit.prior.near(centre, (fit.problem.sample_time_s / 20, SENSOR_STEP / 20))
    return optimise(Fit.of(fit.problem, held, start), settled=HELD, to_beat=to_beat).under(
        fit.prior
    )


def _add(
    fit: Fit, found: list[Fit], margin: float = ALTERNATIVE_MARGIN, at_most: float = np.inf
) -> None:
    """Optimise it while it has a prospect. Of fits at one maximum the best stays, all in order."""
    to_beat = min(found[0].cost + margin, at_most) if found else at_most
    fit = optimise(fit, settled=CLOSE, to_beat=to_beat)
    if found and not fit.cost < found[0].cost + WALK_MARGIN:
        return
    twins = [known for known in found if is_same(fit, known)]
    others = [known for known in found if not is_same(fit, known)]
    found[:] = sorted([min([*twins, fit], key=_cost), *others], key=_cost)


def _best_per_structure(found: Sequence[Fit]) -> dict[FilmStructure, Fit]:
    return {each.model.structure: each for each in reversed(found)}


def _cost(fit: Fit) -> float:
    return fit.cost


def _leading(found: Sequence[Fit]) -> list[Fit]:
    return [fit for fit in found if fit.cost <= found[0].cost + ALTERNATIVE_MARGIN]
