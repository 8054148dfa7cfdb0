"""The published procedure: an adaptive KF on the air step, then a regression on the fuel step."""

import math
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from mixid.estimation.checks.verdict import MIN_AIR_SPREAD, MIN_FUEL_SPREAD
from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.mixture import LEAST
from mixid.estimation.filter.parameters import bounded
from mixid.estimation.filter.problem import Model, Problem, Stretch
from mixid.estimation.fit.optimiser import Fit, optimise
from mixid.estimation.fit.search import walked
from mixid.estimation.other_methods.groundwork import Groundwork, with_readings
from mixid.estimation.other_methods.regression import Regression
from mixid.model.film import Transfer
from mixid.sampling.samples import Samples
from mixid.settings import Settings
from mixid.signals import Floats

FILM_SETTLES_S = 1.0
"""The fuel counts as moving until so long after it last changed."""
MIN_AIR_SHARE = 0.5
"""A run has an air step if so much of the air's excitation falls where the fuel rests."""
MIN_FUEL_SAMPLES = 20
SWEEPS = 8
"""Over the fuel step. A run is too short for the slower regressions to forget their start."""

_NO_AIR_STEP = (
    "The run has no air step with the injection time at rest, so tau_s and t_d come from the"
    " adaptive EKF at one reading per mark, not from the adaptive KF."
)
_NO_FUEL_STEP = "The fuel step is missing or too short for a regression; the film is a start value."


def estimate(samples: Samples, settings: Settings) -> Estimate:
    """With the regression that the settings name. Raises TooLittleData."""
    ground, notes = Groundwork.of(samples, settings), []
    at_marks = ground.at_marks()
    if air_problem := air_path(at_marks, ground.start.theta[p.DEAD_TIME]):
        fit = optimise(Fit.of(air_problem, ground.prior, ground.start))
    else:
        # With the film in the model, dead times one sample apart fit almost alike.
        fit, *_ = walked(Fit.of(at_marks, ground.prior, ground.start))
        notes.append(_NO_AIR_STEP)
    found = fit.model.theta
    model = ground.start.moved({i: found[i] for i in p.in_groups(p.DYNAMICS)})

    stretches = fuel_path(ground.at_marks(found[p.DEAD_TIME]), model)
    if not stretches:
        return ground.appraised(model, *notes, _NO_FUEL_STEP)
    films = at_marks.films(model)
    transfer = _regressed(settings.estimator.method, stretches, films * at_marks.steps)
    return ground.appraised(_with_film(model, transfer, films), *notes)


def air_path(at_marks: Problem, dead_time_s: float) -> Problem | None:
    """y · fuel where the fuel rests, which is linear in the air; None without an air step."""
    product = np.empty(len(at_marks.reading))
    squares = resting_squares = 0.0
    for stretch in at_marks.stretches:
        mark_s, air, fuel, part = stretch.mark_s, stretch.air, stretch.fuel, stretch.readings
        resting = ~_moving(fuel, at_marks.step_s)
        left_s = at_marks.reading_s[part] - dead_time_s
        burnt = np.interp(left_s, mark_s, np.where(resting, fuel, np.nan))
        product[part] = at_marks.reading[part] * burnt
        squares += np.sum((air - 1) ** 2)
        resting_squares += np.sum((air[resting] - 1) ** 2)
    marks = sum(len(stretch.mark_s) for stretch in at_marks.stretches)
    if resting_squares < max(MIN_AIR_SHARE * squares, marks * MIN_AIR_SPREAD**2):
        return None
    held = [
        Stretch.of(each.mark_s, each.air, np.ones(len(each.fuel)), each.readings, each.ripple)
        for each in at_marks.stretches
    ]
    return with_readings(replace(at_marks, stretches=held), product)


def fuel_path(on_arrival: Problem, model: Model) -> list[tuple[Floats, Floats]]:
    """Injected and burnt fuel (z / λ) of each stretch in which the fuel moves.

    The readings are those at each mark plus the dead time. Manifold and injection pass
    the modelled sensor and its inverse as lambda does, which aligns all three on a fine grid too.
    """
    steps = on_arrival.steps
    held = model.sensor.unsettled(np.array(on_arrival.sample_time_s))

    def unsensed(reading: Floats) -> Floats:
        return (reading[steps:] - held * reading[:-steps]) / (1 - held)

    at_unit_gain = replace(on_arrival, start_gain=1.0)
    no_air = dict.fromkeys((p.AIR_GAIN, p.RIPPLE_COS, p.RIPPLE_SIN), 0.0)
    no_film = {p.SHARE_B: 0.0, p.SHARE_C: 1.0, p.SHARE_SUM: 1.0}
    manifold = unsensed(at_unit_gain.simulate(model.air_path()))
    injected = 1 / unsensed(at_unit_gain.simulate(model.moved(no_air | no_film)))
    burnt = manifold / np.maximum(unsensed(on_arrival.reading), LEAST)

    stretches = []
    for stretch in on_arrival.stretches:
        moving = _moving(stretch.fuel, on_arrival.step_s)[:-steps]
        # The regression needs the two cycles before a step as its past.
        for _mark in range(2 * on_arrival.cylinders * steps):
            moving[:-1] |= moving[1:]
        edges = stretch.readings.start + np.flatnonzero(
            np.diff(moving, prepend=False, append=False)
        )
        for first, last in edges.reshape(-1, 2):
            if np.isfinite(burnt[first:last]).sum() >= MIN_FUEL_SAMPLES * steps:
                stretches.append((injected[first:last], burnt[first:last]))
    return stretches


def _moving(fuel: Floats, step_s: float) -> NDArray[np.bool_]:
    window = math.ceil(FILM_SETTLES_S / step_s) + 1
    swing = np.ptp(sliding_window_view(np.pad(fuel, (window - 1, 0), "edge"), window), axis=1)
    return np.asarray(swing > max(fuel.std() / 2, 2 * MIN_FUEL_SPREAD))


def _regressed(name: str, stretches: list[tuple[Floats, Floats]], lag: int) -> Transfer:
    """The engine does not change in a run, so a regression remembers all of it."""
    injected, burnt = map(np.concatenate, zip(*stretches, strict=True))
    # All fuel burns in the end, so the ratio of the means is the gain.
    level, size = injected.mean(), max(injected.std(), MIN_FUEL_SPREAD)
    gain = np.nanmean(burnt) / level
    scaled = [((u - level) / size, (y / gain - level) / size) for u, y in stretches]
    regression = Regression(name, len(injected), lag)
    for _ in range(SWEEPS):
        path = np.concatenate([regression.feed(*stretch) for stretch in scaled])
    return Transfer(*path.mean(axis=0))


def _with_film(model: Model, transfer: Transfer, films: int) -> Model:
    """The film within the bounds that comes closest to a transfer function per turn of a film."""
    poles = [p.ALPHA, p.BETA]
    per_sample = np.maximum(transfer.poles(), 0.0) ** (1 / films)
    theta = bounded(model.moved(dict(zip(poles, per_sample, strict=True))).theta)
    film = transfer.film(*theta[poles] ** films)
    share_sum = film.a + film.b + film.c
    shares = {p.SHARE_SUM: share_sum}
    if share_sum > 0:
        shares |= {p.SHARE_B: film.b / share_sum, p.SHARE_C: film.c / share_sum}
    return model._replace(theta=theta).moved(shares)
