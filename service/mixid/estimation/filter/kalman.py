"""The steps of a Kalman filter with one scalar equation at a time. They know nothing of engines."""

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
def assign(cov: Floats, row: Floats, variance: float, state: int) -> None:
    """The time update of one state: it becomes the v that was just projected."""
    for i in range(len(row)):
        cov[state, i] = cov[i, state] = row[i]
    cov[state, state] = variance


@subkernel
def correct(x: Floats, cov: Floats, row: Floats, variance: float, innovation: float) -> None:
    """The measurement update, with P Hᵀ in `row`."""
    precision = 1 / variance
    for i in range(len(row)):
        x[i] += row[i] * precision * innovation
        for j in range(len(row)):
            cov[i, j] -= row[i] * row[j] * precision
