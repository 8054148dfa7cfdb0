"""Which results may be proved, and how long their proof takes."""

import itertools
import math
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from mixid.model.compensation import Compensation
from mixid.model.load_step import Plant
from mixid.procedure.conditions import OperatingPoint
from mixid.results.benefit import plant_of
from mixid.results.result import Result
from mixid.settings.root import Settings

MAX_LOAD_GAP_PCT = 5.0
"""In points of load: half the usual spacing of a map."""
MAX_SAMPLE_TIME_GAP = 0.05
MIN_AMPLITUDE_PCT = 3
REPEATS = (4, 3)
"""Of a step up and down. It takes three for their median to drop a misfire."""
OVERHEAD_S = 12.0
"""For settling, sizing the pedal, checking the sensors and writing."""
DEAD_TIMES_WAITED = 4
SAME_MANIFOLD_SIGMAS = 3.0


class BankPlan(NamedTuple):
    result_id: str
    plant: Plant
    dead_time_s: float
    values: Compensation


class Plan(NamedTuple):
    banks: list[BankPlan]
    hold_s: float
    repeats: int

    @property
    def dead_time_s(self) -> float:
        return max(bank.dead_time_s for bank in self.banks)


def latest_run_at(
    results: Iterable[Result], settings: Settings, point: tuple[float | None, float | None]
) -> list[Result]:
    """Of results from old to new, the last run at this point in which every bank converged."""
    fitting = (
        result
        for result in results
        if result.status == "converged" and _is_at(result, settings, OperatingPoint(*point))
    )
    runs = [list(banks) for _, banks in itertools.groupby(fitting, attrgetter("run_id"))]
    return next((run for run in reversed(runs) if len(run) == settings.engine.banks), [])


def make_plan(results: Sequence[Result], settings: Settings, point: OperatingPoint) -> Plan | str:
    """The plan, or the reason why there is none."""
    if settings.warm_up.enabled:
        return "A proof needs a warm, steady engine. Set warm_up.enabled = false."
    if settings.procedure.air_amplitude_pct < MIN_AMPLITUDE_PCT:
        return (
            "The load steps would drown in noise."
            f" Raise procedure.air_amplitude_pct to {MIN_AMPLITUDE_PCT} or more."
        )
    if not results:
        return "No run has converged at this speed and load. Identify here first."
    ordered = sorted(results, key=attrgetter("bank"))
    if [result.bank for result in ordered] != list(range(1, settings.engine.banks + 1)):
        return "A proof needs one result for each bank. Check engine.banks, or identify again."
    banks = []
    for result in _with_one_manifold(ordered):
        bank = _bank_plan(result, settings, point)
        if isinstance(bank, str):
            return f"The result of bank {result.bank} {bank}."
        banks.append(bank)
    plans = [Plan(banks, max(bank.plant.hold_s for bank in banks), each) for each in REPEATS]
    for plan in plans:
        if _duration_s(plan) <= settings.limits.max_run_s:
            return plan
    return f"A proof here takes up to {_duration_s(plans[-1]):.0f} s. Raise limits.max_run_s."


def _with_one_manifold(results: list[Result]) -> list[Result]:
    """Two banks that agree on tau_s have measured one manifold twice, so both get the mean."""
    found = [result.parameters for result in results if result.parameters]
    if len(found) != 2:
        return results
    first, second = (parameters.tau_s for parameters in found)
    if abs(first.value - second.value) > SAME_MANIFOLD_SIGMAS * math.hypot(first.std, second.std):
        return results
    tau_s = first.model_copy(update={"value": (first.value + second.value) / 2})
    return [
        result.model_copy(update={"parameters": parameters.model_copy(update={"tau_s": tau_s})})
        for result, parameters in zip(results, found, strict=True)
    ]


def _duration_s(plan: Plan) -> float:
    return OVERHEAD_S + DEAD_TIMES_WAITED * plan.dead_time_s + (4 * plan.repeats + 1) * plan.hold_s


def _bank_plan(result: Result, settings: Settings, point: OperatingPoint) -> BankPlan | str:
    parameters, derived, sample_time_s = result.parameters, result.derived, result.sample_time_s
    if result.status != "converged" or not (parameters and derived and sample_time_s):
        return "has not converged, so it is not written to the ECU. Identify again"
    if not (result.speed_rpm and _is_at(result, settings, point)):
        at = f"{result.speed_rpm or 0:.0f} rpm and {result.load_pct or 0:.0f}% load"
        return f"is for {at}. Have the test cell hold that point, or identify here"
    cylinders = settings.engine.cylinders // settings.engine.banks
    if abs(sample_time_s * cylinders * result.speed_rpm / 120 - 1) > MAX_SAMPLE_TIME_GAP:
        return f"is not for {cylinders} cylinders a bank. Check engine.cylinders"
    films = cylinders if result.film_structure == "cylinder" else 1
    plant = plant_of(parameters, sample_time_s, derived.sensor_time_constant_s, films)
    values = plant.compensation
    if flaw := values.flaw():
        return f"is not fit for an ECU: {flaw}. Identify again"
    return BankPlan(result.id, plant, max(parameters.t_d.value, 0.0), values)


def _is_at(result: Result, settings: Settings, point: OperatingPoint) -> bool:
    """Where the bus has no load, only the speed can be compared."""
    if not (result.speed_rpm and point.speed_rpm):
        return False
    speed_gap_pct = 100 * abs(point.speed_rpm / result.speed_rpm - 1)
    load_gap_pct = 0.0
    if result.load_pct is not None and point.load_pct is not None:
        load_gap_pct = abs(point.load_pct - result.load_pct)
    return (
        speed_gap_pct <= settings.limits.max_speed_change_pct and load_gap_pct <= MAX_LOAD_GAP_PCT
    )
