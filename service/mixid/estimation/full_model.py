"""The adaptive EKF over the full model: every effect is estimated, and its doubt is kept."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Problem
from mixid.estimation.fit import posterior
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.pressure import pressure_evidence
from mixid.estimation.fit.prior import Prior
from mixid.estimation.fit.search import CLOSE, cleaned, first_fit, full_maxima, structures_of
from mixid.estimation.fit.start import start_models
from mixid.estimation.fit.summary import own_evidence, structure_weights, summarised
from mixid.estimation.fit.uncertainty import model_error_variance
from mixid.estimation.profile import learning, trends
from mixid.model.film import FilmStructure
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples
from mixid.settings import Settings

CONFLICT_SIGMAS = 4.0
"""Data so far from a prior show that it is wrong for this bench."""
ODD_LAG_SIGMAS = 2.0
"""A lambda sensor or an HFM so far from its prior counts as a conflict too: the true lag may lie
further out, with the film or the manifold in its place."""
UNUSUAL_LAGS = {p.LOG_TAU_SENSOR: 0.6, p.MIXING: 0.01, p.HFM_LAG: 0.01, p.PRESSURE_LAG: 0.005}
"""One lag can stand in for another, so after any conflict each gets this much more doubt."""
UNUSUAL_SIGMAS = 3.0
MAX_REFITS = 3
UPDATE_PASSES = 35
"""For the error bars of a running estimate. One that needs more is far from its targets anyway."""
SUSPECT_SIGMAS = 3.0
MISFIT_SIGMAS = 3.2
"""A run that pulls so hard at a profile is fitted without it, and if it then lies so far from the
profile, the profile is given up."""

_SENSOR_LAGS = [p.OF_BENCH.index(each) for each in (p.LOG_TAU_SENSOR, p.HFM_LAG)]
_NO_PRESSURE = "The manifold pressure {}, so it was not used; check its sensor and its signal."


@dataclass(frozen=True)
class Knowledge:
    """What a run's lambda is weighed against."""

    bench: Gaussian
    """Of the parameters OF_BENCH, at this run's place."""
    structures: dict[FilmStructure, float]
    """The film structures to choose from, each with its cost in the prior."""
    profile: Profile | None
    uses_pressure: bool
    notes: tuple[str, ...] = ()
    reading_variance: float | None = None
    """The model's own error, where that exceeds the sensor's noise."""

    @classmethod
    def of(cls, samples: Samples, settings: Settings, profile: Profile | None) -> Self:
        coefficients = learning.coefficients_of(profile, settings.sensor)
        costs = {"bank": 0.0, "cylinder": -profile.cylinder_log_odds if profile else 0.0}
        structures = {each: costs[each] for each in structures_of(samples, settings)}
        at_place = trends.at_place(coefficients, samples.place)
        return cls(at_place, structures, profile, samples.manifold is not None)

    def prior(self, samples: Samples) -> tuple[Prior, bool]:
        """The prior, and whether the pressure is in it."""
        prior = Prior.full(self.bench, samples.bus_errors, samples.cylinders)
        if self.reading_variance:
            prior = prior.fixed(p.LOG_VAR_READING, math.log(self.reading_variance))
        manifold = samples.manifold if self.uses_pressure else None
        evidence = manifold and pressure_evidence(manifold, prior.normal)
        return (prior.given(evidence), True) if evidence else (prior, False)


@dataclass(frozen=True)
class Solution:
    """An estimate, with what a later one on more data can start from."""

    estimate: Estimate
    knowledge: Knowledge
    maxima: list[Fit]

    def with_notes(self, *notes: str) -> Self:
        return replace(
            self,
            estimate=replace(self.estimate, notes=(*notes, *self.estimate.notes)),
            knowledge=replace(self.knowledge, notes=(*notes, *self.knowledge.notes)),
        )


def solve(samples: Samples, settings: Settings, profile: Profile | None) -> Solution:
    """From no start values. A prior that the data contradict is given up. Raises TooLittleData."""
    solution = _searched(samples, Knowledge.of(samples, settings, profile))
    if profile:
        known, found = solution.knowledge.bench, solution.estimate.fit.normal.part(p.OF_BENCH)
        if known.conflicts(found, least=0.01)[1].max() > SUSPECT_SIGMAS:
            alone = solve(samples, settings, None)
            if note := _misfit(profile, known, alone.estimate.posterior.part(p.OF_BENCH)):
                return alone.with_notes(note)
    expected = solution.knowledge.bench
    for _ in range(MAX_REFITS):
        if (knowledge := _revised(solution)) is None:
            break
        solution = _searched(samples, knowledge)
    if solution.knowledge.bench is expected:
        return solution
    return solution.with_notes(*_unusual(expected, solution.estimate.posterior.part(p.OF_BENCH)))


