"""Decides which results may feed the maps, and says why others do not."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mixid.maps.grid import point_of
from mixid.model.film import FilmStructure
from mixid.results.effects import Measured
from mixid.results.plant import ecu_lag
from mixid.results.result import PARAMETER_NAMES, Kind, Parameters, Result
from mixid_drivers.errors import InputError

_MAX_SHARE_SUM_ERROR = 0.1
"""How far a + b + c may be from 1. Results are normalised, but their figures may be rounded."""
_LONGEST_S = 100.0
KINDS = {
    Kind("full", "pressure"): "full model, tau_s of the manifold by its pressure",
    Kind("full", "lambda"): "full model, tau_s as lambda sees it",
    Kind("basic", "lambda"): "basic model, tau_s as lambda sees it",
}
"""In words, the best first."""


class UsableResult(NamedTuple):
    """A converged result whose optional fields are all there."""

    result: Result
    parameters: Parameters
    speed_rpm: float
    sample_time_s: float
    ecu_lag: Measured

    @property
    def cylinders_per_bank(self) -> int:
        """Derived from the sample time, since a bank has one sample per firing."""
        return max(round(120 / (self.speed_rpm * self.sample_time_s)), 1)

    @property
    def film_structure(self) -> FilmStructure:
        """The result's film structure; one film per bank if it names none."""
        return self.result.film_structure or "bank"


class Selection(NamedTuple):
    """The results of one engine."""

    usable: list[UsableResult]
    film_structure: FilmStructure
    """The structure of most results. Those with the other give no film."""
    notes: list[str]


def select(results: Sequence[Result]) -> Selection:
    """Keep the converged, valid results of one engine. Raises InputError if none is left."""
    notes = []
    converged = [result for result in results if result.status == "converged"]
    if not results:
        raise InputError("the files hold only proofs; add the results of the identifications")
    if not converged:
        raise InputError(
            f"none of the {len(results)} result(s) converged, so there is nothing to map;"
            " `mixid report` shows why"
        )
    # The same data under two ids, as from a live run and its replay, must not count twice.
    same = {(r.bank, r.speed_rpm, r.load_pct, repr(r.parameters)): r for r in converged}
    checked = [(result, _usable(result)) for result in same.values()]
    usable = [found for _, found in checked if isinstance(found, UsableResult)]
    flaws = [(result, found) for result, found in checked if isinstance(found, str)]
    for flaw, times in Counter(flaw for _, flaw in flaws).items():
        first = next(result.id for result, found in flaws if found == flaw)
        notes.append(f"{times} result(s) left out, the first being {first}: {flaw}")
    if not usable:
        raise InputError(f"nothing to map: {'; '.join(notes)}")

    cylinders, others = _commonest(usable, lambda each: each.cylinders_per_bank)
    if others:
        notes.append(
            f"{others} result(s) left out: they are of another engine than the rest, which has"
            f" {cylinders} cylinder(s) per bank"
        )
    usable = [each for each in usable if each.cylinders_per_bank == cylinders]
    per_cylinder, others = _commonest(usable, lambda each: each.film_structure == "cylinder")
    structure: FilmStructure = "cylinder" if per_cylinder else "bank"
    if others:
        notes.append(
            f"{others} result(s) give no film: the rest have a film per {structure},"
            f' whose shares mean something else; replay them with film_structure = "{structure}"'
            " in [estimator]"
        )
    suspects = [run.result for run in usable if _shows_a_fault(run.result)]
    if suspects:
        notes.append(
            f"{len(suspects)} result(s) in the maps are diagnosed with a fault, the first being"
            f" {suspects[0].id}; read their diagnosis in the report"
        )
    return Selection(usable, structure, notes + _kind_notes(usable))


def of_best_model(runs: list[UsableResult]) -> list[UsableResult]:
    """Of the runs at one point. The basic model's would win a mean, as its error bars are tight."""
    return [run for run in runs if run.result.kind.model == "full"] or runs


def of_best_kind(runs: list[UsableResult]) -> list[UsableResult]:
    """Of the runs at one point, those whose tau_s may be averaged."""
    best = kinds_of(runs)[0]
    return [run for run in runs if run.result.kind == best]


def kinds_of(runs: list[UsableResult]) -> list[Kind]:
    """Those that occur, the best first."""
    found = {run.result.kind for run in runs}
    return [kind for kind in KINDS if kind in found]


def _kind_notes(usable: list[UsableResult]) -> list[str]:
    kinds = Counter(run.result.kind for run in usable)
    by_pressure, by_lambda, basic = (kinds[kind] for kind in KINDS)
    notes = []
    if basic and by_pressure + by_lambda:
        notes.append(
            f"the maps mix {basic} result(s) of the basic model with {by_pressure + by_lambda} of"
            " the full one. A point that has both takes the full model's, but filling and smoothing"
            " blend them; replay the recordings with one model"
        )
    if by_pressure and by_lambda + basic:
        notes.append(
            f"the tau_s map mixes {by_pressure} result(s) by manifold pressure with"
            f" {by_lambda + basic} by lambda, which include the film's response to load. A point"
            " that has both takes the pressure's, but filling and smoothing blend them; ecu_lag"
            " means the same in both"
        )
    return notes


def _shows_a_fault(result: Result) -> bool:
    return bool(result.checks.diagnosis and result.checks.diagnosis.has_fault)


def _commonest(usable: list[UsableResult], kind: Callable[[UsableResult], int]) -> tuple[int, int]:
    """The commonest kind, in a tie the smallest, and how many results are of another."""
    commonest, times = Counter(sorted(map(kind, usable))).most_common(1)[0]
    return commonest, len(usable) - times


def _usable(result: Result) -> UsableResult | str:
    found, point = result.parameters, point_of(result)
    if found is None or point is None or not result.sample_time_s:
        return "parameters, speed, load or sample time are missing"
    speed_rpm = result.speed_rpm or point[0]
    seven = [getattr(found, name) for name in PARAMETER_NAMES]
    sound = (
        result.bank >= 1
        and speed_rpm >= 1
        and found.tau_s.unit == found.t_d.unit == "s"
        and all(1e-6 < t < _LONGEST_S for t in (found.tau_s.value, result.sample_time_s))
        and 0 <= found.t_d.value < _LONGEST_S
        and 0 <= found.beta.value < found.alpha.value < 1
        and found.alpha.value > 1e-3
        and abs(found.a.value + found.b.value + found.c.value - 1) < _MAX_SHARE_SUM_ERROR
        and all(max(abs(each.value), each.std) < _LONGEST_S for each in seven)
    )
    if not sound:
        return "times must be positive and in s, 0 ≤ beta < alpha < 1, and a + b + c = 1"
    lag = Measured(found.tau_s.value, found.tau_s.std)  # the basic model's has absorbed the effects
    if result.kind.model == "full" and result.derived:
        lag = ecu_lag(found, result.derived, result.sample_time_s)
    if max(lag) > _LONGEST_S:
        return "the effects under derived give an absurd lag"
    return UsableResult(result, found, speed_rpm, result.sample_time_s, lag)
