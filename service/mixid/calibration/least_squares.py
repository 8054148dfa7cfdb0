"""Levenberg and Marquardt within bounds, for several problems side by side."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixid.signals import Floats

SETTLED = 0.002
"""A problem is solved when an iteration takes less than this share off its cost."""
_DAMPINGS = np.array([0.1, 1.0, 30.0])
"""Each iteration tries the last one's damping times each of these."""
_PASSES = 4
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 1e-4, 1e5


class Quadratic(NamedTuple):
    """Half the gradient and half the curvature of a sum of squares, by problem."""

    gradient: Floats
    curvature: Floats


class Excess(NamedTuple):
    """Errors that count only where they are above 0, and their slopes by unknown and error."""

    errors: Floats
    slopes: Floats


def minimised(
    cost: Callable[[Floats], Floats],
    quadratic: Callable[[Floats], tuple[Quadratic, Excess]],
    start: Floats,
    bounds: tuple[Floats, Floats],
    iterations: int,
) -> tuple[Floats, Floats]:
    """The unknowns, which are scaled alike, and each problem's cost.

    The last axis is the unknowns', and those before it the problems'. `cost` takes one more axis in
    front. An unknown whose bounds are equal stays as it is.
    """
    lower, upper = bounds
    point = np.clip(start, lower, upper)
    least = cost(point[None])[0]
    damping, is_open = np.full(least.shape, _FIRST_DAMPING), np.ones(least.shape, bool)
    for _ in range(iterations):
        dampings = np.multiply.outer(_DAMPINGS, damping)
        trials = point + _moves(*quadratic(point), dampings, lower - point, upper - point)
        costs = np.nan_to_num(cost(trials), nan=np.inf)
        best = costs.argmin(axis=0)[None]
        found = costs.min(axis=0)
        is_better = found < least
        point = np.where(
            is_better[..., None], np.take_along_axis(trials, best[..., None], 0)[0], point
        )
        damping = np.where(is_better, np.take_along_axis(dampings, best, 0)[0], 300 * damping)
        damping = np.maximum(damping, _LEAST_DAMPING)
        is_open &= np.where(is_better, found < (1 - SETTLED) * least, damping < _MOST_DAMPING)
        least = np.minimum(least, found)
        if not is_open.any():
            break
    return point, least


def _moves(
    quadratic: Quadratic, excess: Excess, dampings: Floats, least: Floats, most: Floats
) -> Floats:
    """One for each damping. Each pass takes in the bounds and excesses that the last has met."""
    unit, slopes = np.eye(least.shape[-1]), excess.slopes
    damped = quadratic.curvature + dampings[..., None, None] * unit
    moves = np.zeros(damped.shape[:-1])
    counts = np.zeros((*dampings.shape, excess.errors.shape[-1]), bool)
    for _ in range(_PASSES):
        errors = excess.errors + (moves[..., None, :] @ slopes)[..., 0, :]
        counts |= errors > 0
        gradient, curvature = of_errors(errors * counts, slopes * counts[..., None, :])
        gradient += quadratic.gradient + (damped @ moves[..., None])[..., 0]
        is_free = np.where(gradient < 0, moves < most, moves > least)
        curvature = np.where(is_free[..., None] & is_free[..., None, :], curvature + damped, unit)
        change = np.linalg.solve(curvature, (gradient * is_free)[..., None])[..., 0]
        moves = np.clip(moves - change, least, most)
    return moves


def of_errors(errors: Floats, slopes: Floats) -> Quadratic:
    """`slopes` has the unknowns' axis before the errors'."""
    return Quadratic((slopes @ errors[..., None])[..., 0], slopes @ slopes.swapaxes(-1, -2))
