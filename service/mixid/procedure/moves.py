"""The abort rules on the operating point: the test cell must hold the speed and the pedal.

Each has two limits. A gross move aborts at once, and a smaller one when it lasts.
"""

import math
from collections import deque

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mixid.procedure.conditions import STEADY_S
from mixid.procedure.history import SPIKE_POINTS, Debounce, History, SignalHistory
from mixid.settings.root import Settings
from mixid.signals import Command, Signal

LONGEST_MEDIAN_S = 0.1
"""A median shows a step after half its length."""
SCATTER_FACTOR = 2.0
"""A gross limit is widened by this many times the signal's scatter before the run."""

SPEED_DEBOUNCE_S = 0.2
GROSS_SPEED_FACTOR = 1.5
"""A gross move of the speed is this many times limits.max_speed_change_pct."""

GROSS_FLOW_CHANGE = 0.15
"""A gross move of the air flow goes this far beyond what the run's own commands explain."""
VALVES_FALL, VALVES_RISE = 0.1, 0.2
"""What they explain before the excitation. Shutting the EGR valve lets in much more air."""
PEDAL_LAG_S = 0.3
"""Bus, ECU and throttle turn a pedal offset into air flow within this, plus the link's step."""
MAX_GROWTH = 2.0
"""A larger offset may give this many times the set amplitude, or the swing seen if that is more."""
SLOW_BUS_HZ, UNSEEN_OVERSHOOT = 40, 2.0
"""A slower bus mostly misses the flow's overshoot, so the run's own rise counts this many times."""
FLOW_SMOOTHING_S = 0.1
UNFIXED_FLOW_CHANGE = 0.35
"""The share by which the air flow may change for long while the ECU meters the fuel."""
HOLD_PEDAL = "Have the test cell hold the pedal during a run."


class QuickLevel:
    """A signal's median over one segment, which neither pulsation nor a damaged frame moves."""

    def __init__(self, past: SignalHistory, segment_s: float, now_s: float) -> None:
        self._past = past
        values = past.since(now_s - STEADY_S).value
        self.rate_hz = values.size / STEADY_S
        per_segment = int(self.rate_hz * min(segment_s, LONGEST_MEDIAN_S))
        self._count = max(per_segment | 1, SPIKE_POINTS)
        medians = np.median(sliding_window_view(values, min(self._count, values.size)), axis=1)
        self.before = past.mean(now_s - 1)
        self.scatter = float(np.ptp(medians)) / 2 / self.before
        """How far the level strayed to either side before the run, as a share."""

    def now(self) -> float:
        return self._past.median_of_last(self._count)


def _quick_level(
    settings: Settings, history: History, past: SignalHistory, now_s: float
) -> QuickLevel:
    segment_s = 120 / (settings.engine.cylinders * history[Signal.SPEED_RPM].median(now_s - 1))
    return QuickLevel(past, segment_s, now_s)


class SpeedRule:
    """Holds the speed against its mean before the override."""

    def __init__(self, settings: Settings, history: History, now_s: float) -> None:
        self._level = _quick_level(settings, history, history[Signal.SPEED_RPM], now_s)
        self._allowed = settings.limits.max_speed_change_pct / 100
        self._gross = GROSS_SPEED_FACTOR * self._allowed + SCATTER_FACTOR * self._level.scatter
        self.debounce = Debounce(SPEED_DEBOUNCE_S)

    def check(self, elapsed_s: float) -> str | None:
        before_rpm, speed_rpm = self._level.before, self._level.now()
        change = abs(speed_rpm / before_rpm - 1)
        if not self.debounce.lasts(change > self._allowed, elapsed_s) and change <= self._gross:
            return None
        return (
            f"Engine speed went from {before_rpm:.0f} to {speed_rpm:.0f} rpm."
            " Have the test cell hold the speed during a run."
        )


