"""The adaptation: θ ← θ + J⁻¹ s, damped and within bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.prior import LONGEST_STEP, Prior, bounded, bounds
from mixid.estimation.problem import Model, Pass, Problem
from mixid.signals import Floats

SETTLED = 0.03
"""Expected gain in log-likelihood at which to stop: a quarter of a standard deviation."""
MAX_PASSES = 40

_VARIANCES = slice(ekf.LOG_VAR_READING, None)
_SHRINK = 0.3
_SHORTEST = 0.02


@dataclass(frozen=True)
class Fit:
    """A model, and what the filter and the prior say of it."""

    problem: Problem
    prior: Prior
    model: Model
    last: Pass
    """The filter's pass at this model."""

    @classmethod
    def of(cls, problem: Problem, prior: Prior, model: Model) -> "Fit":
        """Run the filter at the model, or at the nearest one within the bounds."""
        model = model._replace(theta=bounded(model.theta))
        return cls(problem, prior, model, problem.filter(model))

    @cached_property
    def cost(self) -> float:
        """The negative log-posterior; infinite where the filter broke down."""
        cost = self.last.cost + self.prior.cost(self.model.theta)
        return cost if np.isfinite(cost + self.last.information.sum()) else np.inf

    @cached_property
    def score(self) -> Floats:
        """Of the data and the prior."""
        score: Floats = self.last.score.sum(axis=0) + self.prior.score(self.model.theta)
        return score

    @cached_property
    def information(self) -> Floats:
        """Of the data and the prior."""
        information: Floats = self.last.information.sum(axis=0) + self.prior.information
        return information

    @cached_property
    def step(self) -> Floats:
        """J⁻¹ s, with each parameter that would cross a bound stopped at it."""
        theta = self.model.theta
        lower, upper = bounds(theta)
        step, free = np.zeros(len(theta)), np.ones(len(theta), bool)
        while np.isfinite(self.cost) and free.any():
            pull = self.score[free] - self.information[free][:, ~free] @ step[~free]
            step[free] = inverse(self.information[free][:, free]) @ pull
            overshoot = np.maximum(lower - theta - step, theta + step - upper) * free
            if not (overshoot > 0).any():
                break
            worst = np.argmax(overshoot / np.maximum(abs(step), 1e-300))
            step[worst] = np.clip(step, lower - theta, upper - theta)[worst]
            free[worst] = False
        return step

    @cached_property
    def expected_gain(self) -> float:
        """By how much the step should lower the cost."""
        return float(self.step @ (self.score - self.information @ self.step / 2))

    def ahead(self, length: float = 1.0) -> Model:
        """The model after the damped step, or a part of it."""
        theta = bounded(self.model.theta + length * _damped(self.step))
        return self.model._replace(theta=theta)

    def at(self, model: Model) -> "Fit":
        """The same problem at another model."""
        return Fit.of(self.problem, self.prior, model)


def inverse(information: Floats) -> Floats:
    """Inverted after scaling, since the parameters' units differ by many orders."""
    root = np.einsum("...ii->...i", information) ** -0.5
    scale = root[..., :, None] * root[..., None, :]
    inverted: Floats = np.linalg.inv(information * scale + 1e-12 * np.eye(root.shape[-1])) * scale
    return inverted


def ascend(
    fit: Fit, passes: int = MAX_PASSES, settled: float = SETTLED, rival: float = np.inf
) -> Fit:
    """Step until settled, or until the fit has no hope of getting below a rival's cost."""
    length = 1.0
    for _ in range(passes):
        gain = fit.expected_gain if np.isfinite(fit.cost) else 0.0
        if gain < settled or fit.cost - 1.5 * gain > rival or length < _SHORTEST:
            break
        trial = fit.at(fit.ahead(length))
        if trial.cost < fit.cost:
            fit, length = trial, min(1.0, 2 * length)
        else:
            length *= _SHRINK
    return fit


def _damped(step: Floats) -> Floats:
    """Keep the direction of the dynamics, and limit the noise variances one by one."""
    step = step.copy()
    # Scoring is exact for a variance itself, not for its logarithm.
    step[_VARIANCES] = np.log1p(np.maximum(step[_VARIANCES], -0.9))
    step[_VARIANCES] = np.minimum(step, LONGEST_STEP)[_VARIANCES]
    dynamics = slice(ekf.LOG_VAR_READING)
    step[dynamics] /= max(1.0, np.max(abs(step / LONGEST_STEP)[dynamics]))
    return step
