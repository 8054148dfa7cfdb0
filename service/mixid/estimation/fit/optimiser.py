"""The log-posterior, and its optimiser: Fisher scoring, θ ← θ + J⁻¹ s, damped and within bounds."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.parameters import bounded
from mixid.estimation.filter.problem import Model, Pass, Problem
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.prior import Prior, Term
from mixid.estimation.fit.quadratic import Peak, peak
from mixid.signals import Floats

SETTLED = 0.03
"""Expected gain in log-likelihood at which to stop: a quarter of a standard deviation."""
MAX_PASSES = 40

_SHRINK = 0.3
_SHORTEST = 0.02
"""The line search shortens a step that fails by _SHRINK, down to this share of it."""
_DAMPING, _RETURN_DAMPING = 0.05, 0.3
"""Levenberg's, per expected gain. Far from a maximum it holds back what the data hardly tell."""
_PER_MAX_STEP = np.diag(p.MAX_STEP**-2)


@dataclass(frozen=True)
class Fit:
    """A model with its posterior: the likelihood from one pass of the filter, and the prior."""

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
    def of_prior(self) -> Term:
        return self.prior.at(self.model.theta)

    @cached_property
    def _posterior(self) -> Term:
        score, information = self.last.totals
        cost = self.last.cost + self.of_prior.cost + self.prior.structures[self.model.structure]
        cost = cost if np.isfinite(cost + information.sum()) else np.inf
        return Term(cost, score + self.of_prior.score, information + self.of_prior.information)

    @property
    def cost(self) -> float:
        """The negative log-posterior; infinite where the filter broke down."""
        return self._posterior.cost

    @property
    def score(self) -> Floats:
        """Of the data and the prior."""
        return self._posterior.score

    @property
    def information(self) -> Floats:
        """Of the data and the prior."""
        return self._posterior.information

    @property
    def normal(self) -> Gaussian:
        """The posterior, as far as it is Gaussian around this model."""
        return Gaussian(self.model.theta, self._peak.covariance)

    @cached_property
    def std(self) -> Floats:
        return self.normal.std

    @property
    def step(self) -> Floats:
        """To the maximum of the quadratic model."""
        return self._peak.step if np.isfinite(self.cost) else np.zeros(p.COUNT)

    @property
    def expected_gain(self) -> float:
        """By how much the step should lower the cost."""
        return self._peak.gain

    @property
    def mass_cost(self) -> float:
        """The negative logarithm of the mass around that maximum, after Laplace."""
        return self.cost - self._peak.gain + self._peak.log_determinant / 2

    @cached_property
    def _peak(self) -> Peak:
        return peak(self.model.theta, self.score, self.information)

    def ahead(self, length: float = 1.0, damping: float = _DAMPING) -> Model:
        """The model after the damped step, or a part of it."""
        if not np.isfinite(self.cost):
            return self.model
        damped = self.information + damping * self.expected_gain * _PER_MAX_STEP
        step = peak(self.model.theta, self.score, damped).step
        step /= max(1.0, (abs(step) / p.MAX_STEP).max())
        return self.model._replace(theta=bounded(self.model.theta + length * step))

    def under(self, prior: Prior) -> "Fit":
        """The same pass of the filter, with another prior."""
        return Fit(self.problem, prior, self.model, self.last)

    def at(self, model: Model) -> "Fit":
        """The same problem at another model."""
        return Fit.of(self.problem, self.prior, model)


def optimise(
    fit: Fit, passes: int = MAX_PASSES, settled: float = SETTLED, to_beat: float = np.inf
) -> Fit:
    """Iterate until settled, or until the cost has no prospect of falling below `to_beat`."""
    length = 1.0
    for _ in range(passes):
        gain = fit.expected_gain if np.isfinite(fit.cost) else 0.0
        if gain < settled or fit.cost - 1.5 * gain > to_beat or length < _SHORTEST:
            break
        trial = fit.at(fit.ahead(length))
        # A long step leaves a curved ridge. The next one leads back to it, and keeps the progress.
        if fit.cost <= trial.cost < fit.cost + trial.expected_gain - gain / 4:
            trial = trial.at(trial.ahead(damping=_RETURN_DAMPING))
        if trial.cost < fit.cost:
            fit, length = trial, min(1.0, 2 * length)
        else:
            length *= _SHRINK
    return fit
