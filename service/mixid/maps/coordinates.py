"""The coordinates in which parameters are averaged and smoothed, and the way back to map values.

Time constants are taken as logarithms, so they stay positive and a power of speed becomes a
straight line. The slow pole is converted to its time constant, since a pole per sample means a
different time at each speed. The share a is computed as 1 − b − c; its coordinate serves only for
its error bar.
"""

import math
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from mixid.maps.one_film import one_film
from mixid.maps.smoothing import Estimates
from mixid.maps.usable import UsableResult, of_best_kind, of_best_model
from mixid.model.film import Film, time_constant_s
from mixid.signals import Floats

DISAGREEMENT_STDS = 4.0
"""Runs at one point that are further apart, in standard deviations, disagree."""
MIN_STD = 1e-5
_OFFSET_S = 0.005
"""Added before taking the logarithm, so that a time near zero does not dominate the map."""
_MAX_POLE_RATIO = 0.95
"""β is set to this share of α where smoothing or filling would make it reach α."""
_FREQUENCIES = np.exp(1j * np.geomspace(1e-3, np.pi, 100))
_LOW_PASS_POLE = 0.6
"""A low-pass that stands for the sensor's lag and the PRBS's bit time, which hide fast dynamics."""
_BETA_PRIOR_STD = 0.15


class Value(NamedTuple):
    """An entry of a map."""

    value: float
    std: float | None = None


class Sampling(NamedTuple):
    """The sample time in one cell, and how many samples pass between two updates of a film."""

    sample_time_s: float
    samples_per_film_update: int


class Group(NamedTuple):
    """Parameters that are averaged and smoothed together, because their errors are correlated."""

    coordinates: Callable[[UsableResult, Sampling], tuple[list[float], list[float]]]
    """Converts a result to coordinates and their standard deviations."""
    values: Callable[[Floats, Floats, Sampling], dict[str, Value]]
    """Converts coordinates and their standard deviations to the maps' values."""
    spread: Floats
    """By how much each coordinate varies over a map, roughly. The data refine it."""
    correlation: Callable[[Floats, Floats, Sampling], Floats]
    """Gives the correlation matrix of the errors at one site, from its coordinates and stds."""
    chosen: Callable[[list[UsableResult]], list[UsableResult]] = of_best_model
    """Gives those runs of one site that may be averaged."""
    prior_driven: tuple[int, ...] = ()
    """Indices of coordinates that the estimator's prior largely decides. It biases all runs
    alike, so combining runs cannot give a smaller error than the best run has."""

    def floored(self, std: Floats, sources: Floats) -> Floats:
        """`std`, with each prior-driven entry raised to at least the smallest of `sources`."""
        is_prior_driven = np.isin(np.arange(len(self.spread)), self.prior_driven)
        return np.where(is_prior_driven, np.maximum(std, sources.min(axis=0)), std)

    def pooled(self, runs: Sequence[UsableResult], sampling: Sampling) -> tuple[Estimates, float]:
        """The mean of the runs of one point, and their largest gap from it in their own stds.

        All coordinates of a run get one weight, so errors that cancel in the run still cancel.
        """
        value, std = np.array([self.coordinates(run, sampling) for run in runs]).swapaxes(0, 1)
        std = np.maximum(std, MIN_STD)
        weights = 1 / np.exp(np.log(std**2).mean(axis=1))
        weights /= weights.sum()
        mean = weights @ value
        gaps = abs(value - mean) / std
        scatter = np.sum(gaps**2, axis=0) / max(len(runs) - 1, 1)
        error = np.sqrt(weights**2 @ std**2 * np.maximum(scatter, 1))
        return Estimates(mean, self.floored(error, std)), float(gaps.max())


def _time_group(name: str, path: str, offset_s: float) -> Group:
    """`path` leads from a run to the time's value and standard deviation."""

    def coordinates(run: UsableResult, _: Sampling) -> tuple[list[float], list[float]]:
        found = attrgetter(path)(run)
        return [math.log(found.value + offset_s)], [found.std / (found.value + offset_s)]

    def values(value: Floats, std: Floats, _: Sampling) -> dict[str, Value]:
        time_s = math.exp(value[0])
        return {name: Value(max(time_s - offset_s, 0.0), time_s * float(std[0]))}

    return Group(coordinates, values, np.array([0.3]), lambda *_: np.eye(1))


