"""Notices an ECU that begins to enrich in the course of a run.

No signal states the ECU's target, but its injection time over the air shows it. Lambda could
not: in a warm-up the mixture gets richer by itself.
"""

import math

from mixid.procedure.conditions import LAMBDA_DELAY_S
from mixid.procedure.history import History, SignalHistory
from mixid.signals import Command, Signal

WINDOW_S = 2.0
"""Long enough for the lags between air flow, trim and injection time to cancel."""
REFERENCE_S = 1.0
"""The reference is the fuel of this long, from LAMBDA_DELAY_S before the excitation on.

So an enrichment either counts from there, or has reached the lambda that is taken as settled.
"""
HANDOVER_S = 0.3
"""After a fixed injection time, the ECU's own shows within this, plus the link's step."""
FADING_S = 20.0
"""The time constant with which the reference follows a warm-up's fading enrichment."""


class Enrichment:
    """Compares the fuel that the ECU itself gives per air with that of the settled engine."""

    def __init__(self, history: History) -> None:
        self._history = history
        self._fuel, self._air, self._trimmed = SignalHistory(), SignalHistory(), SignalHistory()
        self._fixed_s = -math.inf
        self._settled = math.nan

    def record(self, command: Command, now_s: float) -> None:
        """Call with every command that is sent."""
        history = self._history
        if command.fixed_injection_ms is not None:
            self._fixed_s = now_s
        if now_s - self._fixed_s <= HANDOVER_S + history.link_step_s:
            return
        banks = (Signal.INJECTION_MS, Signal.INJECTION_2_MS)
        injected_ms = sum(history[bank].latest for bank in banks if bank in history)
        # A flow is per time, and a pressure per stroke like the injection.
        strokes = 1.0 if history.is_by_pressure else history[Signal.SPEED_RPM].median_of_last(3)
        self._fuel.add([injected_ms * strokes], now_s)
        self._air.add([history.air.median_of_last(1)], now_s)
        self._trimmed.add([1 + command.injection_trim_pct / 100], now_s)

    def settle(self, now_s: float) -> None:
        """Take the reference, just before the excitation."""
        self._settled = self._per_air(now_s - LAMBDA_DELAY_S, REFERENCE_S)

    @property
    def factor(self) -> float:
        """By how much the ECU has enriched since, as last seen; at least 1."""
        latest = self._latest()
        return latest / self._settled if latest > self._settled else 1.0

    def fade(self, elapsed_s: float) -> None:
        """Follow an ECU that takes fuel away, so that an enrichment counts from there."""
        self._settled -= elapsed_s / FADING_S * max(self._settled - self._latest(), 0.0)

    def _latest(self) -> float:
        return self._per_air(self._fuel.valid_s - WINDOW_S, 2 * WINDOW_S)

    def _per_air(self, start_s: float, length_s: float) -> float:
        """NaN if the ECU did not meter the fuel in that time."""
        fuel, air, trimmed = (
            sum(past.block_means(start_s, length_s, 1))
            for past in (self._fuel, self._air, self._trimmed)
        )
        return fuel / (air * trimmed) if air > 0 else math.nan
