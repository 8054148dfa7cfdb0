"""Whether the engine answers the excitation: the ECU applies it and the sensors see it."""

import math
from typing import NamedTuple

import numpy as np

from mixid.procedure.conditions import lambda_signals
from mixid.procedure.readings import Readings, Trace
from mixid.settings.root import Settings
from mixid.signals import Command, Series, Signal

WINDOW_S = 2.0
LAGS_S = np.arange(0.005, 0.3, 0.04)
"""Bus, ECU and throttle actuator together answer within the last of these."""
SIGMAS = 3.0

CLEAR_PEDAL_PCT = 1.0
"""A smaller offset may drown in the throttle's play or in the steps of a coarse signal."""
CLEAR_TRIM_PCT = 2.0
USEFUL_FLOW_PCT = 1.5
"""The least that the largest allowed pedal offset must do."""
LOST_GAIN_SHARE = 0.25
TRIM_GAIN_RANGE = (0.4, 2.0)
FIXED_TOLERANCE = 0.1
"""Leaves room for an injector dead time that the mapping has a little wrong."""

LAMBDA_DELAY_S = 1.5
"""The longest dead time, 1 s, and the sensor's rise."""
MIXTURE_BLOCK_S = 0.25
CLEAR_MIXTURE_SWING = 0.06
FROZEN_SHARE = 0.08


class Gain(NamedTuple):
    """The settled response of a signal, in % of its mean, to 1% of a command."""

    value: float
    margin: float
    """The truth is within this of the value."""

    @property
    def is_clear(self) -> bool:
        return self.margin < 0.5 * self.value


UNKNOWN = Gain(0.0, math.inf)


def fit_gain(command: Series, signal: Series) -> Gain:
    """Regress on delayed copies of the command, so that neither a lag nor its shape matters."""
    count, mean = signal.value.size, signal.value.sum() / max(signal.value.size, 1)
    if count < 2 * LAGS_S.size or command.value.size == 0 or mean <= 0:
        return UNKNOWN
    sent = np.searchsorted(command.time_s, signal.time_s[:, None] - LAGS_S, side="right")
    delayed = command.value[np.maximum(sent - 1, 0)]
    delayed = delayed - delayed.mean(axis=0)
    response_pct = 100 * (signal.value / mean - 1)
    # The ridge keeps the inverse finite; what the data do not show gets a huge margin.
    inverse = np.linalg.inv(delayed.T @ delayed + 1e-9 * np.eye(LAGS_S.size))
    taps = inverse @ (delayed.T @ response_pct)
    variance = np.sum((response_pct - delayed @ taps) ** 2) / (count - LAGS_S.size - 1)
    return Gain(float(taps.sum()), SIGMAS * math.sqrt(max(variance, 1e-4) * abs(inverse.sum())))


