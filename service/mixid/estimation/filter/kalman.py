"""The steps of a Kalman filter with one scalar equation at a time. They know nothing of engines.

They take floats or dual numbers. With dual numbers the filter carries its own sensitivities.
"""

import math

from mixid.estimation.filter.dual import Dual, Duals, gradient, value
from mixid.estimation.filter.gradient import add_to, along, load, store
from mixid.estimation.filter.parameters import COUNT
from mixid.signals import Floats
from mixid_drivers.jit import subkernel


@subkernel
def project(cov: Floats, slopes: Floats, noise: float, row: Floats) -> float:
    """For v = slopes · x + noise: put its covariances with x in `row`, and return its variance."""
    for i in range(len(row)):
        row[i] = 0.0
    for j in range(len(row)):
        if slopes[j] != 0:  # most are 0
            for i in range(len(row)):
                row[i] += slopes[j] * cov[j, i]
    variance = noise
    for i in range(len(row)):
        variance += slopes[i] * row[i]
    return variance


@subkernel
def project_few(
    cov: Duals, states: tuple[int, ...], slopes: tuple[Dual, ...], noise: Dual, row: Duals
) -> Dual:
    """As `project`, where v depends only on the given states."""
    for i in range(len(row)):
        total = slopes[0] * cov[states[0], i]
        for j in range(1, len(states)):
            total += slopes[j] * cov[states[j], i]
        row[i] = total
    variance: Dual = slopes[0] * row[states[0]] + noise
    for j in range(1, len(states)):
        variance += slopes[j] * row[states[j]]
    return variance


@subkernel
def assign(cov: Duals, row: Duals, variance: Dual, state: int) -> None:
    """The time update of one state: it becomes the v that was just projected."""
    for i in range(len(row)):
        cov[state, i] = cov[i, state] = row[i]
    cov[state, state] = variance


@subkernel
def correct(x: Duals, cov: Duals, row: Duals, variance: Dual, innovation: Dual) -> None:
    """The measurement update, in Joseph form: P − K uᵀ − u Kᵀ + S K Kᵀ, with u = P Hᵀ in `row`.

    That form is stationary in the Kalman gain K, so it needs no gradient of K. It overwrites `row`.
    """
    precision, weighted = 1 / value(variance), innovation / variance
    for i in range(len(row)):
        x[i] += row[i] * weighted
        row[i] -= value(row[i]) * precision / 2 * variance
    # With w = u − S K / 2 now in `row`, the form is P − K wᵀ − w Kᵀ, and K = 2 w / S.
    for i in range(len(row)):
        w_i = row[i]
        k_i = 2 * precision * value(w_i)
        for j in range(len(row)):
            if j <= i:  # loops of a fixed length are unrolled
                k_j = 2 * precision * value(row[j])
                cov[i, j] = cov[j, i] = cov[i, j] - k_i * row[j] - k_j * w_i


@subkernel
def add_likelihood(pending: Floats, count: int, innovation: Dual, variance: Dual) -> float:
    """Put a reading's two rows of slopes behind those of `count` others; returns its cost.

    The information is the sum of the rows' outer products. The score is a weighted sum of the rows,
    so a row's weight rides in its spare lane, and the same product gives both.
    """
    precision = 1 / value(variance)
    root, surprise = math.sqrt(precision), value(innovation) ** 2 * precision
    of_mean = root * gradient(innovation) + along(COUNT, -root * value(innovation))
    of_variance = precision * gradient(variance) + along(COUNT, surprise - 1)
    store(pending, 2 * count, of_mean)
    store(pending, 2 * count + 1, math.sqrt(0.5) * of_variance)
    return (math.log(value(variance)) + surprise) / 2


@subkernel
def settle(pending: Floats, count: int, sums: Floats, block: int) -> None:
    """Add the outer products of so many readings' rows to a block's sums.

    This takes much of the filter's time. So a batch of readings is summed in single precision, and
    four rows of the sum at a time, which stay in the processor's registers.
    """
    for i in range(0, COUNT, 4):
        first = second = third = fourth = along(0, 0.0)
        for n in range(2 * count):
            slopes = load(pending, n)
            first = first + pending[n, i] * slopes
            second = second + pending[n, i + 1] * slopes
            third = third + pending[n, i + 2] * slopes
            fourth = fourth + pending[n, i + 3] * slopes
        add_to(sums, (block, i), first)
        add_to(sums, (block, i + 1), second)
        add_to(sums, (block, i + 2), third)
        add_to(sums, (block, i + 3), fourth)
