"""The maximum of a quadratic log-posterior within the parameters' bounds.

An estimate needs some hundreds of them. The matrices are so small that numpy would spend its time
on calls, so this is a kernel.
"""

import math
from typing import NamedTuple

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import RIDGE
from mixid.signals import Floats
from mixid_drivers.jit import kernel, subkernel


class Peak(NamedTuple):
    """Of `score · step − ½ stepᵀ J step`, where J is the information."""

    step: Floats
    """J⁻¹ s, with each parameter that would cross a bound stopped at it."""
    gain: float
    """The log-posterior's rise over that step."""
    covariance: Floats
    """J⁻¹."""
    log_determinant: float
    """Of J."""


def peak(theta: Floats, score: Floats, information: Floats) -> Peak:
    """From the log-posterior's gradient and curvature at θ."""
    lower, upper = p.bounds(theta)
    step, covariance = np.zeros(len(theta)), information.copy()
    log_determinant = _solve(score, lower - theta, upper - theta, covariance, step)
    return Peak(step, float(step @ (score - information @ step / 2)), covariance, log_determinant)


@subkernel
def _invert(matrix: Floats) -> float:
    """In place, by Gauss and Jordan; returns the log-determinant.

    A positive definite matrix needs no pivoting, and so the parameters' units do not matter.
    """
    size, log_determinant = len(matrix), 0.0
    for i in range(size):
        matrix[i, i] *= 1 + RIDGE
    row = np.empty(size)
    for k in range(size):
        pivot, matrix[k, k] = matrix[k, k], 1.0
        log_determinant += math.log(abs(pivot))
        for j in range(size):
            row[j] = matrix[k, j] / pivot
        for i in range(size):
            factor, matrix[i, k] = matrix[i, k], 0.0
            for j in range(size):
                matrix[i, j] -= factor * row[j]
        for j in range(size):
            matrix[k, j] = row[j]
    return log_determinant


@subkernel
def _furthest_out(step: Floats, least: Floats, most: Floats) -> int:
    """The parameter with the largest share of its step beyond a bound; −1 if there is none."""
    worst, largest = -1, 0.0
    for i in range(len(step)):
        share = max(least[i] - step[i], step[i] - most[i]) / max(abs(step[i]), 1e-300)
        if share > largest:
            worst, largest = i, share
    return worst


@kernel("f8(f8[::1], f8[::1], f8[::1], f8[:, ::1], f8[::1])")
def _solve(
    score: Floats,
    least: Floats,
    most: Floats,
    matrix: Floats,  # in J, out J⁻¹
    step: Floats,  # in zeros, out the step
) -> float:
    size, log_determinant = len(step), _invert(matrix)
    for i in range(size):
        for j in range(size):
            step[i] += matrix[i, j] * score[j]
    covariance = matrix.copy()
    for _ in range(size):
        worst = _furthest_out(step, least, most)
        if worst < 0:
            break
        # The others follow as they would a measurement of that parameter at its bound.
        stop, row = min(max(step[worst], least[worst]), most[worst]), covariance[worst].copy()
        surprise = stop - step[worst]
        for i in range(size):
            gain = row[i] / row[worst]
            step[i] += gain * surprise
            for j in range(size):
                covariance[i, j] -= gain * row[j]
        step[worst] = stop
        for i in range(size):
            covariance[i, worst] = covariance[worst, i] = 0.0
    return log_determinant
