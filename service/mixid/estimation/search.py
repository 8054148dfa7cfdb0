"""Finds the best of the likelihood's local maxima, and the alternatives that come close to it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mixid.estimation import parameters as p
from mixid.estimation.cleaning import cycle_pattern, gated
from mixid.estimation.optimiser import Fit, optimise
from mixid.estimation.prior import Prior
from mixid.estimation.problem import Model, Problem
from mixid.model.film import FilmStructure, time_constant_s
from mixid.sampling.samples import Samples
from mixid.settings import Settings
from mixid.signals import Floats

ROUGH = 30.0
"""Expected gain in log-likelihood at which the first optimisation stops."""
CLOSE = 0.3
"""The same, for a fit that is compared with others."""
ALTERNATIVE_MARGIN = 8.0
"""A maximum within so much log-likelihood of the best one stays a possibility."""
STRUCTURE_MARGIN = 40.0
"""Within so much, the other film structure's maximum has its neighbours searched too."""
LEAST_SHARE_C = 0.06
MAX_ALIAS_PENALTY = 15.0
MAX_START_SIGMAS = 2.7
"""Two lags are not exchanged if that takes one further from its prior."""
LONG_HFM_LAG_SIGMAS = 1.4
"""An HFM lag so far above its prior may stand in for a faster manifold."""
SLOW_BETA_SIGMAS = 2.0
"""A fast film whose β is so far above its prior may stand in for the slow one."""
SAME_HFM_LAG_S = 0.006
"""HFM lags that differ by less belong to one maximum."""

_GATING_ROUNDS = 3
_HOPS = 6
_SAME_LAG, _SAME_LAG_IN_FULL = 0.35, 0.15
"""Time constants whose logarithms differ by less belong to one maximum. The full model's maxima
lie closer, since its sensor and film can trade places."""
_DISTURBANCES = p.in_groups(p.DISTURBANCES, p.VARIANCES)
_FAST_EFFECTS = (p.MIXING, p.RESIDUAL, p.HFM_LAG)
"""They take up the error of a wrong dead time or film structure, so a new start resets them."""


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
        for model in _shifted(best.model, best.problem.sample_time_s):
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
    plain = _reset(found[0], *_FAST_EFFECTS, p.BETA, p.SHARE_B, p.SHARE_C)

    def try_from(model: Model) -> None:
        if not any(_is_near(model, known) for known in found):
            rough = optimise(fit.at(model), settled=ROUGH)
            _add(optimise(rough, settled=CLOSE, to_beat=rank(found[0]) + STRUCTURE_MARGIN), found)

    for start in starts:
        # The grid's dead time and the first fit's may each be an alias, so both are tried.
        try_from(plain._replace(structure=start.structure))
        try_from(start.moved(learnt))
    if "cylinder" in structures and (earlier := _a_cycle_earlier(min(found, key=total))):
        try_from(earlier)
    explored: list[Model] = []
    while len(explored) < _HOPS:
        ranked = sorted(found, key=total)
        bests = {each.model.structure: each for each in reversed(ranked)}.values()
        open_ = [
            each
            for each in bests
            if total(each) < total(ranked[0]) + STRUCTURE_MARGIN
            and not any(_is_near(model, each) for model in explored)
        ]
        if not open_:
            break
        best = min(open_, key=total)
        explored.append(best.model)
        for model in _shifted_on_both_paths(best):
            if not any(_is_near(model, known) for known in found):
                _add(_optimised_away(model, p.DEAD_TIME, found), found)
        for model in _exchanged(best):
            _add(_optimised_away(model, p.LOG_TAU_SENSOR, found), found)
        if usual := _with_usual_fast_film(best):
            _add(_optimised_away(usual, p.BETA, found), found)
        for model in filter(None, (_with_usual_hfm(best), _a_cycle_later(best))):
            try_from(model)
    return _leading(found, total)


def disturbances_of(fit: Fit) -> dict[int, float]:
    """The noise and the pulsation that a fit has found. They hold for any other start too."""
    return {index: fit.model.theta[index] for index in _DISTURBANCES}


def rank(fit: Fit) -> float:
    """The cost, with the penalty for an alias."""
    if fit.model.theta[p.SHARE_C] >= LEAST_SHARE_C or np.isinf(fit.cost):
        return fit.cost
    return fit.cost + alias_penalty(fit.model.theta, fit.normal.covariance)


def alias_penalty(theta: Floats, covariance: Floats) -> float:
    """For a model in which no fuel burns at once.

    The dead time ends where the response starts. With c near zero it starts a sample later, and
    the fit is an alias of the one with that longer dead time. The penalty is what it would cost
    to raise c, so noise alone does not incur it.
    """
    short = max(LEAST_SHARE_C - theta[p.SHARE_C], 0.0)
    return min(float(short**2 / covariance[p.SHARE_C, p.SHARE_C] / 2), MAX_ALIAS_PENALTY)


