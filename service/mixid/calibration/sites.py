"""The load steps that tables are fitted to: one for each bank, point and temperature."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from mixid.maps.grid import Grid, Point
from mixid.maps.pooling import Pool, pools_of
from mixid.maps.temperature import layers_of, mean_c
from mixid.maps.usable import UsableResult
from mixid.model.calibration import WARM_C
from mixid.model.load_step import Plant, Size
from mixid.model.table_step import Response
from mixid.model.tables import EngineState

Metering = Callable[[Plant], Plant]
"""From a result's plant to the one that an ECU meets, if that reads its air in another way."""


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


def sites_of(runs: Sequence[UsableResult], metering: Metering = lambda plant: plant) -> list[Site]:
    """Each layer of temperature has sites of its own."""
    grid = Grid().around(run.result for run in runs)
    layers = layers_of(runs)
    groups: dict[tuple[Point, int], list[UsableResult]] = defaultdict(list)
    for index, layer in enumerate(layers):
        for run in layer.runs:
            if point := grid.node_of(run.result):
                groups[point, -index].append(run)
    return [
        _site(bank, point, layers[-rank].is_warm, pool, metering)
        for (point, rank), group in sorted(groups.items())
        for bank, pool in pools_of(group).items()
    ]


def _site(bank: int, point: Point, is_warm: bool, pool: Pool, metering: Metering) -> Site:
    pressures_kpa = [run.result.conditions.manifold_pressure_kpa for run in pool.runs]
    known_kpa = [each for each in pressures_kpa if each is not None]
    responses = [Response.of(metering(plant), pool.step) for plant in pool.plants]
    return Site(
        bank,
        point,
        fmean(run.speed_rpm for run in pool.runs),
        fmean(run.result.load_pct or point[1] for run in pool.runs),
        fmean(known_kpa) if known_kpa else None,
        mean_c(pool.runs),
        is_warm,
        metering(pool.plant),
        Response(*np.average(responses, 0, pool.weights)),
        pool.doubt,
    )
