"""The augmented EKF: one pass over the run, with the parameters as states."""

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.estimate import Estimate
from mixid.estimation.prior import Prior, bounds
from mixid.estimation.problem import Model, Problem
from mixid.estimation.published import augmented_kernel as augmented
from mixid.estimation.published.groundwork import Groundwork
from mixid.sampling.samples import Samples
from mixid.settings import Settings
from mixid.signals import Floats

WALK_SHARE = 0.05
"""Of the expected error: the parameters' random walk per reading that fails the χ² test."""

EXPECTED_ERRORS = {
    # Of the start values, in the order of the augmented state.
    ekf.LOG_TAU_S: 0.3,
    ekf.DEAD_TIME: 0.005,
    ekf.ALPHA: 0.06,
    ekf.BETA: 0.1,
    ekf.SHARE_B: 0.1,
    ekf.SHARE_C: 0.06,
    ekf.SHARE_SUM: 0.05,
    ekf.LOG_TAU_SENSOR: 0.4,
}
_ESTIMATED = list(EXPECTED_ERRORS)


def estimate(samples: Samples, settings: Settings) -> Estimate:
    """From one reading per mark. Raises TooLittleData."""
    ground = Groundwork.of(samples, settings)
    final = parameter_path(ground.at_marks(), ground.prior, ground.start)[-1]
    return ground.appraised(ground.start.moved(dict(zip(_ESTIMATED, final, strict=True))))


def parameter_path(problem: Problem, prior: Prior, start: Model) -> Floats:
    """The parameters after each reading. Across a gap only they and their covariance carry over."""
    theta = start.theta
    variance = np.minimum(list(EXPECTED_ERRORS.values()), prior.std[_ESTIMATED]) ** 2
    limits = np.array([bound[_ESTIMATED] for bound in bounds(theta)])
    films = problem.cylinders if start.structure == "cylinder" else 1
    lost_track = np.where(problem.use == ekf.RESUME, ekf.LOST_TRACK_VARIANCE, 0.0)
    reading = np.where(problem.use == ekf.SKIP, np.nan, problem.reading)

    parameters = slice(augmented.PARAMETERS)
    x, cov = theta[_ESTIMATED], np.diag(variance)
    path = np.empty((len(reading), augmented.PARAMETERS))
    for mark_s, air, fuel, part in problem.stretches:
        ripple = theta[[ekf.RIPPLE_COS, ekf.RIPPLE_SIN]] @ air[1:]
        inflow = 1 + theta[ekf.AIR_SCALE] * (air[0] - 1) - ripple
        outflows = np.full(2 * films * problem.steps, fuel[0] - 1)
        x = np.concatenate((x[parameters], [air[0, 0]], [problem.start_gain] * 3, outflows))
        learnt, cov = cov[parameters, parameters], ekf.START_VARIANCE * np.eye(len(x))
        cov[parameters, parameters] = learnt
        augmented.run_augmented(
            mark_s, inflow, fuel, films, ekf.MIN_BURNT, problem.reading_s[part], reading[part],
            lost_track[part], np.exp(theta[ekf.LOG_VAR_READING :]), WALK_SHARE**2 * variance,
            limits, x, cov, path[part],
        )  # fmt: skip
    return path
