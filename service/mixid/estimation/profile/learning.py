"""Learns a bench profile from the evidence that results carry."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Evidence, Gaussian
from mixid.estimation.profile import trends
from mixid.results.evidence import BenchEvidence
from mixid.results.profile import Coefficient, Profile
from mixid.results.result import Result
from mixid.results.temperature import is_warm
from mixid.sampling.samples import OperatingPoint
from mixid.settings.engine import SensorSettings
from mixid.signals import LAMBDA_OF_BANK

MAX_LOG_ODDS = 6.0
"""For a film structure. No run or profile counts for more, so new data can overrule it."""
EVIDENCE_DIGITS, VALUE_DIGITS, STD_DIGITS, CORRELATION_DECIMALS = 8, 5, 4, 6

_NAMES = [row.name for row in trends.ROWS]
_SPREAD = trends.unlearnt(SensorSettings()).std
_OF_FILM = np.isin(p.OF_BENCH, (p.FILM_LOAD, p.STEADY_EVAPORATION)).astype(np.float64)
_ANY_VALUE = 1e3
_PLACES = {term.key: index for index, term in enumerate(trends.TERMS)}


class Lesson(NamedTuple):
    """What some results say of the bench."""

    of_any_bench: Evidence
    """On the coefficients."""
    if_ideal: Evidence
    """That of results which name no lead. Their model took the bench to be ideal."""
    cylinder_log_odds: float
    results: int

    @property
    def evidence(self) -> Evidence:
        """All of it, as far as it holds on any bench."""
        return self.of_any_bench.plus(_on_any_bench(self.if_ideal))


def lesson_of(results: Iterable[Result]) -> Lesson:
    """A result with no evidence, or with damaged evidence, adds nothing."""
    lessons = []
    for result in results:
        found, speed_rpm, load_pct = result.bench_evidence, result.speed_rpm, result.load_pct
        if not found or not speed_rpm or speed_rpm < 0 or load_pct is None:
            continue
        if result.bank in LAMBDA_OF_BANK and (evidence := _evidence(found)):
            if not is_warm(result.conditions.coolant_c):
                evidence = _without_film(evidence)
            evidence = trends.on_coefficients(
                evidence, OperatingPoint(speed_rpm, load_pct, result.bank)
            )
            none, log_odds = trends.NO_EVIDENCE, _limited(found.cylinder_log_odds)
            is_ideal = _takes_bench_as_ideal(found.parameters)
            kinds = (none, evidence) if is_ideal else (evidence, none)
            lessons.append(Lesson(*kinds, log_odds, 1))
    return total(lessons)


def total(lessons: Sequence[Lesson]) -> Lesson:
    """What independent lessons say together."""
    of_any_bench = if_ideal = trends.NO_EVIDENCE
    for lesson in lessons:
        of_any_bench = of_any_bench.plus(lesson.of_any_bench)
        if_ideal = if_ideal.plus(lesson.if_ideal)
    log_odds = sum(lesson.cylinder_log_odds for lesson in lessons)
    return Lesson(of_any_bench, if_ideal, log_odds, sum(lesson.results for lesson in lessons))


def learn(
    results: Iterable[Result], sensor: SensorSettings, start: Profile | None = None
) -> Profile:
    """From the results that have evidence, on top of `start` or else of the settings alone."""
    return profile_of(lesson_of(results), sensor, start)


def profile_of(lesson: Lesson, sensor: SensorSettings, start: Profile | None = None) -> Profile:
    """The same from a lesson. Its numbers are rounded as its file holds them."""
    normal = coefficients_of(start, sensor).given(lesson.evidence)
    coefficients = []
    for term, mean, internal_std in zip(trends.TERMS, normal.mean, normal.std, strict=True):
        value, std = term.physical(mean, internal_std)
        value, std = _rounded(value, VALUE_DIGITS), _rounded(std, STD_DIGITS)
        coefficients.append(
            Coefficient(parameter=term.row.name, term=term.name, value=value, std=std)
        )
    # Shrunk by as much as rounding can add, so that it stays positive definite.
    shrink = 1 - len(coefficients) * 10.0**-CORRELATION_DECIMALS
    covariance = (normal.covariance + normal.covariance.T) / 2
    correlation = shrink * covariance / np.outer(normal.std, normal.std)
    np.fill_diagonal(correlation, 1.0)
    log_odds = lesson.cylinder_log_odds + (start.cylinder_log_odds if start else 0.0)
    return Profile(
        results=lesson.results + (start.results if start else 0),
        coefficients=coefficients,
        correlation=correlation.round(CORRELATION_DECIMALS).tolist(),
        cylinder_log_odds=_limited(log_odds),
    )


def coefficients_of(profile: Profile | None, sensor: SensorSettings) -> Gaussian:
    """On any bench. A profile with no lead was learnt as if the bench were ideal."""
    stated = as_stated(profile, sensor)
    if not profile or not _takes_bench_as_ideal(each.parameter for each in profile.coefficients):
        return stated
    unlearnt = trends.unlearnt(sensor)
    return unlearnt.given(_on_any_bench(stated.over(unlearnt)))


def as_stated(profile: Profile | None, sensor: SensorSettings) -> Gaussian:
    """A coefficient that the profile lacks, as an older or an edited one may, keeps its prior."""
    mean, covariance = trends.unlearnt(sensor)
    if profile and profile.coefficients:
        places = [_PLACES[each.parameter, each.term] for each in profile.coefficients]
        pairs = zip(places, profile.coefficients, strict=True)
        mean[places], std = np.array([trends.TERMS[i].internal(c.value, c.std) for i, c in pairs]).T
        covariance[places] = covariance[:, places] = 0.0
        covariance[np.ix_(places, places)] = profile.correlation * np.outer(std, std)
    return Gaussian(mean, covariance)


def published(evidence: Evidence, cylinder_log_odds: float) -> BenchEvidence:
    """A run's evidence on the parameters OF_BENCH, as a result carries it."""
    return BenchEvidence(
        parameters=_NAMES,
        information=[list(map(_rounded, row)) for row in evidence.information],
        pull=list(map(_rounded, evidence.pull)),
        cylinder_log_odds=_limited(cylinder_log_odds),
    )


