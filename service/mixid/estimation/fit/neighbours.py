"""Start values for other local maxima, each made of one that is known."""

import math
from collections.abc import Iterator

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Model
from mixid.estimation.fit.direct_share import LEAST_SHARE_C
from mixid.estimation.fit.optimiser import Fit
from mixid.model.film import time_constant_s
from mixid.signals import Floats

MAX_START_SIGMAS = 2.7
"""Two lags are not exchanged if that takes one further from its prior."""
LONG_HFM_LAG_SIGMAS = 1.4
"""An HFM lag so far above its prior may stand in for a faster manifold."""
SLOW_BETA_SIGMAS = 2.0
"""A fast film whose β is so far above its prior may stand in for the slow one."""
SAME_HFM_LAG_S = 0.006
"""HFM lags that differ by less belong to one maximum."""

_SAME_LAG, _SAME_LAG_IN_FULL = 0.35, 0.15
"""Time constants whose logarithms differ by less belong to one maximum. The full model's maxima
lie closer, since its sensor and film can trade places."""
_FAST_EFFECTS = (p.MIXING, p.RESIDUAL, p.HFM_LAG)
"""They take up the error of a wrong dead time or film structure, so a new start resets them."""


def has_same_delays(apart: Floats, period_s: float) -> bool:
    """Whether parameters so far apart have the dead time and the HFM's lag of one maximum."""
    return bool(apart[p.DEAD_TIME] < period_s / 2 and apart[p.HFM_LAG] < SAME_HFM_LAG_S)


def is_near(model: Model, fit: Fit) -> bool:
    """Whether a model belongs to that fit's maximum."""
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


def plain(fit: Fit) -> Model:
    """With the fast effects and the fast film as usual, so as to suit the other film structure."""
    return _reset(fit, *_FAST_EFFECTS, p.BETA, p.SHARE_B, p.SHARE_C)


def shifted(model: Model, period_s: float) -> Iterator[Model]:
    """Nearly the same step response, one sample later or earlier."""
    dead_time_s, (alpha, beta, a, b, c) = model.dead_time_s, model.film
    later, earlier = {p.DEAD_TIME: dead_time_s + period_s}, {p.DEAD_TIME: dead_time_s - period_s}
    if model.structure == "bank":
        later[p.SHARE_C] = c + a * (1 - alpha) + b * (1 - beta)
        later[p.SHARE_B] = earlier[p.SHARE_C] = 0.0
    yield model.moved(later)
    if dead_time_s > period_s / 2:
        yield model.moved(earlier)


def shifted_on_both_paths(fit: Fit) -> Iterator[Model]:
    """The same, the later first, with an HFM lag that makes up for the shift in the air path."""
    for model in shifted(fit.model, fit.problem.sample_time_s):
        shift_s = model.dead_time_s - fit.model.dead_time_s
        yield model.moved({p.HFM_LAG: model.theta[p.HFM_LAG] + shift_s})


def a_cycle_earlier(fit: Fit) -> Model | None:
    """A start with one film per cylinder, if this fit may have missed a small direct share.

    Such a film gives off its first fuel a whole cycle after the injection. Under a fast trim that
    looks like a large direct share behind a longer dead time.
    """
    problem = fit.problem
    dead_time_s = fit.model.dead_time_s - problem.cylinders * problem.sample_time_s
    if dead_time_s <= 0:
        return None
    usual = _reset(fit, *_FAST_EFFECTS, p.LOG_TAU_SENSOR, p.FILM_LOAD, p.ALPHA, p.BETA, p.SHARE_B)
    changes = {p.DEAD_TIME: dead_time_s, p.SHARE_C: 2 * LEAST_SHARE_C}
    return usual.moved(changes)._replace(structure="cylinder")


def a_cycle_later(fit: Fit) -> Model | None:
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


def exchanged(fit: Fit) -> Iterator[Model]:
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
        is_same = is_near(traded, fit) and abs(math.log(traded_s / film_s)) < _SAME_LAG
        if is_plausible.all() and not is_same:
            yield traded


def with_usual_hfm(fit: Fit) -> Model | None:
    """The model with the HFM's lag at its prior, if the fit has a long one.

    The film's response to load is a zero in the air path. There can be a maximum at which the
    manifold's pole cancels that zero, and the HFM's lag replaces the pair. The start keeps the air
    path's mean delay.
    """
    theta, prior = fit.model.theta, fit.prior
    excess_s, tau_s = theta[p.HFM_LAG] - prior.mean[p.HFM_LAG], math.exp(theta[p.LOG_TAU_S])
    if excess_s <= max(LONG_HFM_LAG_SIGMAS * prior.std[p.HFM_LAG], SAME_HFM_LAG_S):
        return None
    usual = _reset(fit, p.HFM_LAG, p.RESIDUAL, p.STEADY_EVAPORATION)
    return usual.moved({p.LOG_TAU_S: math.log(max(tau_s - excess_s, tau_s / 2))})


def with_usual_fast_film(fit: Fit) -> Model | None:
    """The model with β and b at their priors, if the fit has a second slow film.

    Two such films can share what is in truth one between them. The start keeps their mean delay.
    """
    prior, period_s = fit.prior, fit.problem.sample_time_s
    alpha, beta, a, b, _ = fit.model.film
    if beta <= prior.mean[p.BETA] + SLOW_BETA_SIGMAS * prior.std[p.BETA] or min(a, b) <= 0:
        return None
    slow_s = (a * time_constant_s(alpha, period_s) + b * time_constant_s(beta, period_s)) / (a + b)
    return _reset(fit, p.BETA, p.SHARE_B).moved({p.ALPHA: math.exp(-period_s / slow_s)})
