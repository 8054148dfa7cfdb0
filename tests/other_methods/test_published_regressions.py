"""The published case of the film regression, and the transfer function that it rests on."""

import numpy as np
import pytest
from scipy.signal import lfilter

from mixid.estimation.other_methods.regression import VARIANTS, Regression
from mixid.model.film import Film, Transfer
from tests.support.estimators import burnt, prbs

FILM = Film(alpha=0.975, beta=0.33, a=0.32, b=0.37, c=0.31)
PUBLISHED = Transfer(-1.305, 0.322, 0.310, -0.149, -0.145)
OUTPUT_VARIANCE, INPUT_VARIANCE = 3e-3, 1e-2
BIT = 10
"""The case leaves the input open; this is a PRBS of ±1."""


def transfer_of(alpha, beta, a, b, c):
    b1 = a * (1 - alpha) + b * (1 - beta) - c * (alpha + beta)
    b2 = c * alpha * beta - a * (1 - alpha) * beta - b * (1 - beta) * alpha
    return Transfer(-(alpha + beta), alpha * beta, c, b1, b2)


TRUTH = transfer_of(*FILM)


def film_output(u):
    return burnt(FILM, np.append(0.0, u))[1:]


def bias(name, noise, samples):
    """Of the worst coefficient after so many samples: the median over several runs."""
    ends = []
    for seed in range(9):
        u, white = prbs(samples, BIT, seed), np.random.default_rng(100 + seed).normal(size=samples)
        y = {
            "output": film_output(u) + OUTPUT_VARIANCE**0.5 * white,
            # It reaches the film, but not the estimator.
            "input": film_output(u + INPUT_VARIANCE**0.5 * white),
            "coloured": film_output(u) + OUTPUT_VARIANCE**0.5 * lfilter([0.6], [1, -0.8], white),
            "equation": film_output(u)
            + OUTPUT_VARIANCE**0.5 * lfilter([1], [1, *TRUTH[:2]], white),
        }[noise]
        ends.append(Regression(name, 500, noise=OUTPUT_VARIANCE).feed(u, y)[-1])
    return abs(np.median(ends, axis=0) - TRUTH).max()


def test_the_published_coefficients_are_those_of_the_film():
    assert pytest.approx(PUBLISHED, abs=5e-4) == TRUTH
    assert TRUTH.step_response(100) == pytest.approx(FILM.step_response(100))


@pytest.mark.parametrize("film", [FILM, Film(0.618, 0.391, 0.915, -0.192, 0.297)])
def test_the_way_back_is_exact(film):
    transfer = transfer_of(*film)
    assert transfer.film(*transfer.poles()) == pytest.approx(film)


def test_poles_that_no_film_has_give_the_nearest_response():
    transfer = transfer_of(0.8, -0.4, 0.75, 0.05, 0.2)
    assert transfer.film(0.8, 0.0).step_response(50) == pytest.approx(
        transfer.step_response(50), abs=0.02
    )
    assert Transfer(-1.0, 0.5, 0.2, 0.2, 0.1).poles() == (0.5, 0.5)


@pytest.mark.parametrize("name", VARIANTS)
def test_without_noise_exact_no_later_than_published(name):
    samples, u = 10 if name == "lkf" else 13, prbs(1000)
    path = Regression(name, 200, noise=1e-8).feed(u, film_output(u))
    assert not path[0].any()
    assert abs(path[samples - 1 :] - TRUTH).max() < 0.01


@pytest.mark.parametrize("name", ["wrls", "lkf", "lkf-rate"])
def test_least_squares_are_biased_by_all_noise_but_a_white_equation_error(name):
    assert bias(name, "output", 5000) > 0.5
    assert bias(name, "input", 5000) > 0.15
    assert bias(name, "coloured", 5000) > 0.15
    assert bias(name, "equation", 5000) < 0.03


def test_rml_is_unbiased_after_some_hundred_samples():
    assert bias("rml", "input", 200) < 0.03
    assert bias("rml", "output", 500) > 0.03  # later than published
    assert bias("rml", "output", 1000) < 0.03


@pytest.mark.parametrize("noise", ["input", "coloured"])
def test_lkf_iv_is_unbiased_but_far_later_than_published(noise):
    assert bias("lkf-iv", noise, 50) > 0.15
    assert bias("lkf-iv", noise, 5000) < 0.03


def test_lkf_iv_stays_biased_by_output_noise():
    assert bias("lkf-iv", "output", 5000) > 0.3


def test_lkf_rate_follows_a_drifting_coefficient_best():
    u = prbs(3000)
    b0 = TRUTH.b0 + 0.2 * np.sin(np.arange(len(u)) / 200)
    noise = 0.003 * np.random.default_rng(1).normal(size=len(u))
    y = lfilter([1], [1, *TRUTH[:2]], b0 * u + lfilter([0, *TRUTH[3:]], 1, u) + noise)
    miss = {
        name: np.std((Regression(name, 30, noise=1e-5).feed(u, y)[:, 2] - b0)[1000:])
        for name in VARIANTS
    }
    assert miss.pop("lkf-rate") < min(miss.values()) / 3
