"""Start values with no help from the user: a grid of models, cross-correlated with lambda.

Each model low-passes the inputs as the engine would; without that the peak would be late. One
FFT per basis response gives the squared error of every model at every delay.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Model, Problem, Stretch
from mixid.estimation.fit.prior import Prior
from mixid.model.film import FilmStructure
from mixid.signals import Floats

MANIFOLDS_S = (0.035, 0.08, 0.17, 0.36)
ALPHAS = (0.65, 0.78, 0.9)
LEADS = (0.0, 0.3, 0.6, 0.9)
"""In cycles."""
SENSORS_S = (0.02, 0.045, 0.11)
MAX_STD_FOR_ONE_START = 0.6
SHARE_C_RANGE = (0.06, 0.9)
MAX_DEAD_TIME_S = 1.5
MAX_DELAY_SAMPLES = 105
"""Dead times are tried up to the longer of these two."""
DELAYS_PER_MARK = 3
MAX_MARKS = 8000
"""Only so many marks of a stretch are used. That is plenty for a start value."""


def start_models(problem: Problem, prior: Prior) -> list[Model]:
    """The best model of the grid per film structure and sensor, the best of all first."""
    base = Model(prior.mean).moved({p.DEAD_TIME: 0.0, p.SHARE_B: 0.0})
    bases = [base.moved({p.LOG_SENSOR: each}) for each in _log_grid(prior, p.LOG_SENSOR, SENSORS_S)]
    structures = list(prior.structures)
    leads = LEADS if prior.std[p.LEAD] > LEADS[1] / 2 else [prior.mean[p.LEAD]]
    manifolds = [prior.mean[p.LOG_MANIFOLD]] if base.is_by_pressure else np.log(MANIFOLDS_S)
    airs = [
        {p.LOG_MANIFOLD: log_manifold, p.LEAD: lead}
        for log_manifold, lead in itertools.product(manifolds, leads)
    ]
    found = [pair for each in bases for pair in _best_of_grid(problem, each, airs, structures)]
    return [model for _, model in sorted(found, key=lambda pair: pair[0])]


def _log_grid(prior: Prior, parameter: int, times_s: Sequence[float]) -> list[float]:
    """The logarithms to try. If the prior is narrower than the grid's steps, only its mean."""
    if prior.std[parameter] < MAX_STD_FOR_ONE_START:
        return [prior.mean[parameter]]
    return list(np.log(times_s))


def _best_of_grid(
    problem: Problem,
    base: Model,
    air_values: Sequence[dict[int, float]],
    structures: Sequence[FilmStructure],
) -> list[tuple[float, Model]]:
    """Response = air + film + c · (direct − film), so the best c has a closed form."""
    airs = [base.air_path().moved(each) for each in air_values]
    fuel_only = base.fuel_path().moved({p.SHARE_C: 0.0})
    films = [
        Model(fuel_only.theta, structure).moved({p.ALPHA: alpha})
        for structure, alpha in itertools.product(structures, ALPHAS)
    ]
    gram, correlation = _moments(problem, [*airs, *films, fuel_only.moved({p.SHARE_C: 1.0})])
    unit = np.eye(len(gram))
    best: dict[FilmStructure, tuple[float, Model]] = {}
    for i, (j, film) in itertools.product(range(len(airs)), enumerate(films, len(airs))):
        fixed, per_c = unit[i] + unit[j], unit[-1] - unit[j]
        pull, curvature = per_c @ correlation - per_c @ gram @ fixed, per_c @ gram @ per_c
        c = np.clip(pull / (curvature + 1e-12), *SHARE_C_RANGE)
        error = fixed @ gram @ fixed - 2 * fixed @ correlation - 2 * c * pull + c**2 * curvature
        step = int(np.argmin(error))
        if film.structure not in best or error[step] < best[film.structure][0]:
            values = air_values[i] | {
                p.DEAD_TIME: step * problem.step_s / DELAYS_PER_MARK,
                p.ALPHA: film.theta[p.ALPHA],
                p.SHARE_C: c[step],
            }
            best[film.structure] = error[step], Model(base.theta, film.structure).moved(values)
    return list(best.values())


def _moments(problem: Problem, models: Sequence[Model]) -> tuple[Floats, Floats]:
    """Products of the responses with each other, and with lambda at each delay.

    All are differenced, which whitens the error and removes the mean and the drift.
    """
    lags = max(MAX_DELAY_SAMPLES * problem.steps, round(MAX_DEAD_TIME_S / problem.step_s))
    offsets_s = np.arange(DELAYS_PER_MARK)[:, None] * problem.step_s / DELAYS_PER_MARK
    gram = np.zeros((len(models), len(models)))
    correlation = np.zeros((len(models), DELAYS_PER_MARK, lags))
    for stretch in problem.stretches:
        mark_s = stretch.mark_s[:MAX_MARKS]
        responses = np.diff([_undelayed(problem, stretch, mark_s, model) for model in models])
        measured = np.diff(np.interp(mark_s + offsets_s, problem.reading_s, problem.reading))
        limit = 2 * np.quantile(abs(measured[0]), 0.98) + abs(responses).max()  # misfires
        size = -(-(len(mark_s) + lags) // 512) * 512
        spectra = np.fft.rfft(np.clip(measured, -limit, limit), size)
        spectra = spectra * np.conj(np.fft.rfft(responses, size))[:, None]
        correlation += np.fft.irfft(spectra)[..., :lags]
        gram += responses @ responses.T
    return gram, correlation.transpose(0, 2, 1).reshape(len(models), -1)


def _undelayed(problem: Problem, stretch: Stretch, mark_s: Floats, model: Model) -> Floats:
    at_marks = replace(
        problem,
        stretches=[stretch._replace(readings=slice(len(mark_s)))],
        reading_s=mark_s,
        reading=np.zeros(len(mark_s)),
    )
    return at_marks.simulate(model)