def _film_coordinates(run: UsableResult, sampling: Sampling) -> tuple[list[float], list[float]]:
    found = run.parameters
    alpha, shares = found.alpha.value, found.a.value + found.b.value + found.c.value
    # β is often zero, which has no logarithm. So it stays a pole, rescaled to the cell's sampling.
    beta = found.beta.value ** (sampling.sample_time_s / run.sample_time_s)
    log_slow = math.log(time_constant_s(alpha, run.sample_time_s))
    log_slow_std = found.alpha.std / (-alpha * math.log(alpha))
    return (
        [log_slow, beta, found.b.value / shares, found.c.value / shares, found.a.value / shares],
        [log_slow_std, found.beta.std, found.b.std, found.c.std, found.a.std],
    )


def _film_values(value: Floats, std: Floats, sampling: Sampling) -> dict[str, Value]:
    log_slow, beta, b, c, _ = value.tolist()
    log_slow_std, beta_std, b_std, c_std, a_std = std.tolist()
    sample_s, slow_s = sampling.sample_time_s, math.exp(log_slow)
    alpha = math.exp(-sample_s / slow_s)
    beta = max(beta if beta < alpha else _MAX_POLE_RATIO * alpha, 0.0)
    fast_s = time_constant_s(beta, sample_s)
    # tau_fast's std is half the span that β ± std covers; a linearisation fails for β near zero.
    ends_s = [time_constant_s(min(beta + sign * beta_std, alpha), sample_s) for sign in (-1, 1)]
    single = one_film(Film(alpha, beta, 1 - b - c, b, c), *sampling)
    return {
        "alpha": Value(alpha, alpha * sample_s / slow_s * log_slow_std),
        "beta": Value(beta, beta_std),
        "a": Value(1 - b - c, a_std),
        "b": Value(b, b_std),
        "c": Value(c, c_std),
        "tau_slow": Value(slow_s, slow_s * log_slow_std),
        "tau_fast": Value(fast_s, (ends_s[1] - ends_s[0]) / 2),
        "one_film_x": Value(single.x),
        "one_film_tau": Value(single.film_s),
        "one_film_error": Value(single.error_pct),
    }


def _film_correlation(value: Floats, std: Floats, sampling: Sampling) -> Floats:
    """The correlation matrix of the errors of the film's coordinates.

    A run determines the film's response better than its parameters, whose errors offset each
    other. Results carry no covariance, so it is rebuilt from the frequency response's sensitivity
    to each parameter.
    """
    log_slow, beta, b, c, _ = value.tolist()
    alpha = math.exp(-sampling.sample_time_s / math.exp(log_slow))
    # Poles that meet would leave a and b undefined.
    poles = np.array([[alpha], [min(beta, _MAX_POLE_RATIO * alpha)]])
    poles = np.maximum(poles**sampling.samples_per_film_update, [[0.02], [0.01]])
    z = _FREQUENCIES
    slow, fast = (1 - poles) / (z - poles)
    by_alpha, by_beta = (1 - z) / (z - poles) ** 2
    whole = c + (1 - b - c) * slow + b * fast
    slopes = np.array([by_alpha * (1 - b - c), by_beta * b, fast - slow, 1 - slow, whole])
    slopes *= np.sqrt(np.angle(z)) / (z - _LOW_PASS_POLE)
    information = (slopes @ slopes.conj().T).real
    information += 1e-9 * np.trace(information) * np.eye(5)
    # Scaled so that c gets the error bar that it has; the last row is the sum of the shares.
    known_beta = np.delete(np.delete(information, 1, axis=0), 1, axis=1)
    information *= np.linalg.inv(known_beta)[2, 2] / std[3] ** 2
    information[1, 1] += _BETA_PRIOR_STD**-2
    covariance = np.linalg.inv(information)[:4, :4]
    correlation = np.eye(5)
    correlation[:4, :4] = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    return correlation


MANIFOLD = _time_group("tau_s", "parameters.tau_s", 0.0)._replace(chosen=of_best_kind)
DEAD_TIME = _time_group("t_d", "parameters.t_d", _OFFSET_S)
ECU_LAG = _time_group("ecu_lag", "ecu_lag", _OFFSET_S)
FILM = Group(
    _film_coordinates,
    _film_values,
    np.array([0.3, 0.12, 0.1, 0.1, 0.1]),
    _film_correlation,
    prior_driven=(1,),
)
