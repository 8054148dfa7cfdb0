"""A result that is sound enough to feed a map or a table, and the kinds of such results."""

from typing import NamedTuple

from mixid.maps.grid import point_of
from mixid.model.film import FilmStructure
from mixid.results.effects import Measured
from mixid.results.plant import ecu_lag
from mixid.results.result import Kind, Parameters, Result

_MAX_SHARE_SUM_ERROR = 0.1
"""How far a + b + c may be from 1. Results are normalised, but their figures may be rounded."""
_LONGEST_S = 100.0
KINDS = {
    Kind("full", "pressure"): "full model, tau_s of the manifold by its pressure",
    Kind("full", "lambda"): "full model, tau_s as lambda sees it",
    Kind("basic", "lambda"): "basic model, tau_s as lambda sees it",
    Kind("full", "none"): "full model, air from manifold pressure and so no tau_s",
}
"""In words, the best first."""


class UsableResult(NamedTuple):
    """A converged result whose optional fields are all there."""

    result: Result
    parameters: Parameters
    speed_rpm: float
    sample_time_s: float
    ecu_lag: Measured
    is_window: bool = False
    """Of a warm-up. Only its film is its own; the rest is of the run's end."""

    @property
    def coolant_c(self) -> float | None:
        return self.result.conditions.coolant_c

    @property
    def cylinders_per_bank(self) -> int:
        """Derived from the sample time, since a bank has one sample per firing."""
        return max(round(120 / (self.speed_rpm * self.sample_time_s)), 1)

    @property
    def film_structure(self) -> FilmStructure:
        """The result's film structure; one film per bank if it names none."""
        return self.result.film_structure or "bank"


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


def checked(result: Result, is_window: bool = False) -> UsableResult | str:
    """Or what is wrong with it."""
    found, point = result.parameters, point_of(result)
    if found is None or point is None or not result.sample_time_s:
        return "parameters, speed, load or sample time are missing"
    speed_rpm = result.speed_rpm or point[0]
    tau_s = found.estimated.get("tau_s")
    sound = (
        result.bank >= 1
        and speed_rpm >= 1
        and found.tau_s.unit == found.t_d.unit == "s"
        and (1e-6 < tau_s.value < _LONGEST_S if tau_s else result.kind.is_by_pressure)
        and 1e-6 < result.sample_time_s < _LONGEST_S
        and 0 <= found.t_d.value < _LONGEST_S
        and 0 <= found.beta.value < found.alpha.value < 1
        and found.alpha.value > 1e-3
        and abs(found.a.value + found.b.value + found.c.value - 1) < _MAX_SHARE_SUM_ERROR
        and all(max(abs(each.value), each.std) < _LONGEST_S for each in found.estimated.values())
    )
    if not sound:
        return "times must be positive and in s, 0 ≤ beta < alpha < 1, and a + b + c = 1"
    # The basic model's tau_s has absorbed the effects.
    lag = Measured(found.tau_s.value or 0.0, found.tau_s.std or 0.0)
    run = UsableResult(result, found, speed_rpm, result.sample_time_s, lag, is_window)
    if result.kind.model == "full" and result.derived:
        lag = ecu_lag(found, result.derived, run.sample_time_s, run.cylinders_per_bank)
    if max(lag) > _LONGEST_S:
        return "the effects under derived give an absurd lag"
    return run._replace(ecu_lag=lag)
