"""Dual numbers rest on numba's low-level API. If these tests fail, that API has moved."""

import math

import numba
import numpy as np
import pytest

MOVED = "numba's extension API has changed; mend gradient.py and dual.py before raising its bound"


def expression(x, y, table):
    """Uses every operation. For plain floats it is also the reference."""
    table[0, 1] = x * y - 2.0 / x + (1 - y) ** 3
    table[1, 0] = 4.0
    table[1, 0] += math.exp(0.5 * x - y) / (y + 2.0) + math.log(3.0 + x) * 2 - y / 4.0
    return (table[0, 1] - 1.0) * table[1, 0] * len(table)


def test_values_and_gradients_equal_those_by_differences():
    point = np.array([0.7, 0.4])
    try:
        from mixid.estimation.filter.dual import (
            at_least,
            gradient,
            local_zeros,
            value,
            variables,
            zeros,
        )
        from mixid.estimation.filter.gradient import rows, store

        compiled = numba.njit(expression)

        @numba.njit
        def evaluate(point):
            theta = variables(point, np.arange(2))
            found = compiled(theta[0], theta[1], zeros((2, 2), theta))
            found += compiled(theta[1], theta[0], local_zeros((2, 2), theta))
            found += at_least(theta[0], 0.5) + at_least(theta[1], 0.5)
            found += local_zeros((3,), theta)[2] + local_zeros((3,), point)[2]
            slopes = rows((1,), np.float32)
            store(slopes, 0, gradient(found))
            return value(found), slopes[0, 0], slopes[0, 1]

        found = evaluate(point)
    except (ImportError, AttributeError, TypeError, numba.NumbaError) as error:
        pytest.fail(f"{MOVED}: {error}")

    def plain(point):
        both = sum(expression(*each, np.zeros((2, 2))) for each in (point, point[::-1]))
        return both + np.maximum(point, 0.5).sum()

    slopes = [(plain(point + step) - plain(point - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    # Gradients have single precision.
    assert found == pytest.approx([plain(point), *slopes], rel=1e-5), MOVED
