"""Whether the engine answers the excitation: the ECU applies it and the sensors see it."""

import math
from collections.abc import Sequence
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
SPARE_READINGS = 4
LEAST_NOISE_PCT = 0.01
LEAST_MISFIT_SHARE = 0.15
"""A few readings can be fitted exactly, though jitter puts some on the wrong side of an edge."""
ACTIVE_SHARE = 0.4
"""A path is judged once it has been excited for this much of the window."""

CLEAR_PEDAL_PCT = 1.0
"""A smaller offset may drown in the throttle's play or in the steps of a coarse signal."""
CLEAR_TRIM_PCT = 2.0
USEFUL_FLOW_PCT = 1.5
"""The least that the largest allowed pedal offset must do."""
LOST_GAIN_SHARE = 0.25
FOLLOWING_SHARE = 0.6
TRIM_GAIN_RANGE = (0.4, 2.0)
FIXED_TOLERANCE = 0.1
"""Leaves room for an injector dead time that the mapping has a little wrong."""
FIX_CURE = "Check that the ECU applies the fixed injection time, and its scale in [mapping]."

LAMBDA_DELAY_S = 1.5
"""The longest dead time, 1 s, and the sensor's rise."""
MIXTURE_BLOCK_S = 0.3
MIXTURE_BLOCKS = 4
CLEAR_MIXTURE_SWING = 0.06
CLEAR_LAMBDA_SWING = 0.02
FROZEN_SHARE = 0.04


class Gain(NamedTuple):
    """The settled response of a signal, in % of its mean, to 1% of a command."""

    value: float
    margin: float
    """The truth is within this of the value."""

    @property
    def is_clear(self) -> bool:
        return self.margin < 0.5 * self.value


UNKNOWN = Gain(0.0, math.inf)


def fit_gains(commands: Sequence[Series], signal: Series) -> list[Gain]:
    """Regress on delayed copies of the commands, so that neither a lag nor its shape matters."""
    count, taps = signal.value.size, len(commands) * LAGS_S.size
    if count < taps + SPARE_READINGS or not (mean := signal.value.mean()) > 0:
        return [UNKNOWN] * len(commands)
    earlier_s = signal.time_s[:, None] - LAGS_S
    delayed = np.hstack(
        [
            sent.value[np.maximum(np.searchsorted(sent.time_s, earlier_s, side="right") - 1, 0)]
            for sent in commands
        ]
    )
    delayed -= delayed.mean(axis=0)
    response_pct = 100 * (signal.value / mean - 1)
    # The ridge keeps the inverse finite; what the data do not show gets a huge margin.
    inverse = np.linalg.inv(delayed.T @ delayed + 1e-9 * np.eye(taps))
    weights = inverse @ (delayed.T @ response_pct)
    misfit = np.sum((response_pct - delayed @ weights) ** 2) / (count - taps - 1)
    variance = max(misfit, LEAST_NOISE_PCT**2, LEAST_MISFIT_SHARE**2 * response_pct.var())
    owns = [slice(first, first + LAGS_S.size) for first in range(0, taps, LAGS_S.size)]
    return [
        Gain(float(weights[own].sum()), SIGMAS * math.sqrt(variance * abs(inverse[own, own].sum())))
        for own in owns
    ]


