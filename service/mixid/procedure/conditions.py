"""What the engine must be like for a run to start, and for its activity to begin.

A check gives the reason why it fails, or None.
"""

import math
from statistics import fmean
from typing import NamedTuple

from mixid.procedure.history import SPIKE_POINTS, History
from mixid.settings.procedure import LimitSettings
from mixid.settings.root import Settings
from mixid.signals import ECU_FUNCTIONS, LAMBDA_OF_BANK, Signal, air_signal

STEADY_S = 2.0
STEADY_BLOCKS = 4
FOREIGN_QUIET_S = 1.0
FOREIGN = "Someone else is sending commands on the bus. Stop that tool, or the second mixid."
SLOW_SIGNAL_FACTOR = 10
"""Coolant temperature may be this many times older: it is often sent only once a second."""
MAX_DELAY_SHARE = 0.5
"""A signal's delay may use up this much of the time after which it is stale."""
MIN_HEADROOM = 0.03
"""With lambda closer than this to an end of its window, there is no room to excite."""

LAMBDA_DELAY_S = 1.5
"""The longest that a run waits for lambda to answer a change of air or fuel.

It covers a dead time of 1 s, the longest that a live run allows for, and the sensor's rise.
The estimator searches up to 1.5 s (MAX_DEAD_TIME_S), for runs that mixid only observes.
"""
MAX_SETTLE_S = 6.0
"""A drift that outlasts this is left to the estimator, which tracks the gain."""
SETTLE_BLOCK_S = 0.3
SETTLED_CHANGE = 0.005
SETTLED_S = 2 * SETTLE_BLOCK_S
"""The settled engine is measured over this last part of the settling."""

NEEDED_TO_COMMAND = (Signal.COOLANT_C, Signal.OVERRIDE_ACTIVE)
"""The signals that a live run needs beyond those that the estimator needs."""

_WATCHED_IF_PRESENT = (Signal.INJECTION_2_MS, Signal.SEGMENT_COUNTER, *ECU_FUNCTIONS)


class OperatingPoint(NamedTuple):
    speed_rpm: float | None
    load_pct: float | None


class StartConditions:
    """All conditions on the engine and the bus for a run to start."""

    def __init__(self, settings: Settings, history: History) -> None:
        self._settings = settings
        self._history = history
        self._foreign_s = -math.inf
        self._watched_since_s = math.inf
        """Since when the engine has been seen running by itself, without a gap."""

    def saw_speed(self, now_s: float) -> None:
        """Call when a speed reading arrives, before the history takes it."""
        speed = self._history.get(Signal.SPEED_RPM)
        if speed is None or now_s - speed.heard_s > self._settings.limits.stale_s:
            self.restart_watch(now_s)

    def saw_foreign_command(self, now_s: float) -> None:
        self._foreign_s = now_s

    def restart_watch(self, now_s: float) -> None:
        """Leave the history until now out of the check for steadiness, as after a run."""
        self._watched_since_s = now_s

    def can_judge_steadiness(self, now_s: float) -> bool:
        return now_s - self._watched_since_s >= STEADY_S

    def obstacle(self, now_s: float) -> str | None:
        """The first condition that fails. Steadiness counts only once it can be judged."""
        if now_s - self._foreign_s < FOREIGN_QUIET_S:
            return FOREIGN
        reason = unfit(self._settings, self._history, now_s)
        if reason or not self.can_judge_steadiness(now_s):
            return reason
        return unsteady(self._settings, self._history, now_s)

    def trouble(self, now_s: float) -> str | None:
        """The obstacles that need an operator: bad signals, a foreign override, a limit passed.

        The others, such as an unsteady engine, are usual on the way to a new operating point.
        """
        if reason := bad_signal(self._settings, self._history, now_s):
            return reason
        if self._history.is_on(Signal.OVERRIDE_ACTIVE):
            return self.obstacle(now_s)
        return out_of_range(self._settings, self._history) or bad_mixture(
            self._settings, self._history, now_s
        )


def recent(history: History, signal: Signal, now_s: float, span_s: float) -> float | None:
    """A signal's mean over the last `span_s`. None if it has not been valid for a second."""
    past = history.get(signal)
    return past.mean(now_s - span_s) if past and past.valid_s > now_s - 1 else None


def operating_point(history: History, now_s: float, span_s: float = 1.0) -> OperatingPoint:
    """Speed and load of the last `span_s`, as far as they are on the bus.

    With neither load nor air flow, the pressure in kPa counts as the load in percent.
    """
    by_pressure = history.is_by_pressure and Signal.LOAD_PCT not in history
    load = Signal.MANIFOLD_PRESSURE_KPA if by_pressure else Signal.LOAD_PCT
    return OperatingPoint(*(recent(history, it, now_s, span_s) for it in (Signal.SPEED_RPM, load)))


def lambda_signals(settings: Settings) -> list[Signal]:
    return [LAMBDA_OF_BANK[bank] for bank in range(1, settings.engine.banks + 1)]


def lambda_levels(settings: Settings, history: History, since_s: float) -> list[float]:
    """Each bank's median lambda since `since_s`."""
    return [history[signal].median(since_s) for signal in lambda_signals(settings)]


