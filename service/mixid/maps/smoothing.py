"""Gaussian-process regression over speed and load, with its strength chosen by the data.

A quantity is a trend, plus a smooth field, plus differences that belong to single points. The
last term is what keeps a real bump: only what the error bars can explain is smoothed away.

The work of a regression grows with the cube of its sites, so a large map is done in tiles.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.signals import Floats

MAX_SHIFT_STDS = 1.5
"""Smoothing moves a measured value by at most this many of its standard deviations."""
TILE = 48
"""The most places in a tile."""
NEIGHBOURS = 120
"""A tile is regressed on so many of the nearest sites. They screen off those further out."""

# Candidate hyperparameters, with equal prior probability. Sizes are standard deviations, in units
# of the quantity's usual spread over a map.
_FIELD_SIZES = (0.05, 0.2, 0.5, 1.0, 2.0)
_POINT_SIZES = (0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 2.0)
_VARIANCES = np.square(list(itertools.product(_FIELD_SIZES, _POINT_SIZES)))
_LENGTHS = (0.3, 0.7, 1.5)
"""Correlation lengths, in the logarithms of speed and load."""
_LEVEL_SIZE, _SLOPE_SIZE = 30.0, 3.0

Indices = NDArray[np.intp]


class Estimates(NamedTuple):
    """Values and standard deviations of several quantities at several operating points."""

    value: Floats
    """By place and quantity."""
    std: Floats


class Surface:
    """Several quantities over the map. They are independent but for their errors."""

    def __init__(
        self, sites: Floats, measured: Estimates, correlation: Floats, spread: Floats
    ) -> None:
        """`sites` are speeds and loads, and `correlation` is that of the errors within each.

        `spread` is how much each quantity usually varies over a map.
        """
        self._measured, self._correlation, self._spread = measured, correlation, spread
        self._middle = np.log(sites).mean(axis=0)
        self._sites = np.log(sites) - self._middle
        self._level = np.average(measured.value, axis=0, weights=1 / (measured.std**2 + spread**2))
        self._value = ((measured.value - self._level) / spread).T
        self._std = (measured.std / spread).T
        variances = [
            _variances(self._sites, *each) for each in zip(self._value, self._std, strict=True)
        ]
        self._field_variances = np.array([fields for fields, _ in variances])
        self._point_variances = np.array([points for _, points in variances])

    def smoothed(self) -> Estimates:
        """At the sites."""
        measured, (mean, error) = self._measured, self._regressed(self._sites, are_sites=True)
        # A single real outlier in a smooth map would be taken for noise, so its shift is limited.
        shift = mean - measured.value
        sigmas = abs(shift / measured.std).max(axis=1, keepdims=True)
        excess = np.maximum(sigmas / MAX_SHIFT_STDS, 1)
        return Estimates(
            measured.value + shift / excess, measured.std + (error - measured.std) / excess
        )

    def at(self, others: Floats) -> Estimates:
        """At speeds and loads where nothing was measured."""
        return self._regressed(np.log(others) - self._middle, are_sites=False)

    def _regressed(self, places: Floats, are_sites: bool) -> Estimates:
        mean, variance = np.empty((2, len(places), len(self._spread)))
        for tile in _tiles(places, np.arange(len(places))):
            near = np.argsort(_distances(places[tile], self._sites).min(axis=0))[:NEIGHBOURS]
            is_same = (tile[:, None] == near) & are_sites
            mean[tile], variance[tile] = self._from_sites(places[tile], near, is_same)
        return Estimates(
            self._level + self._spread * mean, self._spread * np.sqrt(np.maximum(variance, 0))
        )

    def _from_sites(
        self, places: Floats, near: Indices, is_same: NDArray[np.bool_]
    ) -> tuple[Floats, Floats]:
        """Mean and variance by place and quantity. `is_same` is by place and site."""
        sites, std, size = self._sites[near], self._std[:, near], len(self._spread)
        same_site = np.eye(len(near), dtype=bool)
        noise = np.einsum("sij,is,js->isj", self._correlation[near], std, std)
        total = (noise[..., None] * same_site[:, None]).reshape(size * len(near), -1)
        total += self._prior_covariance(sites, sites, same_site)
        with_sites = self._prior_covariance(places, sites, is_same)
        gain = np.linalg.solve(total, with_sites.T).T
        local = self._field_variances.sum(axis=1) + self._point_variances
        prior = _LEVEL_SIZE**2 + _SLOPE_SIZE**2 * np.sum(places**2, axis=1) + local[:, None]
        variance = prior - np.sum(gain * with_sites, axis=1).reshape(size, -1)
        return (gain @ self._value[:, near].ravel()).reshape(size, -1).T, variance.T

    def _prior_covariance(
        self, places: Floats, sites: Floats, is_same: NDArray[np.bool_]
    ) -> Floats:
        """A row per quantity and place, and a column per quantity and site."""
        size, trend, fields = len(self._spread), _trend(places, sites), _fields(places, sites)
        covariance = np.zeros((size, len(places), size, len(sites)))
        for i in range(size):
            field = np.tensordot(self._field_variances[i], fields, 1)
            covariance[i, :, i] = trend + field + self._point_variances[i] * is_same
        return covariance.reshape(size * len(places), -1)


def _variances(sites: Floats, value: Floats, std: Floats) -> tuple[Floats, float]:
    """The variance of the field at each of the lengths, and that of single points.

    They are means over the candidates, weighted by their likelihood: unlike the likeliest
    candidate, that does not overfit when there are few sites. Tiles count as independent.
    """
    field_variance, point_variance = _VARIANCES.T[..., None, None]
    cost = np.zeros((len(_LENGTHS), len(_VARIANCES)))
    for tile in _tiles(sites, np.arange(len(sites))):
        places = sites[tile]
        total = _trend(places, places) + field_variance * _fields(places, places)[:, None]
        total += (point_variance + std[tile] ** 2) * np.eye(len(tile))
        cost += np.linalg.solve(total, value[tile]) @ value[tile] + np.linalg.slogdet(total)[1]
    weights = np.exp((cost.min() - cost) / 2)
    of_fields, of_points = (weights @ _VARIANCES).T / weights.sum()
    return of_fields, float(of_points.sum())


def _trend(places: Floats, sites: Floats) -> Floats:
    return _LEVEL_SIZE**2 + _SLOPE_SIZE**2 * places @ sites.T


def _fields(places: Floats, sites: Floats) -> Floats:
    """The correlation at each of the lengths: a Matérn kernel."""
    lengths_apart = _distances(places, sites) / np.reshape(_LENGTHS, (-1, 1, 1))
    fields: Floats = (1 + lengths_apart) * np.exp(-lengths_apart)
    return fields


def _distances(places: Floats, sites: Floats) -> Floats:
    distances: Floats = np.linalg.norm(places[:, None] - sites, axis=2)
    return distances


def _tiles(places: Floats, chosen: Indices) -> Iterator[Indices]:
    """The chosen places, halved across their longer side until each part is a tile."""
    if len(chosen) > TILE:
        along = places[chosen, np.argmax(np.ptp(places[chosen], axis=0))]
        for half in np.array_split(chosen[np.argsort(along, kind="stable")], 2):
            yield from _tiles(places, half)
    elif len(chosen):
        yield chosen
