"""The values that hold lambda best in each cell, for an ECU with a lag and two films."""

import itertools
import math
from collections.abc import Mapping, Sequence
from statistics import fmean

import numpy as np

from mixid.maps.catalogue import TUNED
from mixid.maps.coordinates import Sampling
from mixid.maps.grid import Grid, Point
from mixid.maps.selection import UsableResult, of_best_model
from mixid.maps.steady import SENSOR, TYPICAL_SENSOR_S, steady_effects
from mixid.model.compensation import Compensation
from mixid.model.film import Film
from mixid.model.load_step import Effects, Plant
from mixid.model.tuning import best_compensation
from mixid.results.plant import LEAST_MANIFOLD_S, lag_cut_s


def tuned_for(
    point: Point,
    values: Mapping[str, float],
    sites: Mapping[Point, list[UsableResult]],
    sampling: Sampling,
) -> Compensation:
    """From a cell's film and ecu_lag, and the effects at the nearest site. It may have a flaw."""
    nearest = min(sites, key=lambda site: math.dist(np.log1p(np.abs(site)), np.log1p(point)))
    runs = of_best_model(sites[nearest])
    effects = steady_effects(runs)
    sensor_s = effects.pop(SENSOR, TYPICAL_SENSOR_S)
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
    # By way of ecu_lag, since tau_s has two meanings and its errors offset those of the effects.
    lag_s = values["ecu_lag"] + _lag_cut_s(runs, slower)
    manifold_s = max(lag_s - plant.film_lead_s + plant.effects.hfm_lag_s, LEAST_MANIFOLD_S)
    plant = plant.with_manifold(manifold_s)
    return best_compensation(plant, stays_near=True)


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
        lag_cut_s(run.parameters, run.result.derived, run.sample_time_s)
        if run.result.derived and run.result.kind.model == "full"
        else 0.0
        for run in runs
    )
