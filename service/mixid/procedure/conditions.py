"""What the engine must be like for a run to start. Each check gives a reason, or None."""

from collections.abc import Iterator
from statistics import fmean
from typing import NamedTuple

from mixid.procedure.readings import Readings
from mixid.settings.root import Settings
from mixid.signals import ECU_FUNCTIONS, LAMBDA_OF_BANK, Signal

STEADY_S = 2.0
STEADY_BLOCKS = 4
SLOW_SIGNAL_FACTOR = 10
"""Coolant temperature is often sent only once a second."""
MIN_HEADROOM = 0.03
"""With lambda closer than this to an end of its window, there is no room to excite."""

NEEDED_TO_COMMAND = (Signal.COOLANT_C, Signal.OVERRIDE_ACTIVE)
"""Beyond what the estimator needs."""

_ALWAYS_NEEDED = (Signal.SPEED_RPM, Signal.AIR_FLOW_KG_H, Signal.INJECTION_MS, *NEEDED_TO_COMMAND)
_WATCHED_IF_PRESENT = (Signal.INJECTION_2_MS, Signal.SEGMENT_COUNTER, *ECU_FUNCTIONS)


class OperatingPoint(NamedTuple):
    speed_rpm: float | None
    load_pct: float | None


def operating_point(readings: Readings, now_s: float) -> OperatingPoint:
    """Speed and load of the last second, as far as they are on the bus."""

    def recent(signal: Signal) -> float | None:
        trace = readings.get(signal)
        return trace.mean(now_s - 1) if trace and trace.valid_s > now_s - 1 else None

    return OperatingPoint(recent(Signal.SPEED_RPM), recent(Signal.LOAD_PCT))


def lambda_signals(settings: Settings) -> list[Signal]:
    return [LAMBDA_OF_BANK[bank] for bank in range(1, settings.engine.banks + 1)]


def lambda_levels(settings: Settings, readings: Readings, since_s: float) -> list[float]:
    """Each bank's lambda."""
    return [readings[signal].level(since_s) for signal in lambda_signals(settings)]


def bad_signal(settings: Settings, readings: Readings, now_s: float) -> str | None:
    """Every other check relies on this one having passed."""
    needed = (*_ALWAYS_NEEDED, *lambda_signals(settings))
    if missing := [signal for signal in needed if signal not in readings]:
        return (
            f"No {', '.join(missing)} signal has arrived, and an engine is not commanded blind."
            " Check the ignition, the bus and [mapping] with `mixid check`."
        )
    for signal in (*needed, *_WATCHED_IF_PRESENT):
        trace = readings.get(signal)
        limit_s = settings.limits.stale_s
        if signal is Signal.COOLANT_C:
            limit_s *= SLOW_SIGNAL_FACTOR
        if trace is None or now_s - trace.valid_s <= limit_s:
            continue
        if trace.heard_s > max(trace.valid_s, now_s - limit_s):
            return f"The {signal} signal is invalid. Check that its sensor is ready and connected."
        return (
            f"The {signal} signal is stale: none for {now_s - trace.heard_s:.1f} s."
            " Check its sender and the wiring, or raise limits.stale_s for a slow bus."
        )
    return None


def out_of_range(settings: Settings, readings: Readings) -> str | None:
    limits = settings.limits
    speed_rpm, coolant_c = readings[Signal.SPEED_RPM].latest, readings[Signal.COOLANT_C].latest
    if not limits.min_speed_rpm <= speed_rpm <= limits.max_speed_rpm:
        return (
            f"Engine speed is {speed_rpm:.0f} rpm, outside {limits.min_speed_rpm:g} to"
            f" {limits.max_speed_rpm:g} rpm. Have the test cell hold a speed in that range."
        )
    coldest_c = settings.warm_up.min_coolant_c if settings.warm_up.enabled else limits.min_coolant_c
    if coolant_c < coldest_c:
        return (
            f"The engine is cold: coolant temperature is {coolant_c:.0f} °C."
            f" Warm it up to at least {coldest_c:g} °C."
        )
    if coolant_c > limits.max_coolant_c:
        return (
            f"The engine is too hot: coolant temperature is {coolant_c:.0f} °C, above"
            f" {limits.max_coolant_c:g} °C. Check the cooling."
        )
    return None


def no_headroom(settings: Settings, levels: list[float]) -> str | None:
    limits = settings.limits
    for bank, level in enumerate(levels, 1):
        if not limits.min_lambda + MIN_HEADROOM <= level <= limits.max_lambda - MIN_HEADROOM:
            return (
                f"Lambda of bank {bank} is {level:.2f}, which leaves no room to excite within"
                f" {limits.min_lambda:g} to {limits.max_lambda:g}."
                " Correct the base fuelling, or choose a point with no enrichment."
            )
    return None


def unfit(settings: Settings, readings: Readings, now_s: float) -> str | None:
    """The start conditions that need no history."""
    if reason := bad_signal(settings, readings, now_s) or out_of_range(settings, readings):
        return reason
    if readings.is_on(Signal.OVERRIDE_ACTIVE):
        return "The ECU is already overridden. Stop the tool that commands it."
    if not readings[Signal.AIR_FLOW_KG_H].mean(now_s - 1) > 0:
        return "The air flow is zero. Check the air flow sensor and [mapping]."
    if not readings[Signal.INJECTION_MS].latest > 0:
        return "The ECU injects no fuel. Have the test cell hold a point with load."
    return no_headroom(settings, lambda_levels(settings, readings, now_s - 1))


def unsteady(settings: Settings, readings: Readings, now_s: float) -> str | None:
    """Means over half seconds are compared, as single readings carry noise and pulsation."""
    return next(_variations(settings, readings, now_s), None)


def _variations(settings: Settings, readings: Readings, now_s: float) -> Iterator[str]:
    for signal, name, limit_pct in (
        (Signal.SPEED_RPM, "speed", settings.limits.steady_speed_pct),
        (Signal.AIR_FLOW_KG_H, "air flow", settings.limits.steady_air_pct),
    ):
        means = readings[signal].blocks(now_s - STEADY_S, STEADY_S / STEADY_BLOCKS, STEADY_BLOCKS)
        if len(means) < STEADY_BLOCKS or fmean(means) <= 0:
            yield f"The {name} had gaps in the last {STEADY_S:g} s. Check the bus and try again."
        elif (varied_pct := 100 * (max(means) - min(means)) / fmean(means)) > limit_pct:
            yield (
                f"The engine is not steady: {name} varied by {varied_pct:.1f}% in {STEADY_S:g} s"
                f" (limit {limit_pct:g}%). Have the test cell hold the point, then try again."
            )