def bad_signal(settings: Settings, history: History, now_s: float) -> str | None:
    """A signal is missing, stale or invalid. The other checks assume that this one has passed."""
    needed = (
        Signal.SPEED_RPM, settings.engine.air_signal(history), Signal.INJECTION_MS,
        *NEEDED_TO_COMMAND, *lambda_signals(settings),
    )  # fmt: skip
    if missing := [signal for signal in needed if signal not in history]:
        return (
            f"No {', '.join(missing)} signal has arrived, and an engine is not commanded blind."
            " Check the ignition, the bus and [mapping] with `mixid check`."
        )
    for signal in (*needed, *_WATCHED_IF_PRESENT):
        past = history.get(signal)
        limit_s = settings.limits.stale_s
        if signal is Signal.COOLANT_C:
            limit_s *= SLOW_SIGNAL_FACTOR
        if past is not None and past.delay_s > MAX_DELAY_SHARE * limit_s:
            return (
                f"The {signal} signal is {1000 * past.delay_s:g} ms old when it arrives, too old to"
                " guard the engine by. Check its delay_ms, or raise limits.stale_s."
            )
        if past is None or now_s - past.valid_s <= limit_s:
            continue
        if past.heard_s > max(past.valid_s, now_s - limit_s):
            return f"The {signal} signal is invalid. Check that its sensor is ready and connected."
        return (
            f"The {signal} signal is stale: none for {now_s - past.heard_s:.1f} s."
            " Check its sender and the wiring, or raise limits.stale_s for a slow bus."
        )
    return None


def out_of_range(settings: Settings, history: History) -> str | None:
    """Speed or coolant temperature is beyond its limits."""
    limits = settings.limits
    speed_rpm = history[Signal.SPEED_RPM].median_of_last(SPIKE_POINTS)
    coolant_c = history[Signal.COOLANT_C].latest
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


def bad_mixture(settings: Settings, history: History, now_s: float) -> str | None:
    """A bank's lambda has just been outside its window for longer than a misfire."""
    limits = settings.limits
    for bank, level in enumerate(lambda_levels(settings, history, now_s - 2 * limits.misfire_s), 1):
        if not limits.min_lambda <= level <= limits.max_lambda:
            return outside_window(limits, bank, level)
    return None


def outside_window(limits: LimitSettings, bank: int, value: float) -> str:
    """The reason to give for such a lambda."""
    side = "lean" if value > limits.max_lambda else "rich"
    return (
        f"Lambda of bank {bank} was {value:.2f}, outside {limits.min_lambda:g} to"
        f" {limits.max_lambda:g} for longer than a misfire: the mixture is too {side}."
        " Check ignition, fuel supply and base fuelling at this point."
    )


def no_headroom(settings: Settings, levels: list[float]) -> str | None:
    """A bank's lambda is too near an end of its window."""
    limits = settings.limits
    for bank, level in enumerate(levels, 1):
        if not limits.min_lambda + MIN_HEADROOM <= level <= limits.max_lambda - MIN_HEADROOM:
            return (
                f"Lambda of bank {bank} is {level:.2f}, which leaves no room to excite within"
                f" {limits.min_lambda:g} to {limits.max_lambda:g}."
                " If the meter shows another value, check lambda's unit with `mixid check`."
                " Else correct the base fuelling, or choose a point with no enrichment."
            )
    return None


def unfit(settings: Settings, history: History, now_s: float) -> str | None:
    """The start conditions other than steadiness and a quiet bus."""
    if reason := bad_signal(settings, history, now_s) or out_of_range(settings, history):
        return reason
    if history.is_on(Signal.OVERRIDE_ACTIVE):
        return "The ECU is already overridden. Stop the tool that commands it."
    if reason := settings.estimator.why_unfit(air_signal(history)):
        return reason
    if not history.air.mean(now_s - 1) > 0:
        if history.is_by_pressure:
            return "The manifold pressure is too low for an absolute one. Check [mapping]."
        return (
            "The air flow is zero. Check the air flow sensor and [mapping], or with no such sensor"
            ' set engine.air_input = "pressure".'
        )
    if not history[Signal.INJECTION_MS].latest > 0:
        return "The ECU injects no fuel. Have the test cell hold a point with load."
    levels = lambda_levels(settings, history, now_s - 1)
    return no_headroom(settings, levels) or bad_mixture(settings, history, now_s)


def unsteady(settings: Settings, history: History, now_s: float) -> str | None:
    """Speed or air has varied in the last STEADY_S.

    Means over half seconds are compared, because single readings carry noise and pulsation.
    """
    for past, name, limit_pct in (
        (history[Signal.SPEED_RPM], "speed", settings.limits.steady_speed_pct),
        (history.air, history.air_name, settings.limits.steady_air_pct),
    ):
        means = past.block_means(now_s - STEADY_S, STEADY_S / STEADY_BLOCKS, STEADY_BLOCKS)
        if len(means) < STEADY_BLOCKS or fmean(means) <= 0:
            return f"The {name} had gaps in the last {STEADY_S:g} s. Check the bus and try again."
        if (varied_pct := 100 * (max(means) - min(means)) / fmean(means)) > limit_pct:
            return (
                f"The engine is not steady: {name} varied by {varied_pct:.1f}% in {STEADY_S:g} s"
                f" (limit {limit_pct:g}%). Have the test cell hold the point, then try again."
            )
    return None


def has_settled(settings: Settings, history: History, waited_s: float, now_s: float) -> bool:
    """Whether lambda is at rest, `waited_s` after the ECU's functions went off."""
    if waited_s < LAMBDA_DELAY_S:
        return False
    recent = lambda_levels(settings, history, now_s - SETTLE_BLOCK_S)
    longer = lambda_levels(settings, history, now_s - 3 * SETTLE_BLOCK_S)
    changes = [abs(level - longer[bank]) for bank, level in enumerate(recent)]
    return waited_s >= MAX_SETTLE_S or max(changes) < SETTLED_CHANGE
