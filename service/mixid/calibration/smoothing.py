"""Gaussian-process regression over speed and load, with its strength chosen by the data.

A quantity is a trend, plus a smooth field, plus differences that belong to single points. The
last term is what keeps a real bump: only what the error bars can explain is smoothed away.
"""

import itertools
from typing import NamedTuple

import numpy as np

from mixid.signals import Floats

MAX_SHIFT_STDS = 1.5
"""Smoothing moves a measured value by at most this many of its standard deviations."""

# Candidates, each as likely as the next before the data. Sizes are in units of the usual spread.
_FIELD_SIZES = (0.05, 0.2, 0.5, 1.0, 2.0)
_POINT_SIZES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 2.0)
_LENGTHS = (0.3, 0.7, 1.5)
"""In the logarithms of speed and load."""
_LEVEL_SIZE, _SLOPE_SIZE = 30.0, 3.0


class Estimates(NamedTuple):
    """Some quantities at some places."""

    value: Floats
    """By place and quantity."""
    std: Floats


def smoothed(
    sites: Floats, measured: Estimates, correlation: Floats, spread: Floats, others: Floats
) -> Estimates:
    """The quantities at the sites and then at other places, both given as speed and load.

    `correlation` is that of the errors within each site, `spread` how much each quantity usually
    varies over a map. Quantities are independent but for their errors.
    """
    count, size = measured.value.shape
    places = np.log(np.concatenate([sites, others]))
    places -= places[:count].mean(axis=0)
    level = np.average(measured.value, axis=0, weights=1 / (measured.std**2 + spread**2))
    value, std = ((measured.value - level) / spread).T, (measured.std / spread).T

    cross = np.zeros((size, len(places), size, count))
    prior_variance = np.zeros((size, len(places)))
    for i in range(size):
        cross[i, :, i], prior_variance[i] = _learnt(places, value[i], std[i])
    noise = np.einsum("sij,is,js,st->isjt", correlation, std, std, np.eye(count))
    total = (cross[:, :count] + noise).reshape(size * count, -1)
    with_sites = cross.reshape(-1, size * count)
    gain = np.linalg.solve(total, with_sites.T).T
    variance = prior_variance.ravel() - np.sum(gain * with_sites, axis=1)

    mean = level + spread * (gain @ value.ravel()).reshape(size, -1).T
    error = spread * np.sqrt(np.maximum(variance, 0)).reshape(size, -1).T
    # One odd point in a smooth map would pass for noise; the limit leaves it to its own data.
    shift = mean[:count] - measured.value
    excess = np.maximum(abs(shift / measured.std).max(axis=1, keepdims=True) / MAX_SHIFT_STDS, 1)
    mean[:count] = measured.value + shift / excess
    error[:count] += (measured.std - error[:count]) * (1 - 1 / excess)
    return Estimates(mean, error)


def _learnt(places: Floats, value: Floats, std: Floats) -> tuple[Floats, Floats]:
    """The prior covariance of all places with the sites, and the prior variance of each place.

    It is the mean over the candidates, weighted by their likelihood: unlike the likeliest
    candidate, that stays cautious when there are few sites.
    """
    count = len(value)
    trend = _LEVEL_SIZE**2 + _SLOPE_SIZE**2 * places @ places[:count].T
    distance = np.linalg.norm(places[:, None] - places[:count], axis=2)
    fields = [(1 + distance / length) * np.exp(-distance / length) for length in _LENGTHS]
    sizes = np.square(list(itertools.product(_FIELD_SIZES, _POINT_SIZES)))

    cost = np.empty((len(fields), len(sizes)))
    for i, field in enumerate(fields):
        for j, (field_variance, point_variance) in enumerate(sizes):
            total = (
                trend[:count] + field_variance * field[:count] + np.diag(point_variance + std**2)
            )
            cost[i, j] = value @ np.linalg.solve(total, value) + np.linalg.slogdet(total)[1]
    weights = np.exp((cost.min() - cost) / 2)
    field_variances, point_variances = (weights @ sizes).T / weights.sum()

    covariance = trend + np.tensordot(field_variances, fields, 1)
    covariance[:count] += point_variances.sum() * np.eye(count)
    variance = _LEVEL_SIZE**2 + _SLOPE_SIZE**2 * np.sum(places**2, axis=1)
    return covariance, variance + field_variances.sum() + point_variances.sum()
