"""The values with which an ECU holds lambda best through a load step.

An ECU has one lag and two films. It meters by an HFM that lags, for air that is yet to come, into a
film that frees fuel as the load rises. So the engine's own values are not the best that it can get.
They are the start of a least-squares fit to the load step, among the values whose inverse is well
damped.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixid.model.compensation import (
    DAMPED_RADIUS,
    DIRECT_SHARES,
    MAX_ECU_LAG_S,
    MAX_POLE,
    MAX_SHARE,
    Compensation,
)
from mixid.model.film import Film, Transfer
from mixid.model.load_step import LoadStep, Paths, Plant, Size, Spectrum
from mixid.model.sensor import HFM_TAIL_S
from mixid.signals import Floats

PULL = 0.001
"""Moving one unknown by its scale must gain this much RMS, as a share of the step. Many values do
almost equally well, and this picks those nearest to the engine's own."""
MAX_ITERATIONS = 30
SETTLED = 0.001
"""The fit ends when an iteration takes less than this share off the squared error. It crosses
plateaus on which an iteration gains under 1%."""

# The unknowns: the lag in s, both poles, and the reflection coefficients of the film's zeros. These
# lie within ±1 exactly if the zeros lie within DAMPED_RADIUS, so stability is a simple bound.
_LOWER = np.array([0.0, 0.0, 0.0, -1.0, -1.0])
_UPPER = np.array([MAX_ECU_LAG_S, MAX_POLE, MAX_POLE, 1.0, 1.0])
_SCALE = np.array([0.05, 0.1, 0.2, 0.3, 0.3])
_PERFECT = 1e-4
"""A squared error, in units of PULL, at which the start is returned as it is."""
_ROUNDING = 0.001
"""Shares keep this far from their limits, so that rounded ones are within them too."""
_NUDGE = 1e-5
_DAMPINGS = (0.0, 1.0, 10.0, 100.0, 1e3, 1e4)
"""Of Levenberg and Marquardt, in units of the pull. The first that lowers the error is taken."""


def matched_lag_s(plant: Plant) -> float:
    """The lag with which an ECU that has the engine's film burns its fuel when the air is there.

    That holds on average over a step: what is left is as much lean as rich. The HFM's tail is left
    out, since it is far too slow for a shorter lag to make up for it.
    """
    late_s = plant.effects.advance_s + plant.early_fuel_s
    return max(plant.notice_s + plant.film_lead_s - late_s, 0.0)


def own_compensation(plant: Plant) -> Compensation:
    """The engine's own film with the lag that matches it, made stable."""
    return plant.exact._replace(ecu_lag_s=matched_lag_s(plant)).stabilised(plant.sample_time_s)


def best_compensation(
    plant: Plant, other: Plant | None = None, weight: float = 0.0, stays_near: bool = False
) -> Compensation:
    """The values for the ECU. They have a flaw only if the engine's own, stabilised, have one.

    `other` is a second estimate of the engine, whose load step counts by the share `weight`.
    With `stays_near`, values of another kind than the engine's own are only a last resort. A map
    needs that, since an ECU interpolates between its cells.
    """
    step = LoadStep(plant.sample_time_s, plant.hold_s)
    paths = step.paths(plant).towards(step.paths(other), weight) if other else step.paths(plant)
    return best_in_step(step, paths, plant, stays_near)


def best_in_step(step: LoadStep, paths: Paths, plant: Plant, stays_near: bool) -> Compensation:
    """The same for a load step that is given, of an engine that is about like `plant`."""
    start = own_compensation(plant)
    if start.flaw():
        return start
    fit = _Fit(step, paths, start)
    best = fit.descend(start, _BY_ZEROS)
    if not (plant.effects.advance_s or plant.effects.hfm_tail_share or plant.is_by_pressure):
        return best
    # To make up for these the fit runs into the limits of the shares, and must follow them.
    best, none = fit.descend(best, _BY_SHARES), start._replace(ecu_lag_s=0.0, a=0.0, b=0.0)
    if stays_near and fit.rms(best) < fit.rms(none):
        return best
    # The ECU has too few parts for every job, and each way to share them out has its own minimum:
    # a film can stand in for the lag, and the slow film for the HFM's tail.
    tail_pole = min(math.exp(-start.films * plant.sample_time_s / (HFM_TAIL_S / 2)), MAX_POLE)
    with_tail = start._replace(alpha=tail_pole, beta=start.alpha, a=0.0, b=start.a)
    starts = (start, none, with_tail.stabilised(plant.sample_time_s))
    others = [
        _Fit(step, paths, each).descend(each, _BY_SHARES) for each in starts if not each.flaw()
    ]
    return min(best, none, *others, key=fit.rms)


class _Coordinates(NamedTuple):
    """Five numbers for the ECU's values, in which one kind of limit is a simple bound."""

    lower: Floats
    upper: Floats
    scale: Floats
    of_values: Callable[[Compensation], Floats]
    as_unknowns: Callable[[Floats], Floats]


