"""Fitted tables at the point of a proof. It takes too long for a control cycle to work this out."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixid.model.calibration import WARM_C, Calibration
from mixid.model.changeover import Changeover
from mixid.model.load_step import LoadStep, Size
from mixid.model.table_step import Response, departures
from mixid.model.tables import EngineState
from mixid.procedure.proof.plan import BankPlan, Plan
from mixid.procedure.proof.terms import Worsened
from mixid.results.proof import ProvedCalibration
from mixid.results.result import Result
from mixid.settings.root import Settings

UNSTABLE_REACH = 2.0
"""Stands for the departure of an ECU that rings up, as a share of the step."""


class Tables(NamedTuple):
    """The old or the new ones, on one bank."""

    quantities: dict[str, float]
    predicted: Size
    reach: float
    """Both are as a BankPlan gives them."""
    are_shut: bool
    """The gates are 0 here."""


class Trial(NamedTuple):
    changeover: Changeover
    times_s: tuple[float, float, float]
    banks: list[tuple[Tables, Tables]]
    """Old and new."""
    worsened: list[Worsened]
    """Of the other points."""
    record: ProvedCalibration


def make_trial(
    changeover: Changeover,
    worsened: Sequence[Worsened],
    plan: Plan,
    result: Result,
    settings: Settings,
) -> Trial:
    """`result` is one of the plan's, and tells the engine's state."""
    conditions, old, new = result.conditions, changeover.old, changeover.new
    load_pct = result.load_pct or 50.0
    coolant_c = WARM_C if conditions.coolant_c is None else conditions.coolant_c
    numbers = result.speed_rpm, load_pct, conditions.manifold_pressure_kpa or load_pct, coolant_c
    state = EngineState(*np.array(numbers, float)[:, None])
    here = result.speed_rpm or 0.0, result.load_pct or 0.0
    return Trial(
        changeover,
        changeover.times_s(state),
        [
            (_at(old, number, state, bank, plan), _at(new, number, state, bank, plan))
            for number, bank in enumerate(plan.banks, 1)
        ],
        [each for each in worsened if not each.is_proved_at(here, settings)],
        ProvedCalibration(id=changeover.id, strategy=new.strategy.name, labels=[*new.tables]),
    )


def _at(
    calibration: Calibration, number: int, state: EngineState, bank: BankPlan, plan: Plan
) -> Tables:
    response = Response.of(bank.plant, LoadStep(bank.plant.sample_time_s, plan.hold_s))
    with np.errstate(all="ignore"):
        found = departures(calibration, number, state, response)
    found = np.nan_to_num(found, nan=UNSTABLE_REACH).clip(-UNSTABLE_REACH, UNSTABLE_REACH)
    values = {name: float(it[0]) for name, it in calibration.values_at(number, state).items()}
    gates = [name for name, it in calibration.strategy.quantities.items() if it.is_gate]
    return Tables(
        {name: float(f"{value:.6g}") for name, value in values.items()},
        bank.size_of(found, plan.hold_s),
        bank.reach_of(found, plan.hold_s),
        are_shut=not any(values[name] for name in gates),
    )
