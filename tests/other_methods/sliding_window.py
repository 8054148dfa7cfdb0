"""The published form of the adaptive filters: one step per sample, on a sliding window.

Unlike there, each step filters the whole window again at the present parameters, so no term dates
from older ones, and the fuel cases keep the model's `1 / f`.
"""

import math
from dataclasses import replace

import numpy as np

from mixid.estimation.filter import noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Model, Problem, Stretch
from mixid.estimation.fit.optimiser import Fit
from mixid.estimation.fit.prior import Prior
from tests.support.runs import basic_theta

PERIOD_S = 0.01
SENSOR_S = 0.03


def model_of(tau_s, t_d, film, sensor_s=SENSOR_S):
    values = {p.LOG_MANIFOLD: math.log(tau_s), p.DEAD_TIME: t_d, p.ALPHA: film.alpha}
    values |= {p.BETA: film.beta, p.SHARE_B: film.b, p.SHARE_C: film.c}
    return Model(basic_theta(sensor_s)).moved(values)


def problem_of(air, fuel, reading, cylinders=1):
    """One stretch, with one reading at each mark."""
    mark_s = PERIOD_S * np.arange(len(air))
    return Problem(
        stretches=[Stretch.of(mark_s, air, fuel, slice(0, len(air)))],
        reading_s=mark_s,
        reading=reading,
        use=np.full(len(air), noise.SCORE, np.int8),
        block=np.zeros(len(air), np.int64),
        cylinders=cylinders,
        steps=1,
        sample_time_s=PERIOD_S,
        air_per_fuel=1.0,
        mean_fuel_ms=1.0,
        start_gain=1.0,
        pattern=np.zeros(len(air)),
        variances=noise.LEAST,
    )


def prior_of(start, free):
    """The published cases have no prior: what is not held is left wholly to the data."""
    std = np.full(p.COUNT, p.FIXED)
    std[free] = 1e4
    return Prior(start.theta, np.diag(std**2), {start.structure: 0.0}, PERIOD_S)


def adapt(problem, start, free, window):
    """The parameter vector after each step. The first is taken when the window is full."""
    prior = prior_of(start, free)
    model, path = start, []
    index = np.arange(len(problem.use))
    for end in range(window, len(index)):
        inside = (end - window <= index) & (index < end)
        windowed = replace(problem, use=np.where(inside, problem.use, noise.SKIP).astype(np.int8))
        model = Fit.of(windowed, prior, model).ahead()
        path.append(model.theta)
    return np.array(path)
