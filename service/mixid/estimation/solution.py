"""The adaptive EKF: from one bank's samples and what is known of the bench to an estimate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from mixid.estimation import assumptions
from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Problem
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.posterior import components, mass_cost
from mixid.estimation.fit.pressure import Manifold
from mixid.estimation.fit.prior import Prior
from mixid.estimation.fit.search import CLOSE, ideal_maxima, maxima_of, refitted
from mixid.estimation.fit.summary import bench_evidence, structure_weights, summarised
from mixid.estimation.knowledge import Knowledge
from mixid.estimation.profile import learning
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples
from mixid.settings import Settings

CONFLICT = 3.0
"""The log-odds at which lambda overrules the manifold pressure, or one injection a cycle."""
UNUSUAL_SIGMAS = 3.0
"""A parameter so far from its prior gets a note."""

_RELINEARISATIONS = 3
_NO_PRESSURE = "The manifold pressure {}, so it was not used; check its sensor and its signal."
_BATCH = (
    "Lambda suggests two injections a cycle, and the estimate allows for that. Not every run can"
    " tell, so state engine.injections_per_cycle."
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
    if manifold and _contradicts_pressure(maxima[0], knowledge.prior):
        note = _NO_PRESSURE.format("and lambda disagree on tau_s")
        knowledge, manifold = replace(knowledge, uses_pressure=False, notes=(note,)), None
        maxima = maxima_of(samples, knowledge.prior)
    if knowledge.batch and _shows_batch_injection(maxima[0], knowledge.batch):
        knowledge = replace(knowledge, prior=knowledge.batch, notes=(_BATCH,))
        maxima = maxima_of(samples, knowledge.prior)
    if not knowledge.is_full:
        while freer := assumptions.without_worst(maxima[0]):
            maxima = maxima_of(samples, freer)
        notes = assumptions.notes(maxima[0], prior)
        knowledge = replace(knowledge, prior=maxima[0].prior, notes=notes)
    return _solution(maxima, knowledge, manifold, samples)


def updated(solution: Solution, samples: Samples) -> Solution:
    """With more data, from the maxima that are known. Raises TooLittleData."""
    last = solution.maxima[0].model
    prior, manifold = solution.knowledge.with_pressure(samples, last.theta)
    raw = Problem.of(samples, last.dead_time_s)
    return _solution(refitted(raw, prior, solution.maxima), solution.knowledge, manifold, samples)


def _solution(
    maxima: list[Fit], knowledge: Knowledge, manifold: Manifold | None, samples: Samples
) -> Solution:
    if manifold:
        maxima = _jointly(maxima, knowledge.prior, manifold)
    parts, manifold_s = components(maxima), manifold.manifold_s if manifold else None
    if knowledge.ideal:
        prior = knowledge.ideal.given(maxima[0].prior.evidence)
        if ideal := ideal_maxima(prior, maxima):
            ideal_parts = components(ideal)
            if manifold and mass_cost(ideal_parts) < mass_cost(parts):
                manifold_s = math.exp(prior.normal.given(prior.evidence).mean[p.LOG_MANIFOLD])
            parts = [*ideal_parts, *parts]
    estimate = summarised(parts, manifold_s, samples.bus_errors)
    if not knowledge.is_full:
        return Solution(replace(estimate, notes=knowledge.notes), knowledge, maxima)
    # A profile learns what the run says if nothing is taken to be ideal.
    evidence = learning.published(bench_evidence(estimate, knowledge.prior), _log_odds(estimate))
    unused = [_NO_PRESSURE.format("does not follow the air flow")]
    notes = (*knowledge.notes, *(unused if knowledge.pressure_of(samples) and not manifold else ()))
    estimate = replace(
        estimate,
        model_name="full",
        notes=(*_unusual(estimate.fit.prior, estimate.posterior), *notes),
        profile_id=knowledge.profile.id if knowledge.profile else None,
        bench_evidence=evidence,
    )
    return Solution(estimate, knowledge, maxima)


def _jointly(maxima: list[Fit], without: Prior, manifold: Manifold) -> list[Fit]:
    """With the pressure's evidence as it is where lambda and pressure agree best."""
    best, near = maxima[0], maxima[0].model.theta
    for _ in range(_RELINEARISATIONS):
        best = best.under(without.given(manifold.evidence(near)))
        near = best.ahead().theta
    found = [
        optimise(best),
        *(optimise(fit.under(best.prior), settled=CLOSE) for fit in maxima[1:]),
    ]
    return sorted(found, key=lambda fit: fit.cost)


def _contradicts_pressure(fit: Fit, without: Prior) -> bool:
    """Whether lambda is far less likely given the pressure than without it."""
    _, of_pressure = without.normal.given_on_part(list(range(p.COUNT)), fit.prior.evidence)
    alone = optimise(fit.under(without), settled=CLOSE)
    return fit.mass_cost - of_pressure > alone.mass_cost + CONFLICT


def _shows_batch_injection(fit: Fit, batch: Prior) -> bool:
    """Where lambda cannot tell, the exhaust's free form takes up the spread of the two pulses."""
    held = {
        index: batch.mean[index] for index in (p.EARLY_FUEL, p.LEAD) if not batch.is_free(index)
    }
    last_pulse_s = fit.model.dead_time_s - fit.problem.cycle_s / 4
    start = fit.model.moved(held | {p.DEAD_TIME: last_pulse_s})
    found = optimise(Fit.of(fit.problem, batch, start), settled=CLOSE)
    return found.mass_cost + CONFLICT < fit.mass_cost


def _log_odds(estimate: Estimate) -> float:
    """For a film per cylinder, by the data alone."""
    costs, totals = estimate.fit.prior.structures, structure_weights(estimate.components)
    if len(costs) == 1:
        return 0.0
    return math.log(totals["cylinder"] / totals["bank"]) + costs["cylinder"] - costs["bank"]


def _unusual(expected: Prior, found: Gaussian) -> Iterator[str]:
    """A note on each of the bench's values in a result that lies far from its prior."""
    for row, value, mean, std in zip(p.TABLE, found.mean, expected.mean, expected.std, strict=True):
        is_estimated = row.trend and row.is_derived and expected.is_free(p.INDEX[row.name])
        is_estimated = is_estimated and p.INDEX[row.name] not in p.unused(found.mean)
        if is_estimated and abs(value - mean) > UNUSUAL_SIGMAS * std:
            yield (
                f"{row.name} is {row.value(value):.2g} on this bench, far from the"
                f" {row.value(mean):.2g} that was expected. The estimate allows for that."
            )
