"""Finds what is in the lambda readings but not in the model: misfires and unequal cylinders."""

from dataclasses import replace

import numpy as np

from mixid.estimation.filter import noise
from mixid.estimation.filter.problem import Model, Problem
from mixid.signals import Floats

MAD_TO_STD = 1.4826
GATE_SIGMAS = 5.0
MIN_OUTLIER = 0.01
"""The least size of an outlier, in lambda. Smaller errors stay in, for the checks to see."""

_USUAL_SWING = 0.05
_RECOVERY_TIME_CONSTANTS = 4
_RIDGE = 0.01
_LOUD_SHARE = 0.9
_LOUD_TO_STD = 1.645


def gated(problem: Problem) -> Problem:
    """Skip the readings around each outlier, then let the filter find the sensor again.

    A misfire lasts one firing. The filter follows the sensor's decay from it, so that is kept.
    """
    last = problem.schedule
    miss = abs(last.innovation)
    scored = np.isfinite(last.variance)
    if not scored.any():
        return problem
    sigmas = np.where(scored, miss / np.sqrt(np.where(scored, last.variance, 1.0)), 0.0)
    spread = max(1.0, np.quantile(sigmas[scored], _LOUD_SHARE) / _LOUD_TO_STD)
    outlier_s = problem.reading_s[(sigmas > GATE_SIGMAS * spread) & (miss > MIN_OUTLIER)]
    if not len(outlier_s):
        return problem
    change = np.zeros(len(problem.use) + 1, np.int64)
    np.add.at(change, np.maximum(np.searchsorted(problem.reading_s, outlier_s) - 1, 0), 1)
    np.add.at(change, np.searchsorted(problem.reading_s, outlier_s + problem.sample_time_s), -1)
    use = np.where(np.cumsum(change[:-1]) > 0, noise.SKIP, problem.use).astype(np.int8)
    use[1:][(use[:-1] == noise.SKIP) & (use[1:] != noise.SKIP)] = noise.RESUME
    return replace(problem, use=use)


def after_outlier(problem: Problem, model: Model) -> np.ndarray:
    """The skipped readings, and those in which the sensor still recovers from them."""
    skipped = problem.skipped
    since_s = problem.reading_s - np.maximum.accumulate(
        np.where(skipped, problem.reading_s, -np.inf)
    )
    recovering: np.ndarray = since_s < _RECOVERY_TIME_CONSTANTS * model.sensor.time_constant_s
    return recovering if np.any(problem.scored & ~recovering) else skipped


def cycle_pattern(problem: Problem, model: Model, with_beat: bool = False) -> Floats:
    """The part of each reading that repeats with the crank's angle.

    Unequal injectors give the harmonics of the cycle. The exhaust's pulses give those of the
    firing, and scale a wideband sensor's distance from lambda 1 as well. The beat of two rasters
    makes a reading's age swing, and counts as far as that keeps step with the firings.
    """
    pattern = np.zeros(len(problem.reading))
    modelled = problem.simulate(model)
    residual = problem.reading - modelled
    sound = problem.scored & _usual(residual)
    firings = problem.mark_at(model.dead_time_s) / problem.steps
    cycle = np.exp(2j * np.pi * firings / problem.cylinders)
    firing = cycle**problem.cylinders
    waves = [firing, firing * (modelled - 1) / _USUAL_SWING]
    for harmonic in range(min(problem.cylinders - 1, max(2, problem.cylinders // 2 + 1))):
        waves.append(waves[-1] * cycle if harmonic else cycle)
    if with_beat:
        slope = np.gradient(modelled)
        waves += [slope / (slope.std() + 1e-12) * each for each in (cycle, firing, firing**2)]
    regressors = np.stack(waves, axis=1).view(np.float64)
    for *_, part in problem.stretches:
        used, target = regressors[part][sound[part]], residual[part][sound[part]]
        if len(target) > 20 * regressors.shape[1]:
            # A slow bus may see a harmonic as a constant; centring and the ridge leave that alone.
            centre = used.mean(axis=0)
            used = used - centre
            normal = used.T @ used + _RIDGE * len(target) * np.eye(len(centre))
            pattern[part] = (regressors[part] - centre) @ np.linalg.solve(normal, used.T @ target)
    return pattern


def _usual(residual: Floats) -> np.ndarray:
    deviation = abs(residual - np.median(residual))
    usual: np.ndarray = deviation <= GATE_SIGMAS * MAD_TO_STD * np.median(deviation)
    return usual
