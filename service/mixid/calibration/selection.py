"""Decides which results may feed the maps, and says why others do not."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mixid.calibration.grid import point_of
from mixid.results.result import PARAMETER_NAMES, FilmStructure, Parameters, Result
from mixid_drivers.errors import InputError

_MAX_SHARE_SUM_ERROR = 0.1
"""Results are normalised to 1; this much is left for rounded figures."""
_LONGEST_S = 100.0


class Usable(NamedTuple):
    """A converged result whose optional fields are all there."""

    result: Result
    parameters: Parameters
    speed_rpm: float
    sample_time_s: float

    @property
    def cylinders_per_bank(self) -> int:
        """A bank has one sample per firing."""
        return max(round(120 / (self.speed_rpm * self.sample_time_s)), 1)

    @property
    def film_structure(self) -> FilmStructure:
        """A result that names none has the plain model."""
        return self.result.film_structure or "bank"


class Selection(NamedTuple):
    """The results of one engine."""

    usable: list[Usable]
    film_structure: FilmStructure
    """The commoner one. Results with the other give only τs and td."""
    notes: list[str]


def select(results: Sequence[Result]) -> Selection:
    """Raises InputError if nothing is left."""
    notes = []
    converged = [result for result in results if result.status == "converged"]
    if not converged:
        raise InputError(
            f"none of the {len(results)} result(s) converged, so there is nothing to map;"
            " `mixid report` shows why"
        )
    # The same data under two ids, as from a live run and its replay, must not count twice.
    same = {(r.bank, r.speed_rpm, r.load_pct, repr(r.parameters)): r for r in converged}
    checked = [(result, _usable(result)) for result in same.values()]
    usable = [found for _, found in checked if isinstance(found, Usable)]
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
            f"{others} result(s) give only tau_s and t_d: the rest have a film per {structure},"
            f' whose shares mean something else; replay them with film_structure = "{structure}"'
            " in [estimator]"
        )
    suspects = [run.result for run in usable if _shows_a_fault(run.result)]
    if suspects:
        notes.append(
            f"{len(suspects)} result(s) in the maps are diagnosed with a fault, the first being"
            f" {suspects[0].id}; read their diagnosis in the report"
        )
    return Selection(usable, structure, notes)


def _shows_a_fault(result: Result) -> bool:
    return bool(result.checks.diagnosis and result.checks.diagnosis.has_fault)


def _commonest(usable: list[Usable], kind: Callable[[Usable], int]) -> tuple[int, int]:
    """The commonest kind, in a tie the smallest, and how many results are of another."""
    commonest, times = Counter(sorted(map(kind, usable))).most_common(1)[0]
    return commonest, len(usable) - times


def _usable(result: Result) -> Usable | str:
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
    return Usable(result, found, speed_rpm, result.sample_time_s)
