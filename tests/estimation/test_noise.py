"""The filter finds the noise's colour, the model's miss and the readings' jitter."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from mixid.estimation.filter import noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Problem
from mixid.estimation.fit.adaptation import adapted
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.solution import solve
from tests.support.runs import simulated

PERIOD_S = 0.005


@pytest.fixture(scope="module")
def fit():
    run = simulated(air_s=8, fuel_s=8)
    return solve(run.samples(), run.settings).maxima[0]


def with_noise(fit, draw):
    """The fit's own lambda plus `draw(lambda)`, with the filter adapted to that."""
    raw = Problem.of(simulated(air_s=8, fuel_s=8).samples(), fit.model.dead_time_s)
    modelled = raw.simulate(fit.model)
    return adapted(replace(raw, reading=modelled + draw(modelled)), fit.model)


def lagged(values, lag_s):
    held = np.exp(-PERIOD_S / lag_s)
    return lfilter([1 - held], [1, -held], values)


@pytest.mark.parametrize("lags_s", [(), (0.004,), (0.02,), (0.15,), (0.03, 0.05)], ids=str)
def test_the_innovations_are_white_and_the_error_bars_hold_for_any_colour(fit, lags_s):
    rng, sigmas = np.random.default_rng(0), []

    def coloured(modelled):
        values = rng.normal(size=len(modelled))
        for lag_s in lags_s:
            values = lagged(values, lag_s)
        return 0.003 * values / values.std() + rng.normal(0, 0.0003, len(values))

    for _ in range(8):
        found = optimise(Fit.of(with_noise(fit, coloured), fit.prior, fit.model))
        gaps = (found.model.theta - fit.model.theta) / found.std
        sigmas += list(gaps[[p.LOG_MANIFOLD, p.DEAD_TIME, p.ALPHA, p.SHARE_C]])
    problem = found.problem
    innovation = ((problem.reading - found.last.prediction) / found.last.variance**0.5)[
        problem.scored
    ]
    assert innovation.std() == pytest.approx(1, abs=0.1)
    for lag in (1, 2, 5, 20):
        assert abs(np.corrcoef(innovation[lag:], innovation[:-lag])[0, 1]) < 0.1
    assert 0.6 < np.std(sigmas) < 1.4


def test_readings_whose_age_varies_are_found_and_weigh_less(fit):
    rng = np.random.default_rng(0)

    def aged(modelled):
        age = rng.normal(0, 0.002 / PERIOD_S, len(modelled))
        return age * np.gradient(modelled) + rng.normal(0, 0.0005, len(modelled))

    problem = with_noise(fit, aged)
    assert problem.variances[noise.JITTER] ** 0.5 == pytest.approx(0.002, rel=0.25)
    as_found = problem.scheduled(problem.variances, problem.simulate(fit.model))
    assert np.nanmax(problem.schedule.variance / as_found.variance) > 4


def test_what_the_model_misses_at_the_steps_widens_the_error_bars(fit):
    def std_with(share):
        rng = np.random.default_rng(0)

        def missed(modelled):
            at_steps = np.diff(modelled, prepend=modelled[0]) * rng.normal(size=len(modelled))
            return share * lagged(at_steps, 0.03) + rng.normal(0, 0.0003, len(modelled))

        problem = with_noise(fit, missed)
        return Fit.of(problem, fit.prior, fit.model).std[p.SHARE_C], problem.variances[noise.WHITE]

    (exact, _), (missing, white) = std_with(0), std_with(2)
    assert missing > 2 * exact
    assert white**0.5 == pytest.approx(0.0003, rel=0.2)


def test_the_slopes_by_the_variances_equal_those_by_differences(fit):
    problem, modelled = fit.problem, fit.problem.simulate(fit.model)
    at, scored = problem.scheduled(noise.USUAL, modelled), problem.scored
    for index, step in enumerate(1e-5 * np.diag(noise.USUAL)):
        moved = problem.scheduled(noise.USUAL + step, modelled)
        changes = (moved.innovation - at.innovation, moved.variance - at.variance)
        for change, slopes in zip(changes, at.slopes[..., index].T, strict=True):
            expected = change[scored] / step[index]
            np.testing.assert_allclose(slopes[scored], expected, atol=2e-3 * abs(expected).max())
