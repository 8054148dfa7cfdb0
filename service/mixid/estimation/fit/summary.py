"""From the posterior's components to the distributions that a result rests on.

Both banks of an engine share a manifold, an HFM and the physics of their films, so each bank's
posterior can also be weighed with what the other bank has shown of those.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Evidence, Gaussian, mixture_of
from mixid.estimation.fit.posterior import Component
from mixid.estimation.fit.uncertainty import for_result, scatter_ratios
from mixid.model.film import FilmStructure, time_constant_s
from mixid.results.result import TauSource
from mixid.sampling.samples import BusErrors
from mixid.signals import Floats

MARGIN = 1.08
"""On every standard deviation, for what a sum of many Gaussians misses of the posterior's tails."""
MANY_COMPONENTS = 4

_SCATTERS = {p.LOG_TAU_S: 0.01} | {
    index: row.trend.scatter
    for index, row in enumerate(p.TABLE)
    if row.trend and not row.trend.bank_std
}
"""The parameters that the banks share, each with the standard deviation between them."""
SHARED = list(_SCATTERS)
SAME_ENGINE_SIGMAS = 3.0
"""Banks that differ by more in a shared parameter, as with two manifolds, are left apart."""
_LEAST_DELAY_S = 1e-3


def weights_of(parts: Sequence[Component]) -> Floats:
    """The heaviest weighs 1."""
    costs = np.array([part.cost for part in parts])
    weights: Floats = np.exp(costs.min() - costs)
    return weights


def structure_weights(parts: Sequence[Component]) -> dict[FilmStructure, float]:
    """The total weight of each film structure; never 0."""
    totals: dict[FilmStructure, float] = {"bank": 1e-9, "cylinder": 1e-9}
    for part, weight in zip(parts, weights_of(parts), strict=True):
        totals[part.fit.model.structure] += weight
    return totals


def joint(parts: Sequence[Component]) -> Gaussian:
    """The posterior's mean and covariance, as the likelihood has them."""
    return mixture_of([part.normal for part in parts], weights_of(parts))


def summarised(parts: Sequence[Component], tau_s_source: TauSource, bus: BusErrors) -> Estimate:
    """With the fit of the heaviest component of the likelier film structure."""
    totals = structure_weights(parts)
    fit = min(parts, key=lambda part: (-totals[part.maximum.model.structure], part.cost)).maximum
    reported = posterior = joint(parts)
    if tau_s_source == "lambda":
        seen = [_as_lambda_sees(part.normal, fit.problem.sample_time_s) for part in parts]
        reported = mixture_of(seen, weights_of(parts))
    widening = scatter_ratios(fit) * (MARGIN if len(parts) >= MANY_COMPONENTS else 1.0)
    return Estimate(
        fit,
        for_result(reported.scaled(widening), fit, bus),
        posterior.scaled(widening),
        tau_s_source=tau_s_source,
        components=tuple(parts),
    )


def own_evidence(estimate: Estimate, prior: Gaussian, kept: list[int]) -> Evidence:
    """What turned a prior of some parameters into their posterior, less any excess scatter."""
    found = joint(estimate.components)
    widening = (estimate.posterior.std / found.std)[kept]
    return found.part(kept).over(prior).scaled(1 / float(np.mean(widening**2)))


def with_other_bank(own: Estimate, other: Estimate, bus: BusErrors) -> Estimate:
    """A bank's estimate, given the other's lambda too. Unchanged if the two disagree."""
    if not (own.components and other.components):
        return own
    mine, theirs = own.posterior.part(SHARED), other.posterior.part(SHARED)
    if (abs(mine.mean - theirs.mean) > SAME_ENGINE_SIGMAS * np.hypot(mine.std, theirs.std)).any():
        return own
    scatter = np.array(list(_SCATTERS.values()))
    evidence = own_evidence(other, other.fit.prior.normal.part(SHARED), SHARED)
    evidence = evidence.of_cause(np.eye(len(SHARED)), 0 * scatter, scatter)
    log_odds = other.bench_evidence.cylinder_log_odds if other.bench_evidence else 0.0
    parts = []
    for part in own.components:
        (mean, covariance), surprise = part.normal.given_on_part(SHARED, evidence)
        cost = part.cost + surprise - log_odds * (part.fit.model.structure == "cylinder")
        parts.append(part._replace(cost=cost, normal=Gaussian(p.bounded(mean), covariance)))
    both = summarised(parts, own.tau_s_source, bus)
    return replace(own, fit=both.fit, reported=both.reported, posterior=both.posterior)


def _as_lambda_sees(normal: Gaussian, sample_time_s: float) -> Gaussian:
    """With τs − κ a τ_slow in place of τs: the mean delay from the air flow to lambda.

    A film that stores or frees fuel with the load looks like a slower or faster manifold, and only
    the pressure tells the two apart.
    """

    theta, slopes = normal.mean, np.eye(p.COUNT)
    tau_s, kappa, alpha = math.exp(theta[p.LOG_TAU_S]), theta[p.FILM_LOAD], theta[p.ALPHA]
    a, slow_s = 1 - theta[p.SHARE_B] - theta[p.SHARE_C], time_constant_s(alpha, sample_time_s)
    delay_s = max(tau_s - kappa * a * slow_s, _LEAST_DELAY_S)
    of_delay = slopes[p.LOG_TAU_S]
    of_delay[p.LOG_TAU_S], of_delay[p.FILM_LOAD] = tau_s, -a * slow_s
    of_delay[p.ALPHA] = -kappa * a * slow_s**2 / (alpha * sample_time_s)
    of_delay[p.SHARE_B] = of_delay[p.SHARE_C] = kappa * slow_s
    of_delay /= delay_s
    mean = theta.copy()
    mean[p.LOG_TAU_S] = math.log(delay_s)
    return Gaussian(mean, slopes @ normal.covariance @ slopes.T)
