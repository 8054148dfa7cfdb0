"""Error bars where the noise is not what the filter assumes."""

from dataclasses import replace

import numpy as np
import pytest

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.optimiser import Fit
from mixid.estimation.fit.posterior import components
from mixid.estimation.fit.summary import joint
from mixid.estimation.fit.uncertainty import model_error_variance
from mixid.estimation.methods import estimate
from tests.support.runs import physical

STRUCTURES = {"bank": 0.0, "cylinder": 0.0}


@pytest.fixture(scope="module")
def fit():
    run = physical(air_s=2, fuel_s=2, bus_period_s=0.007)
    return estimate(run.samples(), run.settings).fit


def test_a_model_error_weighs_by_the_readings_that_share_it(fit):
    problem, lasting_s = fit.problem, 0.035
    modelled = problem.simulate(fit.model)
    is_moving = abs(np.diff(modelled, prepend=modelled[0])) > 0.002
    count = np.arange(len(modelled))
    ratios = []
    for error in (0.02 * np.sin(count / 10), np.random.default_rng(0).normal(0, 0.02, len(count))):
        surprised = fit.last._replace(prediction=modelled + error - 0.1 * is_moving)
        wrong = replace(fit, problem=replace(problem, reading=modelled + error), last=surprised)
        ratios.append(model_error_variance(wrong, lasting_s) / model_error_variance(wrong))
    assert ratios == pytest.approx([5, 1], rel=0.3)


def test_a_noise_variance_that_is_off_does_not_move_the_cells(fit):
    score = fit.last.score.copy()
    score[0, p.LOG_VAR_DRIFT] += 3.0
    pulled = Fit(fit.problem, fit.prior, fit.model, fit.last._replace(score=score))
    plain, found = (joint(components([each], STRUCTURES)) for each in (fit, pulled))
    np.testing.assert_array_equal(found.mean, plain.mean)
