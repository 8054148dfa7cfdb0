"""Runs on a virtual engine that has no HFM."""

import functools

from bench.runs import run_of, scored
from mixid.settings import Settings

FOUR = {"air_input": "pressure", "cylinders": 4, "banks": 1}


def density_settings(engine=(), **sim):
    return Settings.model_validate({"engine": FOUR | dict(engine), "sim": sim})


@functools.cache
def density_run(injections_per_cycle=1, **sim):
    """The fixed schedule, and its settings. Cached: do not change it."""
    settings = density_settings({"injections_per_cycle": injections_per_cycle}, **sim)
    return run_of(settings), settings


@functools.cache
def density_result(injections_per_cycle=1, **sim):
    """Its result, and the truth."""
    (pair,) = scored(*density_run(injections_per_cycle, **sim))
    return pair