class Response:
    """Compares what was commanded with what was measured, over the last seconds of a run."""

    def __init__(self, settings: Settings, readings: Readings) -> None:
        self._settings = settings
        self._readings = readings
        self._pedal_pct, self._trim_pct, self._fixed_ms = Trace(), Trace(), Trace()
        self._fixed_since_s = math.inf
        self.pedal_gain = UNKNOWN
        """Air flow per pedal offset: the sharpest measurement of this run."""

    def note(self, command: Command, now_s: float) -> None:
        self._pedal_pct.add([command.pedal_offset_pct], now_s)
        self._trim_pct.add([command.injection_trim_pct], now_s)
        if command.fixed_injection_ms is None:
            self._fixed_since_s = math.inf
        else:
            self._fixed_since_s = min(self._fixed_since_s, now_s)
            total_ms = command.fixed_injection_ms * (1 + command.injection_trim_pct / 100)
            self._fixed_ms.add([total_ms], now_s)

    def check(self, now_s: float) -> str | None:
        """Costs a few regressions: call it a few times a second."""
        reason = self._pedal_ignored(now_s)
        for signal in (Signal.INJECTION_MS, Signal.INJECTION_2_MS):
            if trace := self._readings.get(signal):
                reason = reason or self._trim_ignored(trace, now_s) or self._not_fixed(trace, now_s)
        return reason or self._lambda_frozen(now_s)

    def _gain(self, command: Trace, signal: Trace, start_s: float) -> tuple[Gain, float]:
        """The gain since `start_s`, and the swing of the command that it rests on."""
        sent = command.since(start_s - LAGS_S[-1])
        if not sent.value.any():
            return UNKNOWN, 0.0
        return fit_gain(sent, signal.since(start_s)), float(sent.value.std())

    def _pedal_ignored(self, now_s: float) -> str | None:
        flow = self._readings[Signal.AIR_FLOW_KG_H]
        gain, swing_pct = self._gain(self._pedal_pct, flow, now_s - WINDOW_S)
        limit_pct = self._settings.limits.max_pedal_offset_pct
        least = LOST_GAIN_SHARE * self.pedal_gain.value if self.pedal_gain.is_clear else -math.inf
        if swing_pct >= 0.8 * min(CLEAR_PEDAL_PCT, limit_pct):
            least = max(least, USEFUL_FLOW_PCT / limit_pct)
        if gain.value + gain.margin >= least:
            if gain.is_clear and gain.margin < self.pedal_gain.margin:
                self.pedal_gain = gain
            return None
        if np.ptp(flow.since(now_s - WINDOW_S / 2).value) < 1e-9:
            return (
                f"The air flow is frozen at {flow.latest:.1f} kg/h while the pedal offset moves."
                " Check the air flow sensor, and that the ECU applies the offset."
            )
        return (
            "The air flow does not follow the pedal offset. Check that the ECU applies it;"
            " near full throttle, lower the load or raise limits.max_pedal_offset_pct."
        )

    def _trim_ignored(self, injection: Trace, now_s: float) -> str | None:
        gain, swing_pct = self._gain(self._trim_pct, injection, now_s - WINDOW_S)
        least, most = TRIM_GAIN_RANGE
        if swing_pct < CLEAR_TRIM_PCT or least - gain.margin <= gain.value <= most + gain.margin:
            return None
        return (
            f"The injection time shows {max(gain.value, 0):.0%} of the trim that was commanded."
            " Check that the ECU applies the injection trim, and its scale in [mapping]."
        )

    def _not_fixed(self, injection: Trace, now_s: float) -> str | None:
        start_s = now_s - WINDOW_S
        if self._fixed_since_s > start_s - LAGS_S[-1]:
            return None
        cure = "Check that the ECU applies the fixed injection time, and its scale in [mapping]."
        asked_ms, got_ms = self._fixed_ms.mean(start_s), injection.mean(start_s)
        if abs(got_ms - asked_ms) > FIXED_TOLERANCE * asked_ms:
            return f"The injection time is {got_ms:.2f} ms, not the {asked_ms:.2f} ms set. {cure}"
        if self.pedal_gain.is_clear and not self._trim_pct.since(start_s - LAGS_S[-1]).value.any():
            gain, _ = self._gain(self._pedal_pct, injection, start_s)
            if gain.value - gain.margin > LOST_GAIN_SHARE * self.pedal_gain.value:
                return f"The injection time follows the pedal though it was fixed. {cure}"
        return None

    def _lambda_frozen(self, now_s: float) -> str | None:
        """A still reading proves nothing unless the mixture moved, long enough ago."""
        start_s = now_s - LAMBDA_DELAY_S - WINDOW_S / 2
        if self._fixed_since_s > start_s:
            return None
        count = round(WINDOW_S / 2 / MIXTURE_BLOCK_S)
        air = self._readings[Signal.AIR_FLOW_KG_H].blocks(start_s, MIXTURE_BLOCK_S, count)
        fuel = self._readings[Signal.INJECTION_MS].blocks(start_s, MIXTURE_BLOCK_S, count)
        if not len(air) == len(fuel) == count or min(*air, *fuel) <= 0:
            return None
        swing = np.ptp(np.log(np.divide(air, fuel)))
        if swing < CLEAR_MIXTURE_SWING:
            return None
        for bank, signal in enumerate(lambda_signals(self._settings), 1):
            trace = self._readings[signal]
            seen = trace.blocks(start_s, MIXTURE_BLOCK_S / 2, count=100)
            if max(seen) - min(seen) < FROZEN_SHARE * swing:
                return (
                    f"The lambda sensor of bank {bank} is frozen at {trace.latest:.3f} though the"
                    f" mixture moved by {swing:.0%}. Check the sensor and its meter."
                )
        return None
