"""What a result's parameters are worth in a load step, by the model, and what their doubt costs."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from mixid.model.compensation import NO_COMPENSATION, Compensation
from mixid.model.load_step import STANDARD_STEP_PCT, Brake, LoadStep, Plant, Size, as_measured
from mixid.model.tuning import best_compensation
from mixid.results.evidence import Benefit, BrakeResponse, EcuValues, Excursion
from mixid.signals import Floats

SIGMA_STEP = 0.01
"""Sigma points lie so many standard deviations from the mean. The estimator's covariance is of its
linearised model, so the load step is linearised too."""
DRAWS = 200
BOUND = 0.95


def excursion(size_pct: Size) -> Excursion:
    """As published."""
    return Excursion(peak_pct=round(size_pct.peak, 3), rms_pct=round(size_pct.rms, 3))


def ecu_values(values: Compensation) -> EcuValues:
    """As published: in the millionths of the bus."""
    pairs = zip(EcuValues.model_fields, values, strict=True)
    return EcuValues(**{key: round(value, 6) for key, value in pairs})


def benefit(plant: Plant, mean: Plant, spread: Sequence[Plant]) -> Benefit:
    """For a standard step, with the ECU's values tuned to `plant`.

    `mean` and `spread` are what the engine may really be: the mean of the posterior, and a plant
    SIGMA_STEP away from it along each of its independent directions.
    """
    values, step = best_compensation(plant), LoadStep(plant.sample_time_s, plant.hold_s)
    ecus = np.array([step.ecu(NO_COMPENSATION), step.ecu(values)])
    departures = [step.paths(each).departure(ecus) for each in (plant, mean, *spread)]
    departures_pct = STANDARD_STEP_PCT * as_measured(np.array(departures))
    before, after = (_drawn_sizes(departures_pct[1:, index]) for index in range(len(ecus)))
    return Benefit(
        load_step_pct=STANDARD_STEP_PCT,
        hold_s=plant.hold_s,
        uncompensated=excursion(Size(*np.sqrt(np.mean(before**2, axis=0)).tolist())),
        compensated=excursion(Size(*np.sqrt(np.mean(after**2, axis=0)).tolist())),
        inverse_is_stable=plant.exact.inverse_is_stable,
        at_most=excursion(Size(*np.quantile(after, BOUND, axis=0).tolist())),
        if_exact=excursion(Size.of(departures_pct[0, 1])),
        values=ecu_values(values),
        brake=None if plant.brake == Brake() else BrakeResponse(**plant.brake._asdict()),
    )


def doubt_share(found: Benefit | None, hold_s: float) -> Size:
    """What the parameters' doubt adds to a step of this length, in squares, as a share of it."""
    if not (found and found.if_exact and min(found.load_step_pct, found.hold_s) > 0):
        return Size(0.0, 0.0)
    peak_pct, rms_pct = (
        math.sqrt(max(getattr(found.compensated, of) ** 2 - getattr(found.if_exact, of) ** 2, 0))
        for of in ("peak_pct", "rms_pct")
    )
    rms_pct *= math.sqrt(found.hold_s / hold_s)
    return Size(peak_pct / found.load_step_pct, rms_pct / found.load_step_pct)


def weight_of_other(doubt: float, others_doubt: float, gap: float) -> float:
    """How much the other bank's load step should count in a bank's own. All three are RMS.

    It is the weight of least error for two measurements of one step. Where their gap is more than
    their doubts explain, the banks differ and the weight falls. So the step never moves further
    than the bank's own doubt.
    """
    return doubt**2 / max(doubt**2 + others_doubt**2, gap**2)


def _drawn_sizes(departures: Floats) -> Floats:
    """Peak and RMS of each of DRAWS engines, from the departures at the sigma points."""
    slopes = (departures[1:] - departures[0]) / SIGMA_STEP
    drawn = departures[0] + _draws(len(slopes)) @ slopes
    return np.column_stack((abs(drawn).max(axis=1), np.sqrt(np.mean(drawn**2, axis=1))))


@functools.cache
def _draws(directions: int) -> Floats:
    """Always the same normal numbers, with a mean of exactly 0 and a covariance of exactly 1."""
    half = np.random.default_rng(0).standard_normal((DRAWS // 2, directions))
    whitened = np.linalg.solve(np.linalg.cholesky(half.T @ half / len(half)), half.T).T
    return np.concatenate((whitened, -whitened))
