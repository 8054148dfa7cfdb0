"""The steps of a Kalman filter that carries its own sensitivities. Knows nothing of engines.

A name that starts with `d_` is the gradient of its namesake by the parameters.
"""

from mixid.estimation.gradient import WIDTH, Gradient, lane, load, store
from mixid.signals import Floats
from mixid_drivers.jit import subkernel

STATES = 4
"""A constant, so that the loops over the state unroll."""


@subkernel
def combine(
    cov: Floats, d_cov: Floats, row: Floats, d_row: Floats,
    i: int, a: float, d_a: Gradient, j: int, b: float, d_b: Gradient,
    noise: float, d_noise: Gradient,
) -> None:  # fmt: skip
    """For v = a·x[i] + b·x[j] + noise: put in `row` its covariances with x, then its variance.

    Every equation of the model, linearised, has this form.
    """
    for m in range(STATES):
        row[m] = a * cov[i, m] + b * cov[j, m]
        through_cov = a * load(d_cov, (i, m)) + b * load(d_cov, (j, m))
        store(d_row, m, through_cov + cov[i, m] * d_a + cov[j, m] * d_b)
    row[STATES] = a * row[i] + b * row[j] + noise
    through_row = a * load(d_row, i) + b * load(d_row, j)
    store(d_row, STATES, through_row + row[i] * d_a + row[j] * d_b + d_noise)


@subkernel
def assign(cov: Floats, d_cov: Floats, row: Floats, d_row: Floats, state: int) -> None:
    """Make the combination in `row` the new value of a state."""
    for m in range(STATES):
        source = STATES if m == state else m
        cov[state, m] = cov[m, state] = row[source]
        store(d_cov, (state, m), load(d_row, source))
        store(d_cov, (m, state), load(d_row, source))


@subkernel
def correct(
    x: Floats, d_x: Floats, cov: Floats, d_cov: Floats, row: Floats, d_row: Floats,
    innovation: float, d_y: Gradient,
) -> None:  # fmt: skip
    """The measurement update. With u = P Hᵀ in `row`, the Joseph form is P − K uᵀ − u Kᵀ + S K Kᵀ.

    It is stationary in the Kalman gain K, so K's own gradient drops out of the covariance's.
    """
    variance, d_variance = row[STATES], load(d_row, STATES)
    precision = 1 / variance
    for i in range(STATES):
        u_i, k_i, d_u_i = row[i], row[i] * precision, load(d_row, i)
        x[i] += k_i * innovation
        d_change = innovation * precision * (d_u_i - k_i * d_variance) - k_i * d_y
        store(d_x, i, load(d_x, i) + d_change)
        for j in range(i + 1):
            u_j, k_j = row[j], row[j] * precision
            cov[i, j] = cov[j, i] = cov[i, j] - k_i * u_j - u_i * k_j + variance * k_i * k_j
            d_new = (
                load(d_cov, (i, j)) - k_i * load(d_row, j) - k_j * d_u_i + k_i * k_j * d_variance
            )
            store(d_cov, (i, j), d_new)
            store(d_cov, (j, i), d_new)


@subkernel
def add_evidence(
    score: Floats, information: Floats, block: int,
    innovation: float, d_y: Gradient, variance: float, d_variance: Gradient,
) -> None:  # fmt: skip
    """What one reading says of the parameters, through the prediction and through its variance."""
    precision = 1 / variance
    weighted = innovation * precision
    pull = weighted * d_y - (precision - weighted**2) / 2 * d_variance
    store(score, block, load(score, block) + pull)
    of_mean, of_variance = precision * d_y, precision**2 / 2 * d_variance
    for i in range(WIDTH):
        gained = lane(d_y, i) * of_mean + lane(d_variance, i) * of_variance
        store(information, (block, i), load(information, (block, i)) + gained)
