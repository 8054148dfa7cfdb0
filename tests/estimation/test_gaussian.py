"""The algebra of Gaussian knowledge, against scipy and plain formulas."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from mixid.estimation.fit.gaussian import Evidence, Gaussian, mixture_of

RNG = np.random.default_rng(0)


def drawn(size=3):
    root = RNG.normal(size=(size, size))
    return Gaussian(RNG.normal(size=size), root @ root.T + 0.1 * np.eye(size))


PRIOR, OTHER, MEASURED = drawn(), drawn(), drawn()


def evidence_of(normal):
    information = np.linalg.inv(normal.covariance)
    return Evidence(information, information @ normal.mean)


def assert_same(found, expected):
    for mine, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-7)


def test_the_posterior_is_the_kalman_update_and_gives_its_evidence_back():
    gain = PRIOR.covariance @ np.linalg.inv(PRIOR.covariance + MEASURED.covariance)
    posterior = PRIOR.given(evidence_of(MEASURED))
    mean = PRIOR.mean + gain @ (MEASURED.mean - PRIOR.mean)
    assert_same(posterior, (mean, (np.eye(3) - gain) @ PRIOR.covariance))
    assert_same(posterior.over(PRIOR), evidence_of(MEASURED))


def test_a_posterior_that_is_wider_than_its_prior_is_no_evidence():
    wider = Gaussian(PRIOR.mean + 1, 2 * PRIOR.covariance)
    assert_same(wider.over(PRIOR), (np.zeros((3, 3)), np.zeros(3)))


def test_surprises_differ_as_the_predictive_densities_do():
    kept = [2, 0]
    measured = MEASURED.part(kept)

    def log_density(normal):
        mean, covariance = normal.part(kept)
        return multivariate_normal(mean, covariance + measured.covariance).logpdf(measured.mean)

    first, second = (each.given_on_part(kept, evidence_of(measured))[1] for each in (PRIOR, OTHER))
    assert first - second == pytest.approx(log_density(OTHER) - log_density(PRIOR))


def test_evidence_on_a_part_moves_the_rest_too():
    kept = [2, 0]
    evidence = evidence_of(MEASURED.part(kept))
    on_whole = evidence.of_cause(np.eye(3)[kept], np.zeros(2), np.zeros(2))
    assert_same(PRIOR.given_on_part(kept, evidence)[0], PRIOR.given(on_whole))


def test_evidence_on_a_part_and_on_a_cause():
    assert_same(evidence_of(MEASURED).of_part([0, 2]), evidence_of(MEASURED.part([0, 2])))
    design, offset, scatter = RNG.normal(size=(3, 2)), RNG.normal(size=3), np.array([0.3, 0, 1])
    precision = np.linalg.inv(MEASURED.covariance + np.diag(scatter**2))
    expected = design.T @ precision @ design, design.T @ precision @ (MEASURED.mean - offset)
    assert_same(evidence_of(MEASURED).of_cause(design, offset, scatter), expected)


def test_the_cost_is_the_negative_log_density():
    normal = Gaussian(np.ones(1), np.array([[4.0]]))
    assert normal.cost_at(np.array([5.0])) == pytest.approx(2 + np.log(2))


def test_a_mixture_has_the_spread_between_its_parts():
    parts = [Gaussian(np.array([mean]), np.eye(1)) for mean in (0.0, 4.0)]
    assert_same(mixture_of(parts, np.array([3.0, 1.0])), ([1], [[4]]))
