"""The pedal offset that gives a wanted swing of the air flow, on any throttle.

No gain is assumed. The offset grows from a small one as the air flow answers it. Where the flow
does not answer, as in a deadband or near full load, a slow ramp to each side finds out where it
does.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from mixid.procedure.conditions import LAMBDA_DELAY_S
from mixid.procedure.history import History, SignalHistory
from mixid.procedure.response import USEFUL_FLOW_PCT, WINDOW_S, ResponseCheck, pedal_failure
from mixid.sampling import frozen
from mixid.settings.root import Settings

FIRST_OFFSET_PCT = 0.25
"""The first offset is small, because at low load 1% of pedal can be 20% of air flow."""
GROWTH = 2.0
SECOND_WAIT_S = 0.6
"""With no answer the offset is doubled once, and the ramps begin so much later."""
REST_S = 0.6
"""The air flow at rest is its mean over this time before the first offset."""
MEAN_S = 0.06
"""The air flow is averaged over this against its pulsation."""
CLEAR_FLOW_PCT = 3.0
SHOWN_DECAY = 0.99
"""Per tuning: the gain that a peak has shown outlasts a run of bits to a side with no room."""
LOPSIDED_SHARE = 0.2
"""The two sides' gains count as different when each is so far from their mean."""

RAMP_PCT_S, RAMP_LAG_S = 4.0, 0.1
"""For a signal that lags the pedal so much. With a slower one, a ramp is slower in proportion."""
BLIND_RAMP_PCT_S = 1.0
"""While the air flow's sensor may be frozen."""
LONGEST_RAMP_STEP_S = 0.05
"""A ramp does not make up for a longer cycle, since it would jump with no look at the air flow."""
RAMP_SHARE = 0.7
"""A ramp ends at this share of the swing. The flow lags, and so goes on rising a little."""
HOLD_S = 0.3
"""The offset is held so long after a ramp, and the flow is measured in the second half."""
LEAST_SIDE_PCT = 1.0
"""A side on which the flow moves less than this has no room, and is left alone."""
MAX_EXTRAPOLATION = 2.0
LEAST = 1e-3
"""Of a flow or an offset by which another is divided."""

Ramps = Generator[float, None, None]


class Side(NamedTuple):
    """The throttle to one side, as a line through the point at which its ramp ended."""

    offset_pct: float
    flow_pct: float
    gain: float
    """All three are positive on either side."""

    def room_pct(self, limit_pct: float) -> float:
        """How far the largest offset moves the flow."""
        if self.flow_pct < LEAST_SIDE_PCT:
            return 0.0
        return self.flow_pct + self.gain * (limit_pct - self.offset_pct)

    def offset_for(self, flow_pct: float) -> float:
        if self.flow_pct < LEAST_SIDE_PCT or flow_pct <= 0:
            return 0.0
        beyond_pct = min(flow_pct, MAX_EXTRAPOLATION * self.flow_pct) - self.flow_pct
        return max(self.offset_pct + beyond_pct / self.gain, 0.0)