def _takes_bench_as_ideal(names: Iterable[str]) -> bool:
    return {p.TABLE[index].name for index in p.ABSENT_IF_IDEAL}.isdisjoint(names)


def _on_any_bench(if_ideal: Evidence) -> Evidence:
    """Where the bench is not ideal, each value may be off by as much as benches differ."""
    return if_ideal.of_cause(np.eye(len(_SPREAD)), 0 * _SPREAD, _SPREAD)


def _without_film(evidence: Evidence) -> Evidence:
    """A profile's film is the warm one. The heated sensor and the rest are the same when cold."""
    return evidence.of_cause(np.eye(len(_OF_FILM)), 0.0 * _OF_FILM, _ANY_VALUE * _OF_FILM)


def _evidence(found: BenchEvidence) -> Evidence | None:
    """None if it is no log-likelihood. It says nothing of a parameter that it does not name."""
    sizes = {len(found.pull), len(found.information), *map(len, found.information)}
    if not found.parameters or sizes != {len(found.parameters)}:
        return None
    information = np.array(found.information)
    eigenvalues = np.linalg.eigvalsh(information)
    if not np.allclose(information, information.T) or eigenvalues[0] < -1e-6 * eigenvalues[-1]:
        return None
    pick = np.array([[name == own for own in _NAMES] for name in found.parameters], float)
    return Evidence(pick.T @ information @ pick, pick.T @ found.pull)


def _limited(log_odds: float) -> float:
    return round(min(max(log_odds, -MAX_LOG_ODDS), MAX_LOG_ODDS), 2)


def _rounded(number: float, digits: int = EVIDENCE_DIGITS) -> float:
    return float(f"{number:.{digits}g}")
