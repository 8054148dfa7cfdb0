"""The load step of each bank at one point, from all runs there and from the other bank's.

Whole steps are averaged and not parameters, because a result's errors offset each other only there.
"""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from mixid.maps.coordinates import FILM, Sampling
from mixid.maps.steady import steady_plant
from mixid.maps.usable import UsableResult, of_best_model
from mixid.model.compensation import Compensation
from mixid.model.film import Film
from mixid.model.load_step import LoadStep, Paths, Plant, Size
from mixid.model.tuning import own_compensation
from mixid.results.benefit import SIGMA_STEP, doubt_share, weight_of_other
from mixid.signals import Floats

MOST_RUNS = 8
"""Of a bank's runs the latest count. More would hardly lessen its doubt."""
LEAST_DOUBT = 0.001
"""As a share of the step. Results of release 0.1.0 state none."""


class Pool(NamedTuple):
    """One bank at one point."""

    runs: list[UsableResult]
    """Its own."""
    plant: Plant
    """Of the best of those."""
    step: LoadStep
    plants: list[Plant]
    weights: Floats
    """Its load step is the mean of those of `plants`, with these weights."""
    paths: Paths
    """That mean."""
    doubt: Size
    """What the results' errors add to an excursion, in squares, as a share of the step."""


def pools_of(runs: Sequence[UsableResult]) -> dict[int, Pool]:
    """By bank, from the runs at one point and temperature."""
    chosen = {
        bank: of_best_model([run for run in runs if run.result.bank == bank])[-MOST_RUNS:]
        for bank in sorted({run.result.bank for run in runs})
    }
    plants = {bank: list(map(steady_plant, own)) for bank, own in chosen.items()}
    hold_s = max(plant.hold_s for own in plants.values() for plant in own)
    step = LoadStep(fmean(run.sample_time_s for run in runs), hold_s)
    alone = {bank: _pooled(chosen[bank], plants[bank], step, hold_s) for bank in chosen}
    if len(alone) != 2:
        return alone
    others = reversed(alone.values())
    return {bank: _helped(own, it) for (bank, own), it in zip(alone.items(), others, strict=True)}


def _pooled(runs: list[UsableResult], plants: list[Plant], step: LoadStep, hold_s: float) -> Pool:
    doubts = [
        doubt_by_error_bars(run, plant, step)
        if run.is_window
        else doubt_share(run.result.checks.compensation, hold_s)
        for run, plant in zip(runs, plants, strict=True)
    ]
    precisions = np.maximum(doubts, LEAST_DOUBT) ** -2.0
    weights = precisions[:, 1] / precisions[:, 1].sum()
    unfuelled, fuelled, damping = zip(*map(step.paths, plants), strict=True)
    paths = Paths(weights @ np.array(unfuelled), weights @ np.array(fuelled), damping[0])
    doubt = Size(*(precisions.sum(axis=0) ** -0.5).tolist())
    return Pool(runs, plants[weights.argmax()], step, plants, weights, paths, doubt)


def _helped(own: Pool, other: Pool) -> Pool:
    ecu = own.step.ecu(own_compensation(own.plant))
    gap = Size.of(other.paths.departure(ecu) - own.paths.departure(ecu)).rms
    weight = weight_of_other(own.doubt.rms, other.doubt.rms, gap)
    return own._replace(
        plants=own.plants + other.plants,
        weights=np.concatenate(((1 - weight) * own.weights, weight * other.weights)),
        paths=own.paths.towards(other.paths, weight),
        doubt=Size(*((1 - weight) ** 0.5 * each for each in own.doubt)),
    )


def doubt_by_error_bars(run: UsableResult, plant: Plant, step: LoadStep) -> Size:
    """For a run that states no doubt of its load step. The film's errors are correlated."""
    films = round(plant.exact.films)
    sampling = Sampling(run.sample_time_s, films)
    value, std = np.array(FILM.coordinates(run, sampling))
    variances, directions = np.linalg.eigh(FILM.correlation(value, np.maximum(std, 1e-5), sampling))
    moves = SIGMA_STEP * (directions * np.sqrt(np.maximum(variances, 0.0))).T * std

    def with_film(coordinates: Floats) -> Plant:
        """And with the lag that lambda sees as it was, since a run determines that by itself."""
        log_slow, beta, b, c, _ = coordinates.tolist()
        film = Film(float(np.exp(-run.sample_time_s / np.exp(log_slow))), beta, 1 - b - c, b, c)
        moved = plant._replace(exact=Compensation.exact(plant.manifold_s, film, films))
        if plant.is_by_pressure:
            return moved
        return moved.with_manifold(plant.manifold_s + plant.film_lead_s - moved.film_lead_s)

    plants = [with_film(value + move) for move in (0.0, *moves)]
    if std_s := run.parameters.tau_s.std:
        plants.append(plants[0].with_manifold(plants[0].manifold_s + SIGMA_STEP * std_s))
    values = own_compensation(plant)
    middle, *others = (step.departure(each, values) for each in plants)
    return Size.of(np.hypot.reduce(others - middle) / SIGMA_STEP)