class Pedal:
    """Moves the air flow by the wanted swing to either side of its level at rest.

    If it `may_stretch`, what one side has no room for goes to the other, so that a throttle on its
    stop makes steps of the full size.
    """

    def __init__(
        self, settings: Settings, history: History, response: ResponseCheck, may_stretch: bool
    ) -> None:
        self._may_stretch = may_stretch
        self._limit_pct = settings.limits.max_pedal_offset_pct
        self._history = history
        self._flow = history.air
        self._response = response
        self._sent_pct = SignalHistory()
        self._offset_pct = min(FIRST_OFFSET_PCT, self._limit_pct)
        self._at_rest = self._rest_peak_pct = 0.0
        self._shown_gain = 0.0
        """The largest that the offsets have shown. Past a deadband it is above the mean gain."""
        self._began_s = self._now_s = math.inf
        self._ramps: Ramps | None = None
        self._sides: dict[float, Side] = {}
        """By their sign, once the ramps have measured both."""
        self.reach_pct = 0.0
        """The swing to the side that has more room."""
        self.is_tuned = False
        """The pedal's gain is known, and the offset has reached what the swing asks for."""
        self.failure: str | None = None
        """Why no allowed offset moves the air flow enough."""

    @property
    def is_ramping(self) -> bool:
        return self._ramps is not None

    def tune(self, swing_pct: float, ramp_pct: float, now_s: float) -> None:
        """Aim at this swing. A ramp, which causes no transient, may aim at `ramp_pct`."""
        if now_s < self._began_s:
            self._began_s, self._at_rest = now_s, max(self._flow.mean(now_s - REST_S), LEAST)
            self._rest_peak_pct = self._peak_pct(now_s)
        self.reach_pct, gain = swing_pct, self._response.pedal_gain
        waited_s = now_s - self._began_s
        if self._sides or self._ramps:
            self.is_tuned = bool(self._sides) and gain.is_clear
            if self._sides and self._may_stretch:
                rooms_pct = (side.room_pct(self._limit_pct) for side in self._sides.values())
                self.reach_pct = 2 * swing_pct - min(swing_pct, *rooms_pct)
        elif gain.is_clear:
            excess = self._lopsidedness(gain.value, now_s)
            larger = gain.value + gain.margin / 2 + excess
            if self._may_stretch:
                self.reach_pct *= 1 + min(excess / gain.value, 1)
            self._shown_gain = max(SHOWN_DECAY * self._shown_gain, self._recent_gain(now_s))
            wanted_pct = self.reach_pct / max(larger, self._shown_gain)
            wanted_pct = min(max(wanted_pct, LEAST), self._limit_pct)
            self._offset_pct = min(wanted_pct, GROWTH * self._offset_pct)
            self.is_tuned = self._offset_pct == wanted_pct
        elif waited_s >= LAMBDA_DELAY_S and not self._response.engine_answers(now_s):
            # No effect shows yet. The air flow sensor may have failed, so the offset grows only
            # after lambda and the fuel have had time to show the first one, and have not.
            self._offset_pct = min(GROWTH * FIRST_OFFSET_PCT, self._limit_pct)
            wait_s = LAMBDA_DELAY_S if self._may_be_frozen(now_s) else SECOND_WAIT_S
            if waited_s >= LAMBDA_DELAY_S + wait_s:
                self._ramps = self._ramp_each_side(RAMP_SHARE * ramp_pct)

    def follow_rest(self, share: float, now_s: float) -> None:
        """Move the level at rest by this share towards the mean flow, as a warm-up needs."""
        self._at_rest += share * (self._flow.mean(now_s - WINDOW_S) - self._at_rest)

    def offset_pct(self, level: float, now_s: float) -> float:
        """The offset of this cycle, for a level of the waveform from −1 to 1."""
        self._now_s = now_s
        if self._ramps:
            # A gain that is measured along one ramp does not hold for the next.
            self._response.forget_pedal_gain()
            if (ramped_pct := next(self._ramps, None)) is not None:
                return ramped_pct
            self._ramps = None
        if self._sides:
            sign = math.copysign(1.0, level)
            wanted_pct = self._sides[sign].offset_for(abs(level) * self.reach_pct)
            return sign * min(wanted_pct, self._limit_pct)
        self._sent_pct.add([level * self._offset_pct], now_s)
        return level * self._offset_pct

    def _may_be_frozen(self, now_s: float) -> bool:
        """The air flow stands still. If its sensor has failed, lambda needs time to tell."""
        return frozen.stands_still(self._flow.since(now_s - REST_S).value)

    def _change_pct(self, since_s: float) -> float:
        """The mean air flow since then, against its level at rest."""
        return 100 * (self._flow.mean(since_s) / self._at_rest - 1)

    def _peak_pct(self, now_s: float) -> float:
        """The air flow's largest distance from its level at rest, in the last REST_S."""
        means = self._flow.block_means(now_s - REST_S, MEAN_S, round(REST_S / MEAN_S))
        return max((100 * abs(mean / self._at_rest - 1) for mean in means), default=0.0)

    def _recent_gain(self, now_s: float) -> float:
        """The least gain that explains the flow's last peak; 0 if that is no clear one."""
        moved_pct = self._peak_pct(now_s) - self._rest_peak_pct - self._rounding_pct(now_s)
        sent_pct = abs(self._sent_pct.since(now_s - 2 * REST_S).value).max(initial=0.0)
        return float(moved_pct / sent_pct) if moved_pct >= CLEAR_FLOW_PCT and sent_pct else 0.0

    def _rounding_pct(self, now_s: float) -> float:
        """Half a count of the air flow's signal. At low load a count can be several percent."""
        levels = np.unique(self._flow.since(now_s - 2 * REST_S).value)
        return 50 * float(np.diff(levels).min()) / self._at_rest if levels.size > 1 else 0.0

    def _lopsidedness(self, gain: float, now_s: float) -> float:
        """By how much the stronger side's gain exceeds the mean gain.

        On its stop a throttle moves to one side only, and twice as far as the mean gain says. That
        shows as a shift of the mean flow.
        """
        since_s = max(now_s - WINDOW_S, self._began_s)
        sent_pct = self._sent_pct.since(since_s).value
        if not sent_pct.any():
            return 0.0
        shift_pct = self._change_pct(since_s) - gain * sent_pct.mean()
        excess = float(abs(shift_pct) / abs(sent_pct).mean())
        return excess if excess > LOPSIDED_SHARE * gain else 0.0

    def _ramp_each_side(self, aim_pct: float) -> Ramps:
        """Measure both sides. It gives up if the engine answers and the air flow does not."""
        sides: dict[float, Side] = {}
        for sign in (-1.0, 1.0):
            offsets_pct, flows_pct = [self._offset_pct], [0.0]
            has_moved = any(side.flow_pct >= LEAST_SIDE_PCT for side in sides.values())
            if sides and not has_moved and self._may_stretch:
                aim_pct *= 2
            while offsets_pct[-1] < self._limit_pct and flows_pct[-1] < aim_pct:
                last_s = self._now_s
                yield sign * offsets_pct[-1]
                flows_pct.append(sign * self._change_pct(self._now_s - MEAN_S))
                has_moved = has_moved or flows_pct[-1] >= LEAST_SIDE_PCT
                if not has_moved and self._response.engine_answers(self._now_s):
                    return
                is_blind = self._may_be_frozen(self._now_s)
                step_s = min(self._now_s - last_s, LONGEST_RAMP_STEP_S)
                rate_pct_s = RAMP_PCT_S * RAMP_LAG_S / (RAMP_LAG_S + self._history.air_lag_s)
                step_pct = min(BLIND_RAMP_PCT_S if is_blind else math.inf, rate_pct_s) * step_s
                offsets_pct.append(min(offsets_pct[-1] + step_pct, self._limit_pct))
            held_s = self._now_s + self._history.link_step_s + 2 * self._history.air_lag_s
            while self._now_s < held_s + HOLD_S:
                yield sign * offsets_pct[-1]
            sides[sign] = _side(
                offsets_pct, flows_pct, sign * self._change_pct(held_s + HOLD_S / 2)
            )
        flow_pct = sum(side.flow_pct for side in sides.values()) / 2
        if flow_pct >= USEFUL_FLOW_PCT or any(
            s.offset_pct < self._limit_pct for s in sides.values()
        ):
            self._sides = sides
        else:
            recent = self._flow.since(self._now_s - WINDOW_S)
            self.failure = pedal_failure(self._history, recent, self._limit_pct, flow_pct)


def _side(offsets_pct: list[float], flows_pct: list[float], settled_pct: float) -> Side:
    """From a ramp, and the flow that it settled at. The slope is that of the ramp's last part."""
    low = np.flatnonzero(np.array(flows_pct) <= flows_pct[-1] / 4)
    first = low[-1] if low.size else 0
    travel_pct = offsets_pct[-1] - offsets_pct[first]
    slope = (flows_pct[-1] - flows_pct[first]) / travel_pct if travel_pct else 0.0
    return Side(offsets_pct[-1], settled_pct, max(slope, settled_pct / offsets_pct[-1]))
