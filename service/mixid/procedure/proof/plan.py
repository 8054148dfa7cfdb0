"""Which results may be proved, and how long their proof takes."""

import itertools
import math
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import NamedTuple

from mixid.model.compensation import Compensation
from mixid.model.film import film_count
from mixid.model.load_step import LoadStep, Plant, Size, as_measured
from mixid.model.tuning import best_compensation
from mixid.procedure.conditions import OperatingPoint
from mixid.results.benefit import doubt_share, weight_of_other
from mixid.results.evidence import Benefit
from mixid.results.plant import BankFirings, brake_of, plant_of
from mixid.results.result import Result
from mixid.settings.root import Settings
from mixid.signals import Floats

MAX_LOAD_GAP_PCT = 5.0
"""How far the load may be from the result's, in points: half the usual spacing of a map."""
MAX_SAMPLE_TIME_GAP = 0.05
MIN_AMPLITUDE_PCT = 3
REPEATS = (4, 3)
"""Pairs of steps up and down, by preference. Their median needs three to drop a misfire."""
OVERHEAD_S = 12.0
"""The time for settling, sizing the pedal offset, checking the sensors and writing."""
DEAD_TIMES_WAITED = 4


class BankPlan(NamedTuple):
    result_id: str
    plant: Plant
    dead_time_s: float
    values: Compensation
    benefit: Benefit | None

    @property
    def air_delay_s(self) -> float:
        """From a step of the air to lambda's first move. The fuel's answer takes `dead_time_s`."""
        return min(max(self.dead_time_s - self.plant.effects.advance_s, 0.0), self.dead_time_s)

    def predicted(self, values: Compensation, hold_s: float) -> Size:
        """The excursion that a proof should measure, as a share of the step."""
        return self.size_of(self._departure(values, hold_s), hold_s)

    def reach(self, values: Compensation, hold_s: float) -> float:
        """How far lambda gets from its level at the middle load, as a share of the step."""
        return self.reach_of(self._departure(values, hold_s), hold_s)

    def size_of(self, departure: Floats, hold_s: float) -> Size:
        return self._with_doubt(as_measured(departure), hold_s)

    def reach_of(self, departure: Floats, hold_s: float) -> float:
        return self._with_doubt(departure, hold_s).peak + abs(self.plant.lasting_share) / 2

    def _departure(self, values: Compensation, hold_s: float) -> Floats:
        return LoadStep(self.plant.sample_time_s, hold_s).departure(self.plant, values)

    def _with_doubt(self, departure: Floats, hold_s: float) -> Size:
        return Size(*map(math.hypot, Size.of(departure), doubt_share(self.benefit, hold_s)))


class Plan(NamedTuple):
    """The values to try on each bank, and the length and number of the load steps."""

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
        if result.status == "converged" and is_at(result, settings, OperatingPoint(*point))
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
    for result in ordered:
        bank = _bank_plan(result, settings, point)
        if isinstance(bank, str):
            return f"The result of bank {result.bank} {bank}."
        banks.append(bank)
    if len(banks) == 2:
        banks = [_helped(*banks), _helped(*reversed(banks))]
    return within_a_run(banks, settings)


def within_a_run(banks: list[BankPlan], settings: Settings, change_s: float = 0.0) -> Plan | str:
    """With as many steps as fit beside a change of tables that takes so long."""
    for repeats in REPEATS:
        plan = Plan(banks, max(bank.plant.hold_s for bank in banks), repeats)
        if (duration_s := _duration_s(plan) + change_s) <= settings.limits.max_run_s:
            return plan
    return f"A proof here takes up to {duration_s:.0f} s. Raise limits.max_run_s."


def _helped(bank: BankPlan, other: BankPlan) -> BankPlan:
    """With values that draw on the other bank's result too, as far as the two banks are alike.

    Whole steps are averaged and not parameters, because a result's errors offset each other.
    """
    hold_s = bank.plant.hold_s
    own, others = (doubt_share(each.benefit, hold_s).rms for each in (bank, other))
    if not (own and others):
        return bank
    step = LoadStep(bank.plant.sample_time_s, hold_s)
    gap = step.departure(other.plant, bank.values) - step.departure(bank.plant, bank.values)
    weight = weight_of_other(own, others, Size.of(as_measured(gap)).rms)
    return bank._replace(values=best_compensation(bank.plant, other.plant, weight))


def _duration_s(plan: Plan) -> float:
    return OVERHEAD_S + DEAD_TIMES_WAITED * plan.dead_time_s + (4 * plan.repeats + 1) * plan.hold_s


def _bank_plan(result: Result, settings: Settings, point: OperatingPoint) -> BankPlan | str:
    if not (result.parameters and (plant := plant_in(result, settings))):
        return "has not converged, so it is not written to the ECU. Identify again"
    if not (result.speed_rpm and is_at(result, settings, point)):
        at = f"{result.speed_rpm or 0:.0f} rpm and {result.load_pct or 0:.0f}% load"
        return f"is for {at}. Have the test cell hold that point, or identify here"
    if not is_of_engine(result, settings):
        return f"is not for {plant.cylinders} cylinders a bank. Check engine.cylinders"
    values = best_compensation(plant)
    if flaw := values.flaw():
        return f"is not fit for an ECU: {flaw}. Identify again"
    dead_time_s = max(result.parameters.t_d.value, 0.0)
    return BankPlan(result.id, plant, dead_time_s, values, result.checks.compensation)


def plant_in(result: Result, settings: Settings) -> Plant | None:
    """The engine on its bench. None unless the result has converged."""
    parameters, derived, sample_time_s = result.parameters, result.derived, result.sample_time_s
    if result.status != "converged" or not (parameters and derived and sample_time_s):
        return None
    cylinders = settings.engine.cylinders // settings.engine.banks
    layout = BankFirings(sample_time_s, cylinders, film_count(result.film_structure, cylinders))
    plant = plant_of(parameters, derived, layout, result.kind.model == "full")
    return plant._replace(brake=brake_of(result))


def is_of_engine(result: Result, settings: Settings) -> bool:
    """Whether a result has the cylinders and a bank of `[engine]`."""
    cylinders = settings.engine.cylinders // settings.engine.banks
    cycles = (result.sample_time_s or 0) * cylinders * (result.speed_rpm or 0) / 120
    return abs(cycles - 1) <= MAX_SAMPLE_TIME_GAP and result.bank <= settings.engine.banks


def is_at(result: Result, settings: Settings, point: OperatingPoint) -> bool:
    """Whether a result is for this point."""
    return is_near((result.speed_rpm, result.load_pct), point, settings)


def is_near(
    measured: tuple[float | None, float | None], point: OperatingPoint, settings: Settings
) -> bool:
    """Without a load signal, only the speed is compared."""
    speed_rpm, load_pct = measured
    if not (speed_rpm and point.speed_rpm):
        return False
    speed_gap_pct = 100 * abs(point.speed_rpm / speed_rpm - 1)
    load_gap_pct = 0.0
    if load_pct is not None and point.load_pct is not None:
        load_gap_pct = abs(point.load_pct - load_pct)
    return (
        speed_gap_pct <= settings.limits.max_speed_change_pct and load_gap_pct <= MAX_LOAD_GAP_PCT
    )
