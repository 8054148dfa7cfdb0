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
from mixid.estimation.fit.posterior import Component, mass_cost
from mixid.estimation.fit.prior import Prior
from mixid.estimation.fit.uncertainty import for_result, scatter_ratios
from mixid.model.film import FilmStructure, time_constant_s
from mixid.model.sensor import onset_delays_s
from mixid.sampling.samples import BusErrors
from mixid.signals import Floats

_SCATTERS = {p.LOG_MANIFOLD: 0.01} | {
    index: row.trend.scatter
    for index, row in enumerate(p.TABLE)
    if row.trend and not row.trend.bank_std
}
"""The parameters that the banks share, each with the standard deviation between them."""
SHARED = list(_SCATTERS)
OTHER_BANK_WEIGHT = 0.4
"""Of its evidence, unless the bench is ideal. The banks share the model's errors too."""
SLOW_HFM_MISS = 0.6
"""Undoing a long lag of the HFM amplifies its noise, which shortens the lag's estimate and τs with
it. This share of what exceeds a usual lag is in the doubt on τs."""
SAME_ENGINE_SIGMAS = 3.0
"""Banks that differ by more in a shared parameter, as with two manifolds, are left apart."""
_LEAST_DELAY_S = 1e-3
_OF_ONSET = [p.MIXING, *p.SHAPE[:3]]


def weights_of(parts: Sequence[Component]) -> Floats:
    """The heaviest weighs 1."""
    costs = np.array([part.cost for part in parts])
    weights: Floats = np.exp(costs.min() - costs)
    return weights


def structure_weights(parts: Sequence[Component]) -> dict[FilmStructure, float]:
    """The total weight of each film structure; never 0."""
    totals: dict[FilmStructure, float] = {"bank": 1e-9, "cylinder": 1e-9}
    for part, weight in zip(parts, weights_of(parts), strict=True):
        totals[part.maximum.model.structure] += weight
    return totals


def joint(parts: Sequence[Component]) -> Gaussian:
    """The posterior's mean and covariance, as the likelihood has them."""
    return mixture_of([part.normal for part in parts], weights_of(parts))


def summarised(
    parts: Sequence[Component], pressure_manifold_s: float | None, bus: BusErrors
) -> Estimate:
    """With the fit of the heaviest component of the likelier kind of bench and film structure."""
    kinds = [
        [part for part in parts if part.maximum.prior.is_ideal == is_] for is_ in (True, False)
    ]
    likelier = min(filter(None, kinds), key=mass_cost)
    totals = structure_weights(likelier)
    fit = min(likelier, key=lambda part: (-totals[part.maximum.model.structure], part.cost)).maximum
    weights = weights_of(parts)
    seen = _at_onset([part.normal for part in parts])
    if pressure_manifold_s is None:
        seen = [_as_lambda_sees(normal, fit.problem.sample_time_s) for normal in seen]
    reported, posterior = mixture_of(seen, weights), joint(parts)
    widening = scatter_ratios(fit)
    return Estimate(
        fit,
        for_result(reported.scaled(widening), fit, bus),
        posterior.scaled(widening),
        pressure_manifold_s=pressure_manifold_s,
        components=tuple(parts),
    )


def bench_evidence(estimate: Estimate, prior: Prior) -> Evidence:
    """What lambda and pressure have added to a prior, on the parameters OF_BENCH."""
    return _evidence(estimate, prior, p.OF_BENCH)


def _evidence(estimate: Estimate, prior: Prior, kept: list[int]) -> Evidence:
    """What turned a prior of some parameters into their posterior, less any excess scatter."""
    found = joint(
        [each for each in estimate.components if each.maximum.prior.is_ideal == prior.is_ideal]
    )
    before = prior.at(found.mean).normal(found.mean).part(kept)
    widening = scatter_ratios(estimate.fit)[kept]
    return found.part(kept).over(before).scaled(1 / float(np.mean(widening**2)))