def _leading(found: list[Fit], cost: Callable[[Fit], float]) -> list[Fit]:
    """The best fit, optimised to the end, and those that come close."""
    best, *others = sorted(found, key=cost)
    best = optimise(best)
    return [best, *(other for other in others if cost(other) < cost(best) + ALTERNATIVE_MARGIN)]


def _optimise_from(start: Model, found: list[Fit]) -> None:
    """Add the local maximum that a start value leads to, unless it is known."""
    if not any(_is_near(start, known) for known in found):
        _add(_optimised(start, found), found)


def _optimised(start: Model, found: list[Fit]) -> Fit:
    """As far as it has a prospect of coming close to the best."""
    best = min(found, key=rank)
    return optimise(best.at(start), settled=CLOSE, to_beat=rank(best) + ALTERNATIVE_MARGIN)


def _optimised_away(start: Model, held: int, found: list[Fit]) -> Fit:
    """From a start that was made of a known maximum by moving the parameter `held`.

    That one stays until the others have adapted. The first long steps would otherwise lead back, or
    so far astray that the optimiser gives up.
    """
    best = min(found, key=rank)
    fit, to_beat = best.at(start), rank(best) + ALTERNATIVE_MARGIN
    fit = replace(fit, prior=best.prior.fixed(held, fit.model.theta[held]))
    fit = replace(optimise(fit, settled=ROUGH, to_beat=to_beat + ROUGH), prior=best.prior)
    return optimise(fit, settled=CLOSE, to_beat=to_beat)


def _add(fit: Fit, found: list[Fit]) -> None:
    """Of fits at the same maximum, only the best stays."""
    twins = [known for known in found if _is_near(fit.model, known)]
    found[:] = [known for known in found if not _is_near(fit.model, known)]
    found.append(min([*twins, fit], key=rank))


def has_same_delays(apart: Floats, period_s: float) -> bool:
    """Whether parameters so far apart have the dead time and the HFM's lag of one maximum."""
    return bool(apart[p.DEAD_TIME] < period_s / 2 and apart[p.HFM_LAG] < SAME_HFM_LAG_S)


def _is_near(model: Model, fit: Fit) -> bool:
    apart = abs(model.theta - fit.model.theta)
    same_lag = _SAME_LAG_IN_FULL if fit.prior.is_free(p.FILM_LOAD) else _SAME_LAG
    return bool(
        model.structure == fit.model.structure
        and has_same_delays(apart, fit.problem.sample_time_s)
        and apart[p.LOG_TAU_SENSOR] < same_lag
    )


def _reset(fit: Fit, *parameters: int) -> Model:
    """With these parameters at the prior's mean."""
    return fit.model.moved({index: fit.prior.mean[index] for index in parameters})


def _shifted(model: Model, period_s: float) -> Iterator[Model]:
    """Nearly the same step response, one sample later or earlier."""
    dead_time_s, (alpha, beta, a, b, c) = model.dead_time_s, model.film
    later, earlier = {p.DEAD_TIME: dead_time_s + period_s}, {p.DEAD_TIME: dead_time_s - period_s}
    if model.structure == "bank":
        later[p.SHARE_C] = c + a * (1 - alpha) + b * (1 - beta)
        later[p.SHARE_B] = earlier[p.SHARE_C] = 0.0
    yield model.moved(later)
    if dead_time_s > period_s / 2:
        yield model.moved(earlier)


def _shifted_on_both_paths(fit: Fit) -> Iterator[Model]:
    """The same, with an HFM lag that makes up for the shift in the air path."""
    for model in _shifted(fit.model, fit.problem.sample_time_s):
        shift_s = model.dead_time_s - fit.model.dead_time_s
        yield model.moved({p.HFM_LAG: model.theta[p.HFM_LAG] + shift_s})


def _a_cycle_earlier(fit: Fit) -> Model | None:
    """A start with one film per cylinder, if this fit may have missed a small direct share.

    Such a film gives off its first fuel a whole cycle after the injection. Under a fast trim that
    looks like a large direct share behind a longer dead time.
    """
    problem = fit.problem
    dead_time_s = fit.model.dead_time_s - problem.cylinders * problem.sample_time_s
    if dead_time_s <= 0:
        return None
    plain = _reset(fit, *_FAST_EFFECTS, p.LOG_TAU_SENSOR, p.FILM_LOAD, p.ALPHA, p.BETA, p.SHARE_B)
    changes = {p.DEAD_TIME: dead_time_s, p.SHARE_C: 2 * LEAST_SHARE_C}
    return plain.moved(changes)._replace(structure="cylinder")


