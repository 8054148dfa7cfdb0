"""The Kalman filter's steps for a state of any size, without sensitivities.

Parameters are states here, so kalman.py, whose state has a fixed size, does not fit.
"""

from mixid.signals import Floats
from mixid_drivers.jit import subkernel


@subkernel
def project(cov: Floats, slopes: Floats, noise: float, row: Floats) -> float:
    """For v = slopes · x + noise: put its covariances with x in `row`, and return its variance."""
    for i in range(len(row)):
        row[i] = 0.0
    for j in range(len(row)):
        if slopes[j] != 0:  # most are
            for i in range(len(row)):
                row[i] += slopes[j] * cov[j, i]
    variance = noise
    for i in range(len(row)):
        variance += slopes[i] * row[i]
    return variance


@subkernel
def correct(x: Floats, cov: Floats, row: Floats, variance: float, innovation: float) -> None:
    """The measurement update in Joseph form: P − K uᵀ − u Kᵀ + S K Kᵀ, with u in `row`."""
    for i in range(len(x)):
        k_i = row[i] / variance
        x[i] += k_i * innovation
        for j in range(i + 1):
            k_j = row[j] / variance
            cov[i, j] = cov[j, i] = cov[i, j] - k_i * row[j] - row[i] * k_j + variance * k_i * k_j