def with_other_bank(own: Estimate, other: Estimate, bus: BusErrors) -> Estimate:
    """A bank's estimate, given the other's lambda too. Unchanged if the two disagree."""
    if not own.model_name == other.model_name == "full":
        return own
    if other.fit.prior.is_ideal and not own.fit.prior.is_ideal:
        return own  # the other's evidence holds only if the bench is ideal
    mine, theirs = own.posterior.part(SHARED), other.posterior.part(SHARED)
    if (abs(mine.mean - theirs.mean) > SAME_ENGINE_SIGMAS * np.hypot(mine.std, theirs.std)).any():
        return own
    scatter = np.array(list(_SCATTERS.values()))
    evidence = _evidence(other, other.fit.prior, SHARED)
    evidence = evidence.of_cause(np.eye(len(SHARED)), 0 * scatter, scatter)
    evidence = evidence.scaled(1.0 if own.fit.prior.is_ideal else OTHER_BANK_WEIGHT)
    log_odds = other.bench_evidence.cylinder_log_odds if other.bench_evidence else 0.0
    parts = []
    for part in own.components:
        (mean, covariance), surprise = part.normal.given_on_part(SHARED, evidence)
        cost = part.cost + surprise - log_odds * (part.maximum.model.structure == "cylinder")
        parts.append(part._replace(cost=cost, normal=Gaussian(p.bounded(mean), covariance)))
    both = summarised(parts, own.pressure_manifold_s, bus)
    return replace(own, fit=both.fit, reported=both.reported, posterior=both.posterior)


def _at_onset(normals: Sequence[Gaussian]) -> list[Gaussian]:
    """With the dead time up to the response's onset in place of the pure delay.

    The free form's shortest lags cannot be told from a delay, but their sum with it can.
    """
    means, covariances = (np.array(each) for each in zip(*normals, strict=True))
    nudges = np.sqrt(covariances[:, _OF_ONSET, _OF_ONSET]).T / 10
    nudged = means + nudges[..., None] * np.eye(p.COUNT)[_OF_ONSET, None]
    theta = np.concatenate((means, *nudged))
    found_s = onset_delays_s(np.exp(theta[:, p.LOG_SENSOR]), theta[:, p.MIXING], theta[:, p.SHAPE])
    delays_s, *nudged_s = found_s.reshape(-1, len(means))
    slopes = np.zeros(means.shape)
    slopes[:, _OF_ONSET] = np.where(delays_s, (nudged_s - delays_s) / nudges, 0.0).T
    means[:, p.DEAD_TIME] += delays_s
    covariances[:, p.DEAD_TIME] += np.einsum("ni,nij->nj", slopes, covariances)
    covariances[:, :, p.DEAD_TIME] += np.einsum("nij,nj->ni", covariances, slopes)
    return list(map(Gaussian, means, covariances))


def _as_lambda_sees(normal: Gaussian, sample_time_s: float) -> Gaussian:
    """With τs − κ a τ_slow in place of τs: the mean delay from the air flow to lambda.

    A film that stores or frees fuel with the load looks like a slower or faster manifold, and only
    the pressure tells the two apart.
    """

    theta, slopes = normal.mean, np.eye(p.COUNT)
    manifold_s, kappa, alpha = math.exp(theta[p.LOG_MANIFOLD]), theta[p.FILM_LOAD], theta[p.ALPHA]
    a, slow_s = 1 - theta[p.SHARE_B] - theta[p.SHARE_C], time_constant_s(alpha, sample_time_s)
    air_delay_s = max(manifold_s - kappa * a * slow_s, _LEAST_DELAY_S)
    of_delay = slopes[p.LOG_MANIFOLD]
    of_delay[p.LOG_MANIFOLD], of_delay[p.FILM_LOAD] = manifold_s, -a * slow_s
    of_delay[p.ALPHA] = -kappa * a * slow_s**2 / (alpha * sample_time_s)
    of_delay[p.SHARE_B] = of_delay[p.SHARE_C] = kappa * slow_s
    of_delay /= air_delay_s
    mean = theta.copy()
    mean[p.LOG_MANIFOLD] = math.log(air_delay_s)
    unusual_s = max(theta[p.HFM_LAG] - p.MEAN[p.HFM_LAG] - p.STD[p.HFM_LAG], 0.0)
    seen = Gaussian(mean, slopes @ normal.covariance @ slopes.T)
    return seen.widened(p.LOG_MANIFOLD, SLOW_HFM_MISS * unusual_s / air_delay_s)
