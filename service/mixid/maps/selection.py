"""Decides which results may feed the maps, and says why others do not."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mixid.maps.agreement import latest_that_agree
from mixid.maps.usable import KINDS, UsableResult, checked
from mixid.maps.windows import windows_of, with_temperature
from mixid.model.film import FilmStructure
from mixid.results.result import Result
from mixid_drivers.errors import InputError


class Selection(NamedTuple):
    """The results of one engine."""

    usable: list[UsableResult]
    film_structure: FilmStructure
    """The structure of most results. Those with the other give no film."""
    notes: list[str]


def select(results: Sequence[Result]) -> Selection:
    """Keep the converged, valid results and windows of one engine. Raises InputError for none."""
    notes = []
    if not results:
        raise InputError(
            "the files hold only proofs or excluded runs; add the results of the identifications"
        )
    converged = [with_temperature(result) for result in results if result.status == "converged"]
    windows = [window for result in results for window in windows_of(result)]
    if not (converged or windows):
        raise InputError(
            f"none of the {len(results)} result(s) converged, so there is nothing to map;"
            " `mixid report` shows why"
        )
    outcomes = [(result, checked(result)) for result in _once(converged)]
    outcomes += [(window, checked(window, is_window=True)) for window in _once(windows)]
    usable = [found for _, found in outcomes if isinstance(found, UsableResult)]
    flaws = [(result, found) for result, found in outcomes if isinstance(found, str)]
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
    by_pressure, others = _commonest(usable, lambda each: each.result.kind.is_by_pressure)
    if others:
        rest = "manifold pressure" if by_pressure else "an HFM"
        notes.append(
            f"{others} result(s) left out: the rest have their air from {rest}, and an ECU's values"
            " suit only one air input; export them apart"
        )
    usable = [each for each in usable if each.result.kind.is_by_pressure == by_pressure]
    usable, disagreements = latest_that_agree(usable)
    whole = [each for each in usable if not each.is_window] or usable
    per_cylinder, others = _commonest(whole, lambda each: each.film_structure == "cylinder")
    structure: FilmStructure = "cylinder" if per_cylinder else "bank"
    if others:
        notes.append(
            f"{others} result(s) give no film: the rest have a film per {structure},"
            f' whose shares mean something else; replay them with film_structure = "{structure}"'
            " in [estimator]"
        )
    suspects = [run.result for run in whole if _shows_a_fault(run.result)]
    if suspects:
        notes.append(
            f"{len(suspects)} result(s) in the maps are diagnosed with a fault, the first being"
            f" {suspects[0].id}; read their diagnosis in the report"
        )
    return Selection(usable, structure, notes + disagreements + _kind_notes(whole))


def _once(results: list[Result]) -> list[Result]:
    """The same data under two ids, as from a live run and its replay, must not count twice.

    The replay of an older result knows the temperature that this lacks.
    """
    same: dict[object, dict[float | None, Result]] = defaultdict(dict)
    for it in results:
        same[it.bank, it.speed_rpm, it.load_pct, repr(it.parameters)][it.conditions.coolant_c] = it
    return [
        result
        for copies in same.values()
        for coolant_c, result in copies.items()
        if coolant_c is not None or len(copies) == 1
    ]


def _kind_notes(usable: list[UsableResult]) -> list[str]:
    kinds = Counter(run.result.kind for run in usable)
    by_pressure, by_lambda, basic, _ = (kinds[kind] for kind in KINDS)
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
