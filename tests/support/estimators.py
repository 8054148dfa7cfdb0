"""For comparing the estimators: the sampled model in plain numpy, and a result from samples."""

import math

import numpy as np
from scipy.signal import lfilter

from mixid.cli.arguments import with_method
from mixid.model.film import Film
from mixid.pipeline.bank import identify_banks
from mixid.results.result import Result


def prbs(length, bit=1, seed=0):
    """Random ±1, each held for `bit` samples."""
    return np.repeat(np.random.default_rng(seed).choice([-1.0, 1.0], length), bit)[:length]


def lagged(values, pole):
    """x(k+1) = pole x(k) + (1 − pole) values(k), settled at the first value."""
    return values[0] + lfilter([0, 1 - pole], [1, -pole], values - values[0])


def burnt(film: Film, fuel):
    return film.a * lagged(fuel, film.alpha) + film.b * lagged(fuel, film.beta) + film.c * fuel


def sampled_lambda(air, fuel, period_s, tau_s, t_d, film, sensor_s=0.03):
    """The measured lambda at each mark."""
    cylinder = lagged(air, math.exp(-period_s / tau_s)) / burnt(film, fuel)
    whole, part = divmod(t_d / period_s, 1)
    held = math.exp(-period_s / sensor_s)
    first = 1 - held ** (1 - part)
    weights = [0.0] * (int(whole) + 1) + [first, 1 - held - first]
    return cylinder[0] + lfilter(weights, [1, -held], cylinder - cylinder[0])


def result_of(method, **fields):
    return Result(id="run-1", run_id="run", source="test", bank=1, method=method, **fields)


def identified(samples, settings, method):
    """A method's judged result."""
    return result_of(method, **identify_banks({1: samples}, with_method(settings, method), None)[1])
