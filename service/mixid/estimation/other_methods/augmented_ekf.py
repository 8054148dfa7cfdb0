"""The augmented EKF: one pass over the run, with the parameters as states."""

import numpy as np

from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.parameters import bounds
from mixid.estimation.filter.problem import Model, Problem
from mixid.estimation.fit.prior import Prior
from mixid.estimation.other_methods import augmented_kernel as augmented
from mixid.estimation.other_methods.groundwork import Groundwork
from mixid.sampling.samples import Samples
from mixid.settings import Settings
from mixid.signals import Floats

WALK_SHARE = 0.05
"""Of the expected error: the parameters' random walk per reading that fails the χ² test."""

EXPECTED_ERRORS = {
    # Of the start values, in the order of the augmented state.
    p.LOG_MANIFOLD: 0.3,
    p.DEAD_TIME: 0.005,
    p.ALPHA: 0.06,
    p.BETA: 0.1,
    p.SHARE_B: 0.1,
    p.SHARE_C: 0.06,
    p.SHARE_SUM: 0.05,
    p.LOG_SENSOR: 0.4,
}
_ESTIMATED = list(EXPECTED_ERRORS)
AIR_VARIANCE = 0.004**2
"""Of the HFM's noise per firing."""


def estimate(samples: Samples, settings: Settings) -> Estimate:
    """From one reading per mark. Raises TooLittleData."""
    ground = Groundwork.of(samples, settings)
    final = parameter_path(ground.at_marks(), ground.prior, ground.start)[-1]
    return ground.appraised(ground.start.moved(dict(zip(_ESTIMATED, final, strict=True))))


def noise_variances(problem: Problem, model: Model) -> Floats:
    """Of a reading, a combustion, the air and the gain. All colour counts as the combustions'."""
    held = float(model.sensor.unsettled(np.array(problem.sample_time_s)))
    variances = problem.variances
    combustion = variances[noise.FAST : noise.MISS].sum() * (1 + held) / (1 - held)
    combustion += variances[noise.ROUGH]
    return np.array([variances[noise.WHITE], combustion, AIR_VARIANCE, variances[noise.GAIN]])


def parameter_path(problem: Problem, prior: Prior, start: Model) -> Floats:
    """The parameters after each reading. Across a gap only they and their covariance carry over."""
    theta = start.theta
    variance = np.minimum(list(EXPECTED_ERRORS.values()), prior.std[_ESTIMATED]) ** 2
    limits = np.array([bound[_ESTIMATED] for bound in bounds(theta)])
    films = problem.films(start)
    lost_track = np.where(problem.use == noise.RESUME, noise.LOST_TRACK_VARIANCE, 0.0)
    reading = np.where(problem.skipped, np.nan, problem.reading)

    parameters = slice(augmented.PARAMETERS)
    x, cov = theta[_ESTIMATED], np.diag(variance)
    path = np.empty((len(reading), augmented.PARAMETERS))
    for stretch in problem.stretches:
        mark_s, air, fuel, part = stretch.mark_s, stretch.air, stretch.fuel, stretch.readings
        ripple = theta[[p.RIPPLE_COS, p.RIPPLE_SIN]] @ stretch.ripple
        inflow = 1 + theta[p.AIR_GAIN] * (air - 1) - ripple
        outflows = np.full(2 * films * problem.steps, fuel[0] - 1)
        x = np.concatenate((x[parameters], [air[0]], [problem.start_gain] * 3, outflows))
        learnt, cov = cov[parameters, parameters], noise.START_VARIANCE * np.eye(len(x))
        cov[parameters, parameters] = learnt
        augmented.run_augmented(
            mark_s, inflow, fuel, films, problem.reading_s[part], reading[part],
            lost_track[part], noise_variances(problem, start), WALK_SHARE**2 * variance,
            limits, x, cov, path[part],
        )  # fmt: skip
    return path
