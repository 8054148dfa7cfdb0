"""The kernels' own exp and log, against the library's."""

import math

import numba
import numpy as np
import pytest

from mixid.estimation.filter import exponential

exp, log = numba.njit(exponential.exp), numba.njit(exponential.log)


@pytest.mark.parametrize(("largest", "tolerance"), [(1e-6, 5e-16), (2, 1e-15), (700, 2e-13)])
def test_it_is_as_exact_as_its_argument(largest, tolerance):
    xs = np.random.default_rng(0).uniform(-largest, largest, 2000)
    np.testing.assert_allclose([exp(x) for x in xs], np.exp(xs), rtol=tolerance)


@pytest.mark.parametrize("largest", [1e-6, 2, 700])
def test_the_logarithm_is_nearly_as_exact(largest):
    xs = np.exp(np.random.default_rng(0).uniform(-largest, largest, 2000))
    np.testing.assert_allclose([log(x) for x in xs], np.log(xs), rtol=1e-15, atol=1e-15)


def test_the_ends_of_the_range():
    """A lag of 0 gives the lowest, and a wild trial of the optimiser the others."""
    xs = (-math.inf, -1e10, 0.0, 710.0, math.inf, math.nan)
    np.testing.assert_array_equal([exp(x) for x in xs], [0, 0, 1, math.inf, math.inf, math.nan])
