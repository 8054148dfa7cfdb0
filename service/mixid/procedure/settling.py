"""Waits for lambda to come to rest with the ECU's functions off, and picks the fuel to fix."""

import math
from statistics import fmean
from typing import NamedTuple

from mixid.procedure.conditions import lambda_levels, lambda_signals
from mixid.procedure.readings import Readings
from mixid.procedure.response import LAMBDA_DELAY_S
from mixid.settings.root import Settings
from mixid.signals import Signal

MAX_SETTLE_S = 6.0
"""A drift that outlasts this is left to the estimator, which tracks the gain."""
BLOCK_S = 0.3
SETTLED_CHANGE = 0.005
CORRECTION_SHARE = 0.5
"""Of limits.max_injection_change_pct; the rest is for the trim."""


class Fuelling(NamedTuple):
    """The centre of the excitation."""

    fixed_ms: float
    needed_ms: float
    """What the ECU gave by itself."""
    lambda_levels: list[float]
    """What each bank will show at `fixed_ms`."""


def has_settled(settings: Settings, readings: Readings, waited_s: float, now_s: float) -> bool:
    if waited_s < LAMBDA_DELAY_S:
        return False
    return waited_s >= MAX_SETTLE_S or all(
        abs(trace.level(now_s - BLOCK_S) - trace.level(now_s - 3 * BLOCK_S)) < SETTLED_CHANGE
        for trace in (readings[signal] for signal in lambda_signals(settings))
    )


def fuel_to_fix(
    settings: Settings, readings: Readings, lambda_before: float, now_s: float
) -> Fuelling:
    """Without control, adaptation and purge the mixture shifts.

    It is brought back to where the ECU had it, and not to 1: an enrichment may be there to
    protect the engine.
    """
    since_s = now_s - 2 * BLOCK_S
    first = readings[Signal.INJECTION_MS]
    traces = [first, readings.get(Signal.INJECTION_2_MS, first)][: settings.engine.banks]
    own_ms = [trace.mean(since_s) for trace in traces]
    levels = lambda_levels(settings, readings, since_s)
    air_ms = [level * ms for level, ms in zip(levels, own_ms, strict=True)]
    most_ms = CORRECTION_SHARE * settings.limits.max_injection_change_pct / 100 * own_ms[0]
    fixed_ms = min(max(fmean(air_ms) / lambda_before, own_ms[0] - most_ms), own_ms[0] + most_ms)
    if fixed_ms <= 0:
        return Fuelling(0.0, 0.0, [math.inf] * len(air_ms))
    return Fuelling(fixed_ms, own_ms[0], [ms / fixed_ms for ms in air_ms])