def updated(solution: Solution, samples: Samples) -> Solution:
    """With more data, from the maxima that are known. Raises TooLittleData."""
    best, *others = (fit.model for fit in solution.maxima)
    prior, has_pressure = solution.knowledge.prior(samples)
    fit = cleaned(Problem.of(samples, best.dead_time_s), prior, best)
    maxima = [optimise(each, passes=3, settled=CLOSE) for each in (fit, *map(fit.at, others))]
    return _solution(maxima, solution.knowledge, has_pressure, samples, UPDATE_PASSES)


def _searched(samples: Samples, knowledge: Knowledge) -> Solution:
    prior, has_pressure = knowledge.prior(samples)
    first, *others = start_models(Problem.of(samples), prior, list(knowledge.structures))
    maxima = full_maxima(first_fit(samples, prior, first), others, knowledge.structures)
    return _solution(maxima, knowledge, has_pressure, samples, posterior.MAX_PASSES)


def _solution(
    maxima: list[Fit], knowledge: Knowledge, has_pressure: bool, samples: Samples, passes: int
) -> Solution:
    parts = posterior.components(maxima, knowledge.structures, passes)
    estimate = summarised(parts, "pressure" if has_pressure else "lambda", samples.bus_errors)
    log_odds = 0.0
    if len(knowledge.structures) > 1:
        totals = structure_weights(parts)
        log_odds = math.log(totals["cylinder"] / totals["bank"]) + knowledge.structures["cylinder"]
    notes = knowledge.notes
    if knowledge.uses_pressure and not has_pressure:
        notes += (_NO_PRESSURE.format("does not follow the air flow"),)
    evidence = own_evidence(estimate, knowledge.bench, p.OF_BENCH)
    estimate = replace(
        estimate,
        notes=notes,
        profile_id=knowledge.profile.id if knowledge.profile else None,
        bench_evidence=learning.published(evidence, log_odds),
    )
    return Solution(estimate, knowledge, maxima)


def _misfit(profile: Profile, known: Gaussian, found: Gaussian) -> str | None:
    """A note, if what a run finds by itself contradicts the profile."""
    sigmas = abs(found.mean - known.mean) / np.hypot(found.std, known.std)
    worst = int(np.argmax(sigmas))
    if sigmas[worst] <= MISFIT_SIGMAS:
        return None
    row = trends.ROWS[worst]
    return (
        f"The profile {profile.id} no longer fits this bench, and was not used:"
        f" {row.name} is about {row.value(found.mean[worst]):.2g} in this run, not"
        f" {row.value(known.mean[worst]):.2g}. After a change of a sensor or of the engine, learn a"
        " new profile."
    )


def _unusual(expected: Gaussian, found: Gaussian) -> list[str]:
    """A note on each parameter that lies far from its first prior."""
    return [
        f"{row.name} is {row.value(value):.2g} on this bench, far from the {row.value(mean):.2g}"
        " that was expected. The estimate allows for that."
        for row, value, mean, std in zip(
            trends.ROWS, found.mean, expected.mean, expected.std, strict=True
        )
        if abs(value - mean) > UNUSUAL_SIGMAS * std
    ]


def _revised(solution: Solution) -> Knowledge | None:
    """The knowledge without the part that the data contradict most, if they contradict any."""
    knowledge, estimate = solution.knowledge, solution.estimate
    # An error in the exhaust stays in the readings for the sensor's time constant.
    sensor_s = estimate.fit.model.sensor.time_constant_s
    if not knowledge.reading_variance and (
        variance := model_error_variance(estimate.fit, lasting_s=sensor_s)
    ):
        return replace(knowledge, reading_variance=variance)
    known, found = knowledge.bench, estimate.posterior.part(p.OF_BENCH)
    gaps, sigmas = known.conflicts(found, least=0.4)
    worst = int(np.argmax(sigmas))
    has_odd_lag = (abs(found.mean - known.mean) / known.std)[_SENSOR_LAGS].max() > ODD_LAG_SIGMAS
    if sigmas[worst] > CONFLICT_SIGMAS or (has_odd_lag and not knowledge.profile):
        widened = known.widened(worst, abs(gaps[worst]))
        for index, std in UNUSUAL_LAGS.items():
            widened = widened.widened(p.OF_BENCH.index(index), std)
        return replace(knowledge, bench=widened)
    if estimate.tau_s_source == "pressure":
        tau_s = [p.LOG_TAU_S]
        by_pressure = estimate.fit.prior.normal.part(tau_s)
        if (
            by_pressure.conflicts(estimate.fit.normal.part(tau_s), least=0.01)[1][0]
            > CONFLICT_SIGMAS
        ):
            note = _NO_PRESSURE.format("and lambda disagree on tau_s")
            return replace(knowledge, uses_pressure=False, notes=(*knowledge.notes, note))
    return None
