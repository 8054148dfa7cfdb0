"""The posterior of the full model, as a sum of Gaussians.

Lags in series can trade places, so the likelihood has long, curved ridges, and J⁻¹ at its maximum
understates the doubt. With the sensor's time constant and the mixing held, it is nearly Gaussian.
So the posterior is cut into overlapping cells along those two, each cell is approximated by a
Gaussian, and the cells are visited outwards from every local maximum until their weight is small.

A small direct share c makes a third ridge: the response then starts so gently that a larger c
behind a longer dead time fits almost as well. Such a posterior is cut along c too, and its cells
are also visited from fits along that ridge.
"""

import functools
import heapq
import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.direct_share import alias_penalty, rarity, up_the_ridge
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.neighbours import has_same_delays
from mixid.estimation.fit.optimiser import Fit
from mixid.estimation.fit.quadratic import peak
from mixid.model.film import FilmStructure
from mixid.signals import Floats

LAGS = [p.LOG_TAU_SENSOR, p.MIXING]
AXES = [*LAGS, p.SHARE_C]
SCALES, POWERS = np.array([0.16, 0.0004, 0.06]), np.array([1.0, 2.0, 1.0])
"""Along an axis, cell k lies at scale · (k + ½)^power. The cells are finer at a short mixing, where
the likelihood's curvature changes fastest. Each is a Gaussian window half as wide as their spacing,
so that together they weigh all alike."""
MIN_STD_TO_CUT = np.array([0.08, 0.002])
"""A lag whose prior is narrower, as with a profile, needs no cutting."""
MAX_C_TO_CUT, MIN_C_STD_TO_CUT, MIN_C_STD_TO_WALK = 0.13, 0.015, 0.01
"""c is cut only where the best fit's is small, and loose or on a flat ridge. A c that is tighter
than the last figure is not searched for one."""
REACH = 4.5
"""Cells are visited down to so much log-weight below the best."""
ALTERNATIVE_REACH = 3.5
"""So much further around the other maxima. Their cells are light but many and far off, so they
matter to the variance, and the other bank may favour them."""
LIGHT = 2.0
"""A cell so much log-weight below the best may rest on its neighbour's pass of the filter."""
SHORT_MIXING_S = 0.004
"""Not around a maximum with less mixing, whose sharp curvature would hide a ridge behind it."""
NEAR, NEAR_IF_LIGHT = 1 / 3, 1.3
"""In cells: how far a component's mean may lie from the pass that it is computed from."""
MAX_PASSES = 60
TRUSTED_GAIN = 3.0
"""The quadratic model of a pass of the filter is trusted for so much gain in log-likelihood."""

_TRIES = 3
_VARIANCES = p.in_groups(p.VARIANCES)

Cell = tuple[int, ...]


class Component(NamedTuple):
    """One cell's part of the posterior."""

    cost: float
    """The negative logarithm of its weight."""
    normal: Gaussian
    fit: Fit
    """The pass of the filter that it is computed from."""
    maximum: Fit
    """The local maximum from which it was reached."""


def components(
    maxima: Sequence[Fit], structures: Mapping[FilmStructure, float], passes: int = MAX_PASSES
) -> list[Component]:
    """The posterior around these local maxima, the heaviest component first.

    `structures` has the cost of each film structure in the prior.
    """
    ridge = up_the_ridge(maxima[0], REACH) if _has_small_c(maxima[0], MIN_C_STD_TO_WALK) else []
    cuts_c = bool(ridge) or _has_small_c(maxima[0], MIN_C_STD_TO_CUT)
    is_cut = np.append(maxima[0].prior.std[LAGS] > MIN_STD_TO_CUT, cuts_c)
    lattice = _Lattice(is_cut, structures, passes)
    found: dict[tuple[object, ...], list[Component]] = {}
    waiting: list[tuple[float, int, Cell, Component]] = []
    order = itertools.count()

    def turn(component: Component) -> float:
        """The cost by which a cell is visited."""
        return component.cost - ALTERNATIVE_REACH * (component.maximum is not maxima[0])

    def queue(cell: Cell, fit: Fit, maximum: Fit) -> None:
        guess = lattice.within(cell, fit, maximum)
        heapq.heappush(waiting, (turn(guess), next(order), cell, guess))

    for fit, maximum in [*zip(maxima, maxima, strict=True), *((each, maxima[0]) for each in ridge)]:
        place = (fit.model.theta[AXES] / SCALES) ** (1 / POWERS)
        queue(tuple((np.floor(place) * is_cut).astype(int).tolist()), fit, maximum)
    first, best = waiting[0][-1], np.inf
    while waiting and waiting[0][0] < best + REACH:
        *_, cell, guess = heapq.heappop(waiting)
        known = found.setdefault((guess.fit.model.structure, *cell), [])
        if any(_same_maximum(guess, other) for other in known):
            continue
        if (component := lattice.refined(cell, guess, best)) is None:
            continue
        known.append(component)
        best = min(best, component.cost)
        if turn(component) < best + REACH:
            for beside in _neighbours(cell, is_cut):
                if not found.get((guess.fit.model.structure, *beside)):
                    queue(beside, component.fit, component.maximum)
    return sorted(itertools.chain(*found.values()), key=lambda each: each.cost) or [first]


