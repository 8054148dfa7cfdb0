"""Levenberg and Marquardt within bounds, for several problems side by side.

The last axis of an array of unknowns is the unknowns', and those before it are the problems'.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixid.signals import Floats

SETTLED = 0.0003
"""A problem is solved when an iteration takes less than this share off its cost."""
MOST_MOVE = 0.7
"""Of one unknown in one iteration. Else those that hardly matter would hold all others back."""
_DAMPINGS = np.array([0.2, 3.0])
"""Each iteration tries the last one's damping times each of these."""
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1.0, 1e-3, 1e4
_PASSES = 4


class Quadratic(NamedTuple):
    """Half the gradient and half the curvature of a sum of squares."""

    gradient: Floats
    curvature: Floats


class Problem(NamedTuple):
    """A sum of squares in two parts, of unknowns that are scaled alike."""

    cost: Callable[[Floats], Floats]
    """Both parts, with any further axes in front."""
    quadratic: Callable[[Floats], Quadratic]
    """The part that takes long to compute."""
    penalty: Callable[[Floats], Quadratic]
    """The part that is quick to compute, and far from quadratic."""
    lower: Floats
    upper: Floats


def minimised(problem: Problem, start: Floats, iterations: int) -> tuple[Floats, Floats]:
    """The unknowns, and each problem's cost."""
    point = np.clip(start, problem.lower, problem.upper)
    least = problem.cost(point)
    damping, is_open = np.full(least.shape, _FIRST_DAMPING), np.ones(least.shape, bool)
    for _ in range(iterations):
        quadratic, dampings = problem.quadratic(point), np.multiply.outer(_DAMPINGS, damping)
        trials = np.array([_trial(problem, quadratic, point, each) for each in dampings])
        costs = np.nan_to_num(problem.cost(trials), nan=np.inf)
        best, found = costs.argmin(axis=0)[None], costs.min(axis=0)
        is_better = is_open & (found < least)
        trial = np.take_along_axis(trials, best[..., None], 0)[0]
        point = np.where(is_better[..., None], trial, point)
        is_settled = (found > (1 - SETTLED) * least) & (damping <= _FIRST_DAMPING)
        damping = np.where(is_better, np.take_along_axis(dampings, best, 0)[0], 30 * damping)
        damping, least = np.maximum(damping, _LEAST_DAMPING), np.minimum(least, found)
        is_open &= ~(is_better & is_settled) & (damping < _MOST_DAMPING)
        if not is_open.any():
            break
    return point, least


def _trial(problem: Problem, quadratic: Quadratic, point: Floats, damping: Floats) -> Floats:
    """The least of the damped quadratic and the true penalty, by a few Newton steps."""
    unit = np.eye(point.shape[-1])
    damped = quadratic.curvature + damping[..., None, None] * unit
    lower = np.maximum(problem.lower, point - MOST_MOVE)
    upper = np.minimum(problem.upper, point + MOST_MOVE)
    trial, stiffness = point, np.zeros_like(damped)
    for _ in range(_PASSES):
        gradient, curvature = problem.penalty(trial)
        gradient += quadratic.gradient + (damped @ (trial - point)[..., None])[..., 0]
        # What a pass has met stays stiff, or the next would fall back into it.
        stiffness = curvature + stiffness / 2
        is_free = np.where(gradient < 0, trial < upper, trial > lower)
        matrix = np.where(is_free[..., None] & is_free[..., None, :], damped + stiffness, unit)
        change = np.linalg.solve(matrix, (gradient * is_free)[..., None])[..., 0]
        trial = np.clip(trial - change, lower, upper)
    return trial


def of_errors(errors: Floats, slopes: Floats) -> Quadratic:
    """`slopes` has the unknowns' axis before the errors'."""
    return Quadratic((slopes @ errors[..., None])[..., 0], slopes @ slopes.swapaxes(-1, -2))
