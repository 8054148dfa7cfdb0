"""The adaptive EKF: from one bank's samples and what is known of the bench to an estimate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mixid.estimation import assumptions
from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Problem
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import Fit
from mixid.estimation.fit.posterior import components, mass_cost
from mixid.estimation.fit.pressure import Manifold
from mixid.estimation.fit.search import maxima_of, refitted, under_narrower
from mixid.estimation.fit.summary import bench_evidence, structure_weights, summarised
from mixid.estimation.knowledge import Knowledge
from mixid.estimation.profile import learning
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples
from mixid.settings import Settings

UNUSUAL_SIGMAS = 3.0
"""A parameter so far from its prior gets a note."""

_NO_PRESSURE = (
    "The manifold pressure does not follow the air flow, so it was not used; check its sensor and"
    " its signal."
)


@dataclass(frozen=True)
class Solution:
    """An estimate, with what a later one on more data can start from."""

    estimate: Estimate
    knowledge: Knowledge
    maxima: list[Fit]


def solve(samples: Samples, settings: Settings, profile: Profile | None = None) -> Solution:
    """From no start values. Raises TooLittleData."""
    knowledge = Knowledge.of(samples, settings, profile)
    prior, manifold = knowledge.with_pressure(samples)
    maxima = maxima_of(samples, prior)
    if not knowledge.is_full:
        while freer := assumptions.without_worst(maxima[0]):
            maxima = maxima_of(samples, freer)
        notes = assumptions.notes(maxima[0], prior)
        knowledge = replace(knowledge, prior=maxima[0].prior, notes=notes)
    return _solution(maxima, knowledge, manifold, samples)


def updated(solution: Solution, samples: Samples) -> Solution:
    """With more data, from the maxima that are known. Raises TooLittleData."""
    prior, manifold = solution.knowledge.with_pressure(samples)
    raw = Problem.of(samples, solution.maxima[0].model.dead_time_s)
    return _solution(refitted(raw, prior, solution.maxima), solution.knowledge, manifold, samples)


def _solution(
    maxima: list[Fit], knowledge: Knowledge, manifold: Manifold | None, samples: Samples
) -> Solution:
    parts = components(maxima)
    estimate = summarised(parts, manifold.tau_s if manifold else None, samples.bus_errors)
    if not knowledge.is_full:
        return Solution(replace(estimate, notes=knowledge.notes), knowledge, maxima)
    # A profile learns what the run says if nothing is taken to be ideal.
    evidence = learning.published(bench_evidence(estimate, knowledge.prior), _log_odds(estimate))
    if knowledge.ideal:
        ideal = under_narrower(knowledge.ideal.given(maxima[0].prior.evidence), maxima)
        if ideal and mass_cost(ideal_parts := components(ideal)) < mass_cost(parts):
            estimate = summarised(ideal_parts, estimate.pressure_tau_s, samples.bus_errors)
    unused = [_NO_PRESSURE] if samples.manifold and not manifold else []
    estimate = replace(
        estimate,
        model_name="full",
        notes=(*_unusual(estimate.fit.prior.normal, estimate.posterior), *unused),
        profile_id=knowledge.profile.id if knowledge.profile else None,
        bench_evidence=evidence,
    )
    return Solution(estimate, knowledge, maxima)


def _log_odds(estimate: Estimate) -> float:
    """For a film per cylinder, by the data alone."""
    costs, totals = estimate.fit.prior.structures, structure_weights(estimate.components)
    if len(costs) == 1:
        return 0.0
    return math.log(totals["cylinder"] / totals["bank"]) + costs["cylinder"] - costs["bank"]


def _unusual(expected: Gaussian, found: Gaussian) -> Iterator[str]:
    """A note on each of the bench's values in a result that lies far from its prior."""
    for row, value, mean, std in zip(p.TABLE, found.mean, expected.mean, expected.std, strict=True):
        if row.trend and row.is_derived and abs(value - mean) > UNUSUAL_SIGMAS * std:
            yield (
                f"{row.name} is {row.value(value):.2g} on this bench, far from the"
                f" {row.value(mean):.2g} that was expected. The estimate allows for that."
            )