def _has_small_c(fit: Fit, least_std: float) -> bool:
    return bool(fit.model.theta[p.SHARE_C] < MAX_C_TO_CUT and fit.normal.std[p.SHARE_C] > least_std)


class _Lattice:
    """The cells' windows, and the passes of the filter that are left to spend on them."""

    def __init__(
        self, is_cut: NDArray[np.bool_], structures: Mapping[FilmStructure, float], passes: int
    ) -> None:
        self._is_cut = is_cut
        self._structures = structures
        self._passes_left = passes

    def within(self, cell: Cell, fit: Fit, maximum: Fit) -> Component:
        """The Gaussian that the fit's quadratic model gives under a cell's window."""
        theta, (to_centre, window) = fit.model.theta, np.zeros((2, p.COUNT))
        if np.isinf(fit.cost):
            return Component(np.inf, Gaussian(theta, fit.prior.covariance), fit, maximum)
        centre, spacing = _centre_and_spacing(cell)
        to_centre[AXES], window[AXES] = centre - theta[AXES], self._is_cut * (spacing / 2) ** -2
        score = fit.score + window * to_centre
        # The noise variances count as settled. The quadratic model fails in their logarithms: near
        # 0 it promises gains that are not there, and its steps swing to and fro.
        score[_VARIANCES] = 0.0
        information = fit.information + np.diag(window)
        step, gain, covariance, log_determinant = peak(theta, score, information)
        cost = fit.cost + window @ to_centre**2 / 2 - gain
        cost += log_determinant / 2 + self._structures[fit.model.structure]
        mean = p.bounded(theta + step)
        cost += alias_penalty(mean, covariance) + rarity(mean)
        return Component(float(cost), Gaussian(mean, covariance), fit, maximum)

    def refined(self, cell: Cell, component: Component, best_cost: float) -> Component | None:
        """From a pass of the filter near its own mean. None if that is not reached."""
        for _ in range(_TRIES):
            if self._is_trusted(cell, component, best_cost):
                return component
            if not self._passes_left:
                return None
            self._passes_left -= 1
            model = component.fit.model._replace(theta=component.normal.mean)
            component = self.within(cell, component.fit.at(model), component.maximum)
        return component if self._is_trusted(cell, component, best_cost) else None

    def _is_trusted(self, cell: Cell, component: Component, best_cost: float) -> bool:
        step = component.normal.mean - component.fit.model.theta
        cells = abs(step[AXES]) * self._is_cut / _centre_and_spacing(cell)[1]
        is_smooth = component.maximum.model.theta[p.MIXING] > SHORT_MIXING_S
        is_light = is_smooth and component.cost > best_cost + LIGHT
        is_near = cells.max() < (NEAR_IF_LIGHT if is_light else NEAR)
        gain = step @ component.fit.information @ step / 2
        return bool(np.isfinite(component.cost) and is_near and gain < TRUSTED_GAIN)


@functools.cache
def _centre_and_spacing(cell: Cell) -> tuple[Floats, Floats]:
    middle = np.array(cell) + 0.5
    return SCALES * middle**POWERS, SCALES * POWERS * middle ** (POWERS - 1)


def _same_maximum(first: Component, second: Component) -> bool:
    """For two components of one cell."""
    apart = abs(first.normal.mean - second.normal.mean)
    return has_same_delays(apart, first.fit.problem.sample_time_s)


def _neighbours(cell: Cell, is_cut: NDArray[np.bool_]) -> list[Cell]:
    """None has a negative mixing."""
    steps = np.eye(len(AXES), dtype=int)[is_cut]
    beside = np.array(cell) + np.concatenate((steps, -steps))
    return [tuple(each) for each in beside.tolist() if each[AXES.index(p.MIXING)] >= 0]
