"""Waits for lambda to come to rest with the ECU's functions off, and picks the fuel to fix."""

from statistics import fmean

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


def has_settled(settings: Settings, readings: Readings, waited_s: float, now_s: float) -> bool:
    if waited_s < LAMBDA_DELAY_S:
        return False
    return waited_s >= MAX_SETTLE_S or all(
        abs(trace.level(now_s - BLOCK_S) - trace.level(now_s - 3 * BLOCK_S)) < SETTLED_CHANGE
        for trace in (readings[signal] for signal in lambda_signals(settings))
    )


def fuel_to_fix(
    settings: Settings, readings: Readings, lambda_before: float, now_s: float
) -> tuple[float, list[float]]:
    """The injection time, and the lambda that each bank will show with it.

    Without control, adaptation and purge the mixture shifts. It is brought back to where the ECU
    had it, and not to 1: an enrichment may be there to protect the engine.
    """
    since_s = now_s - 2 * BLOCK_S
    levels = lambda_levels(settings, readings, since_s)
    most = CORRECTION_SHARE * settings.limits.max_injection_change_pct / 100
    correction = min(max(fmean(levels) / lambda_before, 1 - most), 1 + most)
    fixed_ms = correction * readings[Signal.INJECTION_MS].mean(since_s)
    return fixed_ms, [level / correction for level in levels]
