"""Signals written down by formula, for the direct tests of the rules.

Times and limits are mostly binary fractions, so that a value can lie exactly on a boundary.
"""

import math

import numpy as np

from mixid.procedure.history import History
from mixid.settings import Settings
from mixid.signals import Series, Signal, SignalBatch

STEADY = {
    "speed": 2000,
    "load": 50,
    "air_flow": 128,
    "injection_time": 8,
    "lambda_1": 1,
    "lambda_2": 1,
    "coolant_temperature": 90,
    "override_active": 0,
}
TICK_S = 1 / 16
NOW_S = 16.0
HAIR = 1 / 4096
"""Just enough to cross a boundary."""


def settings_with(sections=(), **limits):
    """The defaults, but with a time-out, a staleness and a lambda window that are exact."""
    exact = {"ecu_timeout_s": 0.5, "stale_s": 0.25, "min_lambda": 0.75, "max_lambda": 1.25}
    return Settings.model_validate({"limits": exact | limits} | dict(sections))


def batch_at(now_s, answers=(), **signals):
    """One reading of each signal of a steady engine, but for `signals`.

    Each of those is a number or a function of time. None leaves the reading out.
    """
    values = {name: v(now_s) if callable(v) else v for name, v in (STEADY | signals).items()}
    series = {
        Signal(name): Series(np.array([now_s]), np.array([float(value)]))
        for name, value in values.items()
        if value is not None
    }
    return SignalBatch(series, now_s, answers=answers)


def ticks(start_s, end_s, tick_s=TICK_S):
    """The times after `start_s`, up to and with `end_s`."""
    count = math.floor((end_s - start_s) / tick_s + 1e-9)
    return [start_s + tick_s * (index + 1) for index in range(count)]


def history_of(end_s=NOW_S, length_s=3, tick_s=TICK_S, **signals):
    history = History()
    for now_s in ticks(end_s - length_s, end_s, tick_s):
        history.observe(batch_at(now_s, **signals), now_s)
    return history


def step(before, after, at_s):
    """A signal that is `before` up to and with `at_s`."""
    return lambda now_s: before if now_s <= at_s else after


def says(reason, words):
    """Whether a rule gave a reason with these words, or gave None where `words` is None."""
    return reason is None if words is None else words in (reason or "")
