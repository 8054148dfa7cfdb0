"""The load steps that tables are fitted to: one for each bank, point and temperature."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from mixid.maps.grid import Grid, Point
from mixid.maps.selection import UsableResult, of_best_model
from mixid.maps.steady import steady_plant
from mixid.model.calibration import WARM_C
from mixid.model.load_step import LoadStep, Plant, Size
from mixid.model.table_step import Response
from mixid.model.tables import EngineState
from mixid.model.tuning import matched_lag_s
from mixid.results.benefit import doubt_share

SAME_TEMPERATURE_K = 4.0
MOST_RUNS = 8
"""Of a site's runs the latest count. More would hardly lessen its doubt."""
LEAST_DOUBT = 0.001
"""As a share of the step. Results of release 0.1.0 state none."""


class Site(NamedTuple):
    bank: int
    point: Point
    speed_rpm: float
    load_pct: float
    pressure_kpa: float | None
    coolant_c: float | None
    is_warm: bool
    plant: Plant
    """Of its best run."""
    response: Response
    doubt: Size
    """What the results' errors add to an excursion, in squares, as a share of the step."""


def states_of(sites: Sequence[Site]) -> EngineState:
    """An unknown pressure is NaN."""
    rows = (
        (
            it.speed_rpm,
            it.load_pct,
            it.pressure_kpa,
            WARM_C if it.coolant_c is None else it.coolant_c,
        )
        for it in sites
    )
    return EngineState(*np.array(list(rows), dtype=float).T)


def sites_of(runs: Sequence[UsableResult], warm_c: float) -> list[Site]:
    """Runs on an engine below `warm_c` are pooled only with those at their own temperature."""
    grid = Grid().around(run.result for run in runs)
    groups: dict[tuple[Point, float], list[UsableResult]] = defaultdict(list)
    for run in runs:
        coolant_c = run.result.conditions.coolant_c
        is_warm = coolant_c is None or coolant_c >= warm_c
        band = np.inf if is_warm else round((coolant_c or 0) / SAME_TEMPERATURE_K)
        if point := grid.node_of(run.result):
            groups[point, band].append(run)
    sites = (_at(point, group, band == np.inf) for (point, band), group in sorted(groups.items()))
    return list(itertools.chain.from_iterable(sites))


class _Bank(NamedTuple):
    """The mean of its runs' load steps. Their parameters' errors offset each other only there."""

    runs: list[UsableResult]
    plant: Plant
    response: Response
    variance: Size


def _at(point: Point, runs: list[UsableResult], is_warm: bool) -> list[Site]:
    chosen = {
        bank: of_best_model([run for run in runs if run.result.bank == bank])[-MOST_RUNS:]
        for bank in sorted({run.result.bank for run in runs})
    }
    plants = {bank: list(map(steady_plant, own)) for bank, own in chosen.items()}
    hold_s = max(plant.hold_s for own in plants.values() for plant in own)
    step = LoadStep(fmean(run.sample_time_s for run in runs), hold_s)
    banks = {bank: _pooled(chosen[bank], plants[bank], step, hold_s) for bank in chosen}
    sites = []
    for number, bank in banks.items():
        for other in (banks[each] for each in banks if each != number):
            bank = _helped(bank, other, step)
        conditions = [run.result.conditions for run in bank.runs]
        sites.append(
            Site(
                number,
                point,
                fmean(run.speed_rpm for run in bank.runs),
                fmean(run.result.load_pct or point[1] for run in bank.runs),
                _known_mean([each.manifold_pressure_kpa for each in conditions]),
                _known_mean([each.coolant_c for each in conditions]),
                is_warm,
                bank.plant,
                bank.response,
                Size(*np.sqrt(bank.variance).tolist()),
            )
        )
    return sites


def _pooled(runs: list[UsableResult], plants: list[Plant], step: LoadStep, hold_s: float) -> _Bank:
    doubts = [doubt_share(run.result.checks.compensation, hold_s) for run in runs]
    precisions = np.maximum(doubts, LEAST_DOUBT) ** -2.0
    weights = precisions[:, 1]
    response = np.average([Response.of(plant, step) for plant in plants], 0, weights)
    variance = Size(*(1 / precisions.sum(axis=0)).tolist())
    return _Bank(runs, plants[weights.argmax()], Response(*response), variance)


def _helped(bank: _Bank, other: _Bank, step: LoadStep) -> _Bank:
    """Drawn towards the other bank, as far as their doubts explain the gap between the two."""
    plant = bank.plant
    values = plant.exact._replace(ecu_lag_s=matched_lag_s(plant)).stabilised(plant.sample_time_s)
    gap = Size.of(step.departure(other.plant, values) - step.departure(plant, values)).rms
    weight = bank.variance.rms / max(bank.variance.rms + other.variance.rms, gap**2)
    response = np.average([bank.response, other.response], 0, [1 - weight, weight])
    variance = Size(*((1 - weight) * each for each in bank.variance))
    return bank._replace(response=Response(*response), variance=variance)


def _known_mean(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return fmean(known) if known else None
