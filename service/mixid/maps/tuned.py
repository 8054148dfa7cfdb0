"""The values that hold lambda best in each cell, for an ECU with a lag and two films."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from statistics import fmean

import numpy as np

from mixid.maps.catalogue import TUNED
from mixid.maps.coordinates import Sampling
from mixid.maps.grid import Grid, Point
from mixid.maps.pooling import Pool
from mixid.maps.steady import FILL, SENSOR, TYPICAL_SENSOR_S, steady_effects
from mixid.maps.usable import UsableResult, of_best_model
from mixid.model.compensation import Compensation
from mixid.model.film import Film
from mixid.model.load_step import Effects, LoadStep, Plant, Size
from mixid.model.tuning import best_compensation, best_in_step
from mixid.results.plant import LEAST_MANIFOLD_S, USUAL_FILL_S, lag_cut_s

LATTICE_NODES = 12
"""On a longer axis, only about so many nodes are sure to be tuned afresh."""
NEGLIGIBLE = 0.003
"""What interpolation may add to the RMS, in squares, as a share of the step. A good result's
own doubt is twice that."""


class Tuner:
    """Tunes one bank's cells. What it gives may have a flaw.

    Tuning takes far longer than to try a set. So on a fine grid, a cell with no runs gets the
    values that an ECU would interpolate from a coarser one, if they do nearly as well as there.
    """

    def __init__(
        self, grid: Grid, pools: Mapping[Point, Pool], plant_at: Callable[[Point], Plant | None]
    ) -> None:
        """A cell with no pool is tuned to `plant_at`."""
        self._pools, self._plant_at = pools, functools.cache(plant_at)
        self._lattice = [
            sorted({*nodes[:: math.ceil(len(nodes) / LATTICE_NODES)], nodes[-1]}) for nodes in grid
        ]
        self._afresh = functools.cache(self._tuned)

    def at(self, point: Point) -> Compensation | None:
        """None for a cell with no film."""
        if pool := self._pools.get(point):
            return best_in_step(pool.step, pool.paths, pool.plant, stays_near=True)
        if (plant := self._plant_at(point)) is None:
            return None
        corners = list(itertools.product(*map(_neighbours, self._lattice, point)))
        found = [self._afresh((speed, load)) for (speed, _), (load, _) in corners]
        if len(corners) > 1 and all(found):
            weights = [first * second for (_, first), (_, second) in corners]
            *five, rms = np.average(found, 0, weights).tolist()
            values = Compensation._make((*five, plant.exact.films))
            if not values.flaw() and _rms(plant, values) <= math.hypot(rms, NEGLIGIBLE):
                return values
        return Compensation._make((*self._afresh(point)[:-1], plant.exact.films))

    def _tuned(self, point: Point) -> tuple[float, ...]:
        """The five values, and the RMS that they leave; nothing for a cell with no film."""
        if (plant := self._plant_at(point)) is None:
            return ()
        values = best_compensation(plant, stays_near=True)
        return (*values[: len(TUNED)], 0.0 if values.flaw() else _rms(plant, values))


def _neighbours(nodes: Sequence[float], place: float) -> list[tuple[float, float]]:
    """The nodes between which a place lies, each with its weight."""
    index = bisect.bisect_left(nodes, place)
    if nodes[index] == place:
        return [(place, 1.0)]
    low, high = nodes[index - 1 : index + 1]
    share = (place - low) / (high - low)
    return [(low, 1 - share), (high, share)]


def _rms(plant: Plant, values: Compensation) -> float:
    """Scaled so that steps of different lengths compare."""
    step = LoadStep(plant.sample_time_s, plant.hold_s)
    return Size.of(step.departure(plant, values)).rms * math.sqrt(plant.hold_s)


def plant_of_cell(
    point: Point,
    values: Mapping[str, float],
    sites: Mapping[Point, list[UsableResult]],
    sampling: Sampling,
) -> Plant:
    """From a cell's film and ecu_lag, and the effects at the nearest site."""
    places = list(sites)
    nearest = places[np.square(np.log1p(places) - np.log1p(point)).sum(axis=1).argmin()]
    runs = of_best_model(sites[nearest])
    effects = steady_effects(runs)
    sensor_s = effects.pop(SENSOR, TYPICAL_SENSOR_S)
    fill_s = effects.pop(FILL, USUAL_FILL_S)
    # The lead is an angle, so its time goes with the cell's sample time.
    slower = sampling.sample_time_s / fmean(run.sample_time_s for run in runs)
    effects["injection_lead_s"] = slower * effects.get("injection_lead_s", 0.0)
    film = Film(*(values[name] for name in Film._fields))
    plant = Plant(
        Compensation.exact(values["ecu_lag"], film, sampling.samples_per_film_update),
        sampling.sample_time_s,
        sensor_s,
        runs[0].cylinders_per_bank,
        Effects(**effects),
    )
    if runs[0].result.kind.is_by_pressure:
        return plant._replace(is_by_pressure=True).with_manifold(slower * fill_s)
    # By way of ecu_lag, since tau_s has two meanings and its errors offset those of the effects.
    lag_s = values["ecu_lag"] + _lag_cut_s(runs, slower)
    manifold_s = max(lag_s - plant.film_lead_s + plant.effects.hfm_lag_s, LEAST_MANIFOLD_S)
    return plant.with_manifold(manifold_s)


def as_entries(values: Compensation) -> dict[str, float]:
    """By the names of the maps."""
    return dict(zip(TUNED, values[: len(TUNED)], strict=True))


def flaws_between(grid: Grid, tuned: Mapping[Point, Compensation]) -> list[Point]:
    """The places halfway between cells at which an ECU would interpolate values with a flaw."""
    places = []
    for speeds, loads in itertools.product(*map(_spans, grid)):
        corners = [tuned.get(point) for point in itertools.product(speeds, loads)]
        known = [each for each in corners if each]
        if (
            len(known) == len(corners)
            and Compensation(*map(fmean, zip(*known, strict=True))).flaw()
        ):
            places.append((fmean(speeds), fmean(loads)))
    return places


def _spans(nodes: Sequence[float]) -> list[tuple[float, ...]]:
    """Each node alone, and each pair of neighbours."""
    return [*zip(nodes, strict=True), *itertools.pairwise(nodes)]


def _lag_cut_s(runs: list[UsableResult], slower: float) -> float:
    """What the advance has taken off ecu_lag, in a cell that turns so much slower than the runs."""
    return slower * fmean(
        lag_cut_s(run.parameters, run.result.derived, run.sample_time_s, run.cylinders_per_bank)
        if run.result.derived and run.result.kind.model == "full"
        else 0.0
        for run in runs
    )
