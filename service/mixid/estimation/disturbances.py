"""What is in the readings but not in the model: misfires and unequal cylinders."""

from dataclasses import replace

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.problem import Model, Pass, Problem
from mixid.signals import Floats

GATE_SIGMAS = 5.0
MIN_OUTLIER = 0.01
"""In lambda. A smaller miss is the model's fault, and must stay visible to the checks."""

_MAD_TO_STD = 1.4826
_LOUD_SHARE = 0.9
_LOUD_TO_STD = 1.645


def gated(problem: Problem, last: Pass) -> Problem:
    """Skip the readings around each outlier, then let the filter find the sensor again.

    A misfire lasts one firing. The sensor's decay from it is in the model, so that is kept.
    """
    miss = abs(problem.reading - last.prediction)
    scored = np.isfinite(last.variance)
    if not scored.any():
        return problem
    sigmas = np.where(scored, miss / np.sqrt(np.where(scored, last.variance, 1.0)), 0.0)
    spread = np.quantile(sigmas[scored], _LOUD_SHARE) / _LOUD_TO_STD
    outlier_s = problem.reading_s[(sigmas > GATE_SIGMAS * spread) & (miss > MIN_OUTLIER)]
    if not len(outlier_s):
        return problem
    change = np.zeros(len(problem.use) + 1, np.int64)
    np.add.at(change, np.maximum(np.searchsorted(problem.reading_s, outlier_s) - 1, 0), 1)
    np.add.at(change, np.searchsorted(problem.reading_s, outlier_s + problem.sample_time_s), -1)
    use = np.where(np.cumsum(change[:-1]) > 0, ekf.SKIP, problem.use).astype(np.int8)
    use[1:][(use[:-1] == ekf.SKIP) & (use[1:] != ekf.SKIP)] = ekf.RESUME
    return replace(problem, use=use)


def cycle_pattern(problem: Problem, model: Model) -> Floats:
    """The part of each reading that repeats with the engine's cycle, from unequal injectors."""
    pattern = np.zeros(len(problem.reading))
    if problem.cylinders == 1:
        return pattern
    residual = problem.reading - problem.free_run(model)
    sound = (problem.use == ekf.SCORE) & _usual(residual)
    cycle = problem.firing_at(model.theta[ekf.DEAD_TIME]) / problem.cylinders
    harmonics = np.arange(1, problem.cylinders)[: max(2, problem.cylinders // 2 + 1)]
    for *_, part in problem.stretches:
        angles = 2 * np.pi * np.outer(cycle[part], harmonics)
        waves = np.column_stack((np.cos(angles), np.sin(angles)))
        used, target = waves[sound[part]], residual[part][sound[part]]
        if len(target) > 20 * waves.shape[1]:
            # The ridge settles harmonics that a slow bus cannot tell apart.
            normal = used.T @ used + 1e-3 * len(target) * np.eye(waves.shape[1])
            pattern[part] = waves @ np.linalg.solve(normal, used.T @ (target - target.mean()))
    return pattern


def _usual(residual: Floats) -> np.ndarray:
    deviation = abs(residual - np.median(residual))
    usual: np.ndarray = deviation <= GATE_SIGMAS * _MAD_TO_STD * np.median(deviation)
    return usual