class _Fit:
    def __init__(self, step: LoadStep, paths: Paths, start: Compensation) -> None:
        self._start = _unknowns(start)
        self._films = start.films
        self._step = step
        self._paths = paths
        self._update = self._step.delay ** round(self._films)

    def rms(self, values: Compensation) -> float:
        return Size.of(self._paths.departure(self._step.ecu(values))).rms

    def descend(self, values: Compensation, by: _Coordinates) -> Compensation:
        """The best values that are downhill of these, by Levenberg and Marquardt."""
        point = by.of_values(values)
        errors = self._errors(by.as_unknowns(point))
        for _ in range(MAX_ITERATIONS):
            before = errors @ errors
            if before < _PERFECT or (better := self._improved(point, errors, by)) is None:
                break
            point, errors, values = better
            if errors @ errors > (1 - SETTLED) * before:
                break
        return values

    def _errors(self, unknowns: Floats) -> Floats:
        """The departure and the pull, in units of PULL; of one set of unknowns or of a stack."""
        departure = self._paths.departure(self._ecu(unknowns))
        weight = 1 / (PULL * math.sqrt(departure.shape[-1]))
        return np.concatenate((weight * departure, (unknowns - self._start) / _SCALE), axis=-1)

    def _improved(
        self, point: Floats, errors: Floats, by: _Coordinates
    ) -> tuple[Floats, Floats, Compensation] | None:
        """One iteration: a new point, its errors and its values. None if none is better."""
        nudged = by.as_unknowns(point + _NUDGE * np.diag(by.scale))
        slopes = (self._errors(nudged) - errors) / _NUDGE
        downhill = -slopes @ errors
        is_free = np.where(downhill > 0, point < by.upper, point > by.lower)
        curvature = (slopes @ slopes.T) * np.outer(is_free, is_free)
        for damping in _DAMPINGS:
            move = np.linalg.solve(curvature + np.diag(damping + ~is_free), downhill * is_free)
            trial = np.clip(point + by.scale * move, by.lower, by.upper)
            unknowns = by.as_unknowns(trial)
            if abs(unknowns[3:]).max() > 1:
                continue
            trial_errors = self._errors(unknowns)
            if trial_errors @ trial_errors < errors @ errors:
                values = _values(unknowns, self._films)
                if values and not values.flaw():
                    return trial, trial_errors, values
        return None

    def _ecu(self, unknowns: Floats) -> Spectrum:
        lag_s, alpha, beta, first, second = np.moveaxis(unknowns, -1, 0)[..., None]
        n1, n2 = _numerator(first, second)
        update = self._update
        inverse = (1 - alpha * update) * (1 - beta * update) / (1 + (n1 + n2 * update) * update)
        at_rest = (1 - alpha) * (1 - beta) / (1 + n1 + n2)
        ecu: Spectrum = self._step.lag(lag_s) * inverse / at_rest
        return ecu


def _numerator(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """n1 and n2 of 1 + n1 z⁻¹ + n2 z⁻², from its reflection coefficients."""
    return DAMPED_RADIUS * first * (1 + second), DAMPED_RADIUS**2 * second


def _unknowns(values: Compensation) -> Floats:
    return np.clip(_from_shares(_shares(values)), _LOWER, _UPPER)


def _shares(values: Compensation) -> Floats:
    return np.array([values.ecu_lag_s, values.alpha, values.beta, values.a, values.film.c])


def _from_shares(point: Floats) -> Floats:
    """The unknowns, of one point or of a stack."""
    lag_s, alpha, beta, a, c = point.T
    _, _, b0, b1, b2 = Transfer.of(Film(alpha, beta, a, 1 - a - c, c))
    second = b2 / b0 / DAMPED_RADIUS**2
    first = b1 / b0 / DAMPED_RADIUS / np.maximum(1 + second, 1e-9)
    return np.array([lag_s, alpha, beta, first, second]).T


def _values(unknowns: Floats, films: float) -> Compensation | None:
    """By partial fractions. None unless the slow film is the slower one."""
    lag_s, alpha, beta = unknowns[:3].tolist()
    if alpha <= beta:
        return None
    n1, n2 = map(float, _numerator(*unknowns[3:]))
    c = (1 - alpha) * (1 - beta) / (1 + n1 + n2)
    a = c * (alpha**2 + n1 * alpha + n2) / ((alpha - beta) * (1 - alpha))
    return Compensation(lag_s, alpha, beta, a, 1 - a - c, films)


_BY_ZEROS = _Coordinates(_LOWER, _UPPER, _SCALE, _unknowns, np.asarray)
_BY_SHARES = _Coordinates(
    np.array([*_LOWER[:3], _ROUNDING - MAX_SHARE, DIRECT_SHARES[0] + _ROUNDING]),
    np.array([*_UPPER[:3], MAX_SHARE - _ROUNDING, DIRECT_SHARES[1] - _ROUNDING]),
    np.array([*_SCALE[:3], 1.0, 0.1]),
    _shares,
    _from_shares,
)
