"""The values with which an ECU holds lambda best through a load step.

An ECU has one lag and two films. It meters by an HFM that lags, into a film that frees fuel as the
load rises, so the engine's own values are not the best that it can get. They are the start of a
least-squares fit to the load step, among the values whose inverse is well damped.
"""

import math

import numpy as np

from mixid.model.compensation import DAMPED_RADIUS, MAX_POLE, MAX_TAU_S, Compensation
from mixid.model.film import Transfer
from mixid.model.load_step import LoadStep, Paths, Plant, Spectrum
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
_UPPER = np.array([MAX_TAU_S, MAX_POLE, MAX_POLE, 1.0, 1.0])
_SCALE = np.array([0.05, 0.1, 0.2, 0.3, 0.3])
_PERFECT = 1e-4
"""A squared error, in units of PULL, at which the start is returned as it is."""
_NUDGE = 1e-5
_DAMPINGS = (0.0, 1.0, 10.0, 100.0, 1e3, 1e4)
"""Of Levenberg and Marquardt, in units of the pull. The first that lowers the error is taken."""


def matched_lag_s(plant: Plant) -> float:
    """The lag with which an ECU that has the engine's film burns its fuel when the air is there.

    That holds on average over a step: what is left is as much lean as rich.
    """
    return max(plant.exact.tau_s + plant.film_lead_s - plant.effects.hfm_lag_s, 0.0)


def best_compensation(
    plant: Plant, other: Plant | None = None, weight: float = 0.0
) -> Compensation:
    """The values for the ECU. They have a flaw only if the engine's own, stabilised, have one.

    `other` is a second estimate of the engine, whose load step counts by the share `weight`.
    """
    start = plant.exact._replace(tau_s=matched_lag_s(plant)).stabilised(plant.sample_time_s)
    if start.flaw():
        return start
    step = LoadStep(plant.sample_time_s, plant.hold_s)
    paths = step.paths(plant).towards(step.paths(other), weight) if other else step.paths(plant)
    fit, best = _Fit(step, paths, start), start
    unknowns, errors = fit.start, fit.errors(fit.start)
    for _ in range(MAX_ITERATIONS):
        before = errors @ errors
        if before < _PERFECT or (better := fit.improved(unknowns, errors)) is None:
            break
        unknowns, errors, best = better
        if errors @ errors > (1 - SETTLED) * before:
            break
    return best


class _Fit:
    def __init__(self, step: LoadStep, paths: Paths, start: Compensation) -> None:
        self.start = _unknowns(start)
        self._films = start.films
        self._step = step
        self._paths = paths
        self._update = self._step.delay ** round(self._films)

    def errors(self, unknowns: Floats) -> Floats:
        """The departure and the pull, in units of PULL; of one set of unknowns or of a stack."""
        departure = self._paths.departure(self._ecu(unknowns))
        weight = 1 / (PULL * math.sqrt(departure.shape[-1]))
        return np.concatenate((weight * departure, (unknowns - self.start) / _SCALE), axis=-1)

    def improved(
        self, unknowns: Floats, errors: Floats
    ) -> tuple[Floats, Floats, Compensation] | None:
        """One iteration: new unknowns, their errors and their values. None if none are better."""
        slopes = (self.errors(unknowns + _NUDGE * np.diag(_SCALE)) - errors) / _NUDGE
        downhill = -slopes @ errors
        is_free = np.where(downhill > 0, unknowns < _UPPER, unknowns > _LOWER)
        curvature = (slopes @ slopes.T) * np.outer(is_free, is_free)
        for damping in _DAMPINGS:
            move = np.linalg.solve(curvature + np.diag(damping + ~is_free), downhill * is_free)
            trial = np.clip(unknowns + _SCALE * move, _LOWER, _UPPER)
            trial_errors = self.errors(trial)
            if trial_errors @ trial_errors < errors @ errors:
                values = _values(trial, self._films)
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
    _, _, b0, b1, b2 = Transfer.of(values.film)
    second = b2 / b0 / DAMPED_RADIUS**2
    first = b1 / b0 / DAMPED_RADIUS / max(1 + second, 1e-9)
    return np.clip([values.tau_s, values.alpha, values.beta, first, second], _LOWER, _UPPER)


def _values(unknowns: Floats, films: float) -> Compensation | None:
    """By partial fractions. None unless the slow film is the slower one."""
    lag_s, alpha, beta = unknowns[:3].tolist()
    if alpha <= beta:
        return None
    n1, n2 = map(float, _numerator(*unknowns[3:]))
    c = (1 - alpha) * (1 - beta) / (1 + n1 + n2)
    a = c * (alpha**2 + n1 * alpha + n2) / ((alpha - beta) * (1 - alpha))
    return Compensation(lag_s, alpha, beta, a, 1 - a - c, films)