def _is_active(command: Series) -> bool:
    return bool(np.count_nonzero(command.value) >= ACTIVE_SHARE * command.value.size)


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
        pedal, trim = (
            sent.since(now_s - WINDOW_S - LAGS_S[-1]) for sent in (self._pedal_pct, self._trim_pct)
        )
        reason = self._pedal_ignored(pedal, trim, now_s) if pedal.value.any() else None
        for signal in (Signal.INJECTION_MS, Signal.INJECTION_2_MS):
            if injection := self._readings.get(signal):
                reason = reason or self._wrong_level(injection, now_s)
                if pedal.value.any() or trim.value.any():
                    reason = reason or self._wrong_fuel(pedal, trim, injection, now_s)
        return reason or self._lambda_frozen(now_s)

    def lambda_swings(self, now_s: float) -> bool:
        """A second witness to the pedal's effect. Quartiles, because misfires do not move them."""
        for signal in lambda_signals(self._settings):
            values = np.sort(self._readings[signal].since(now_s - WINDOW_S).value)
            quarter = values.size // 4
            if quarter and values[-quarter] - values[quarter] > CLEAR_LAMBDA_SWING:
                return True
        return False

    def _pedal_ignored(self, pedal: Series, trim: Series, now_s: float) -> str | None:
        flow = self._readings[Signal.AIR_FLOW_KG_H]
        (gain,) = fit_gains([pedal], flow.since(now_s - WINDOW_S))
        limit_pct = self._settings.limits.max_pedal_offset_pct
        least = LOST_GAIN_SHARE * self.pedal_gain.value if self.pedal_gain.is_clear else -math.inf
        is_large = pedal.value.std() >= 0.8 * min(CLEAR_PEDAL_PCT, limit_pct)
        if is_large or (not trim.value.any() and self.lambda_swings(now_s)):
            least = max(least, USEFUL_FLOW_PCT / limit_pct)
        if gain.value + gain.margin >= least:
            if gain.is_clear and gain.margin < self.pedal_gain.margin:
                self.pedal_gain = gain
            return None
        if not _is_active(pedal):
            return None
        if np.ptp(flow.since(now_s - WINDOW_S).value[-SPARE_READINGS * 2 :]) < 1e-9:
            return (
                f"The air flow is frozen at {flow.latest:.1f} kg/h while the pedal offset moves."
                " Check the air flow sensor, and that the ECU applies the offset."
            )
        return (
            "The air flow does not follow the pedal offset. Check that the ECU applies it;"
            " near full throttle, lower the load or raise limits.max_pedal_offset_pct."
        )

    def _wrong_level(self, injection: Trace, now_s: float) -> str | None:
        start_s = now_s - WINDOW_S
        if self._fixed_since_s > start_s:
            return None
        asked_ms, got_ms = self._fixed_ms.mean(start_s), injection.mean(start_s)
        if abs(got_ms - asked_ms) <= FIXED_TOLERANCE * asked_ms:
            return None
        return f"The injection time is {got_ms:.2f} ms, not the {asked_ms:.2f} ms set. {FIX_CURE}"

    def _wrong_fuel(
        self, pedal: Series, trim: Series, injection: Trace, now_s: float
    ) -> str | None:
        start_s = max(now_s - WINDOW_S, min(self._fixed_since_s, now_s))
        of_pedal, of_trim = fit_gains([pedal, trim], injection.since(start_s))
        least, most = TRIM_GAIN_RANGE
        applied = least - of_trim.margin <= of_trim.value <= most + of_trim.margin
        if not applied and _is_active(trim) and trim.value.std() >= CLEAR_TRIM_PCT:
            return (
                "The injection time does not follow the trim."
                " Check that the ECU applies it, and its scale in [mapping]."
            )
        follows = of_pedal.value - of_pedal.margin > FOLLOWING_SHARE * self.pedal_gain.value
        if follows and _is_active(pedal) and self.pedal_gain.is_clear:
            return f"The injection time follows the pedal though it was fixed. {FIX_CURE}"
        return None

    def _lambda_frozen(self, now_s: float) -> str | None:
        """A still reading proves nothing unless the mixture moved, long enough ago."""
        start_s = now_s - LAMBDA_DELAY_S - MIXTURE_BLOCKS * MIXTURE_BLOCK_S
        if self._fixed_since_s > start_s:
            return None
        air = self._readings[Signal.AIR_FLOW_KG_H].blocks(start_s, MIXTURE_BLOCK_S, MIXTURE_BLOCKS)
        fuel = self._readings[Signal.INJECTION_MS].blocks(start_s, MIXTURE_BLOCK_S, MIXTURE_BLOCKS)
        if not len(air) == len(fuel) == MIXTURE_BLOCKS or min(*air, *fuel) <= 0:
            return None
        swing = np.ptp(np.log(np.divide(air, fuel)))
        if swing < CLEAR_MIXTURE_SWING:
            return None
        for bank, signal in enumerate(lambda_signals(self._settings), 1):
            trace = self._readings[signal]
            seen = trace.blocks(start_s, MIXTURE_BLOCK_S / 2, count=100)
            if len(seen) > 2 * MIXTURE_BLOCKS and max(seen) - min(seen) < FROZEN_SHARE * swing:
                return (
                    f"The lambda sensor of bank {bank} is frozen at {trace.latest:.3f} though the"
                    f" mixture moved by {swing:.0%}. Check the sensor and its meter."
                )
        return None