class OwnSwing:
    """How far the run's own pedal offsets can take the air flow.

    No gain predicts that: a throttle has a stop and a deadband, and at high load its flow
    overshoots while the manifold fills. So the swing is learnt from what the offsets have done.
    """

    def __init__(self, amplitude: float) -> None:
        self._amplitude = amplitude
        self._recent: deque[tuple[float, float]] = deque()
        """The times and offsets that may still be taking effect."""
        self._unlearnt: deque[tuple[float, float, float]] = deque()
        """Times, changes of the flow, and offsets that had taken effect by then.

        They wait for the pedal's lag, so that a move of the cell is not learnt before it is judged.
        """
        self._sent_pct = self._learnt_pct = (0.0, 0.0)
        """The lowest and highest offset: of all, and of those whose effect has been learnt."""
        self._seen = (0.0, 0.0)
        """The lowest and highest change of the flow."""

    @property
    def is_growing(self) -> bool:
        """The offsets have just become larger than any whose effect is known."""
        return self._sent_pct != self._learnt_pct

    def record(
        self, offset_pct: float, flow_change: float, now_s: float, lag_s: float = PEDAL_LAG_S
    ) -> None:
        self._sent_pct = _widened(self._sent_pct, offset_pct)
        self._recent.append((now_s, offset_pct))
        while len(self._recent) > 1 and self._recent[1][0] <= now_s - lag_s:
            self._recent.popleft()
        self._unlearnt.append((now_s, flow_change, self._recent[0][1]))
        while self._unlearnt[0][0] <= now_s - lag_s:
            _, change, effective_pct = self._unlearnt.popleft()
            self._seen = _widened(self._seen, change)
            self._learnt_pct = _widened(self._learnt_pct, effective_pct)

    def reach(self) -> tuple[float, float]:
        """The shares by which the recent offsets may lower the flow, and raise it."""
        offsets_pct = [offset_pct for _, offset_pct in self._recent]
        lowest_pct, highest_pct = min(offsets_pct), max(offsets_pct)
        moves = lowest_pct < highest_pct
        return (
            self._expected(-self._seen[0]) if moves or lowest_pct < 0 else 0.0,
            self._expected(self._seen[1]) if moves or highest_pct > 0 else 0.0,
        )

    def _expected(self, seen: float) -> float:
        if not self.is_growing:
            return seen
        learnt_pct = self._learnt_pct[1] - self._learnt_pct[0]
        scaled = seen * (self._sent_pct[1] - self._sent_pct[0]) / learnt_pct if learnt_pct else 0.0
        least = max(self._amplitude, seen)
        return min(max(scaled, least), MAX_GROWTH * least)


def _widened(bounds: tuple[float, float], value: float) -> tuple[float, float]:
    return min(bounds[0], value), max(bounds[1], value)


class AirFlowRule:
    """Holds the air flow against its level before the override, and later before the excitation.

    With the fuel fixed, the air flow shows a bad mixture one dead time before lambda does.
    """

    def __init__(self, settings: Settings, history: History, now_s: float) -> None:
        self._limits = settings.limits
        self._amplitude = settings.procedure.air_amplitude_pct / 100
        self._history = history
        self._past = history.air
        self._level = _quick_level(settings, history, history.air, now_s)
        self._held = self._air = self._smooth = self._level.before
        self._margin = GROSS_FLOW_CHANGE + SCATTER_FACTOR * self._level.scatter
        self._swing = OwnSwing(self._amplitude)
        self._fall, self._rise = VALVES_FALL, VALVES_RISE
        self._allowed = UNFIXED_FLOW_CHANGE
        self._debounce = Debounce(settings.limits.misfire_s)

    @property
    def own_share(self) -> float:
        """The flow over the held one, less any rise that the pedal offsets do not explain."""
        return min(self._air / self._held, 1 + self._rise + self._level.scatter)

    def begin_excitation(self, now_s: float) -> None:
        self._held = self._past.median(now_s - 0.5) or self._held

    def record(self, command: Command, now_s: float) -> None:
        """Call with every command from `begin_excitation` on."""
        change = self._air / self._held - 1
        lag_s = PEDAL_LAG_S + self._history.link_step_s + self._history.air_lag_s
        self._swing.record(command.pedal_offset_pct, change, now_s, lag_s)
        self._fall, self._rise = self._swing.reach()
        if self._level.rate_hz < SLOW_BUS_HZ:
            self._rise *= UNSEEN_OVERSHOOT
        if command.fixed_injection_ms is None:
            self._allowed = max(UNFIXED_FLOW_CHANGE, self._amplitude + GROSS_FLOW_CHANGE)
        else:
            self._allowed = (self._limits.max_lambda - self._limits.min_lambda) / 2

    def check(self, elapsed_s: float) -> str | None:
        if self._history.air is not self._past:
            return "An air flow signal began in mid-run. Check its sender, or set engine.air_input."
        self._air = self._level.now()
        return self._jumped() or self._drifted(elapsed_s)

    def _jumped(self) -> str | None:
        least = (1 - self._fall) * (1 - self._margin)
        most = (1 + self._rise) * (1 + self._margin)
        if least <= self._air / self._held <= most:
            return None
        reason = (
            f"The {self._history.air_name} jumped from"
            f" {self._history.air_reading(self._held, self._air)},"
            f" further than the run's pedal offset explains. {HOLD_PEDAL}"
        )
        if self._swing.is_growing:
            reason += (
                " If it did, the throttle answers the offset too sharply here:"
                " lower limits.max_pedal_offset_pct."
            )
        return reason

    def _drifted(self, elapsed_s: float) -> str | None:
        share = 1 - math.exp(-elapsed_s / FLOW_SMOOTHING_S)
        self._smooth += share * (self._air - self._smooth)
        outside = abs(self._smooth - self._held) > self._allowed * self._held
        if not self._debounce.lasts(outside, elapsed_s):
            return None
        return (
            f"The {self._history.air_name} went from"
            f" {self._history.air_reading(self._held, self._smooth)}. {HOLD_PEDAL}"
        )