def _a_cycle_later(fit: Fit) -> Model | None:
    """A start with a direct share, if this fit has one film per cylinder and none.

    The first fuel that such a film gives off, a cycle after the injection, can stand in for it.
    """
    problem = fit.problem
    alpha, beta, a, b, c = fit.model.film.per_update(problem.cylinders)
    if fit.model.structure != "cylinder" or c >= LEAST_SHARE_C:
        return None
    changes = {
        p.DEAD_TIME: fit.model.dead_time_s + problem.cylinders * problem.sample_time_s,
        p.SHARE_C: max(a * (1 - alpha) + b * (1 - beta), LEAST_SHARE_C),
    }
    return _reset(fit, *_FAST_EFFECTS, p.BETA, p.SHARE_B).moved(changes)


def _exchanged(fit: Fit) -> Iterator[Model]:
    """The models in which the sensor has traded its time constant with the film or the manifold.

    Trading with the film leaves the fuel path as it is, and another κ restores the air
    path. Trading with the manifold leaves the air path as it is.
    """
    model, period_s = _reset(fit, p.BETA, p.SHARE_B), fit.problem.sample_time_s
    alpha, beta, a, b, c = fit.model.film
    sensor_s, film_s = model.sensor.time_constant_s, time_constant_s(alpha, period_s)
    # The new film keeps the fuel path's mean delay, and its slope at the start of a step.
    delay_s = a * film_s + b * time_constant_s(beta, period_s) + sensor_s - film_s
    new_c = min(c * film_s / sensor_s, 0.8)
    new_film_s = max(delay_s, period_s / 2) / (1 - new_c)
    # In the air path the film has a zero at τ_slow (1 + κ a), which stays where it is.
    zero_s = film_s * (1 + model.theta[p.FILM_LOAD] * (a + b))
    with_film = {
        p.LOG_TAU_SENSOR: math.log(film_s),
        p.ALPHA: math.exp(-period_s / new_film_s),
        p.SHARE_C: new_c,
        p.FILM_LOAD: (zero_s / new_film_s - 1) / (1 - new_c),
    }
    with_manifold = {p.LOG_TAU_SENSOR: model.theta[p.LOG_TAU_S], p.LOG_TAU_S: math.log(sensor_s)}
    lags = [p.LOG_TAU_S, p.LOG_TAU_SENSOR]
    for traded in map(model.moved, (with_film, with_manifold)):
        is_plausible = (abs(traded.theta - fit.prior.mean) < MAX_START_SIGMAS * fit.prior.std)[lags]
        traded_s = time_constant_s(traded.film.alpha, period_s)
        is_same = _is_near(traded, fit) and abs(math.log(traded_s / film_s)) < _SAME_LAG
        if is_plausible.all() and not is_same:
            yield traded


def _with_usual_hfm(fit: Fit) -> Model | None:
    """The model with the HFM's lag at its prior, if the fit has a long one.

    The film's response to load is a zero in the air path. There can be a maximum at which the
    manifold's pole cancels that zero, and the HFM's lag replaces the pair. The start keeps the air
    path's mean delay.
    """
    theta, prior = fit.model.theta, fit.prior
    excess_s, tau_s = theta[p.HFM_LAG] - prior.mean[p.HFM_LAG], math.exp(theta[p.LOG_TAU_S])
    if excess_s <= max(LONG_HFM_LAG_SIGMAS * prior.std[p.HFM_LAG], SAME_HFM_LAG_S):
        return None
    plain = _reset(fit, p.HFM_LAG, p.RESIDUAL, p.STEADY_EVAPORATION)
    return plain.moved({p.LOG_TAU_S: math.log(max(tau_s - excess_s, tau_s / 2))})


def _with_usual_fast_film(fit: Fit) -> Model | None:
    """The model with β and b at their priors, if the fit has a second slow film.

    Two such films can share what is in truth one between them. The start keeps their mean delay.
    """
    prior, period_s = fit.prior, fit.problem.sample_time_s
    alpha, beta, a, b, _ = fit.model.film
    if beta <= prior.mean[p.BETA] + SLOW_BETA_SIGMAS * prior.std[p.BETA] or min(a, b) <= 0:
        return None
    slow_s = (a * time_constant_s(alpha, period_s) + b * time_constant_s(beta, period_s)) / (a + b)
    return _reset(fit, p.BETA, p.SHARE_B).moved({p.ALPHA: math.exp(-period_s / slow_s)})
