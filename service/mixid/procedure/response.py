"""The abort rules on the engine's response: the ECU applies each command, and sensors show it."""

import math

import numpy as np

from mixid.procedure.conditions import LAMBDA_DELAY_S, lambda_signals
from mixid.procedure.gains import LAGS_S, UNKNOWN, fit_gains
from mixid.procedure.history import History, SignalHistory
from mixid.sampling import frozen
from mixid.settings.root import Settings
from mixid.signals import Command, Floats, Series, Signal

WINDOW_S = 2.0
ACTIVE_SHARE = 0.4
"""A path is judged once it has been excited for this much of the window."""

SIDE_SHARE = 0.1
"""The pedal is judged once it has been on each of its sides for this much of the window.

A throttle on its stop does not answer one side, and a long bit may fill the window with that.
"""

CLEAR_PEDAL_PCT = 1.0
"""A smaller offset may be lost in the throttle's play or in the steps of a coarse signal.

Before the trim swings, the offset is still finding its way out of any deadband, and only the
largest allowed one counts as clear.
"""
CLEAR_TRIM_PCT = 2.0
USEFUL_FLOW_PCT = 1.5
"""The largest allowed pedal offset must move the air flow by at least this."""
FAINT_FLOW_PCT = 0.6
"""A smaller swing than this is not told from none."""
LOST_GAIN_SHARE = 0.25
"""The pedal has lost its effect when its gain falls below this share of the one measured before."""
STILL_READINGS = 8
"""An air flow that misses the pedal is called frozen if this many last readings are equal."""
FOLLOWING_SHARE = 0.6
"""The fuel is not fixed if it follows the pedal with this share of the air flow's gain."""
TRIM_GAIN_RANGE = (0.4, 2.0)
TRIM_MEAN_S = 0.035
"""The trim is averaged over this, since its bits may be too short for any of LAGS_S to match."""
FIXED_TOLERANCE = 0.1
"""Of the fixed injection time. It allows for a small error in the injector's dead time."""
FIX_CURE = "Check that the ECU applies the fixed injection time, and its scale in [mapping]."
ONLY_IF_FIXED = ' If it trims only a fixed injection time, set procedure.fuel = "fixed".'

MIXTURE_BLOCK_S = 0.3
MIXTURE_BLOCKS = 4
CLEAR_MIXTURE_SWING = 0.06
"""A working lambda sensor cannot miss a change of air over fuel by this share."""
ONE_SIDED_MIXTURE_SWING = 0.03
"""The same on a link with no time-out, where the trim may have only half of its range."""
CLEAR_LAMBDA_SWING = 0.02
CLEAR_FUEL_SWING = 0.03
BEYOND_REST = 1.5
"""A swing of either must also be this many times that at rest, which is large at idle."""
REST_S = 1.0
FUEL_BLOCK_S = 0.1
FUEL_BLOCKS = 8
"""Few enough to leave out the step with which the excitation centres the fuel."""


def _is_active(command: Series) -> bool:
    return bool(np.count_nonzero(command.value) >= ACTIVE_SHARE * command.value.size)


def _trim_is_active(trim: Series) -> bool:
    """A steady trim, which only centres the mixture, is no excitation."""
    swinging = abs(trim.value - trim.value.mean()) >= CLEAR_TRIM_PCT
    return _is_active(Series(trim.time_s, swinging * trim.value))


def _averaged(command: Series, span_s: float) -> Series:
    """Each value as the mean of those that were sent in the last `span_s`."""
    first = np.searchsorted(command.time_s, command.time_s - span_s)
    sums = np.append(0.0, np.cumsum(command.value))
    counts = np.arange(1, sums.size) - first
    return Series(command.time_s, (sums[1:] - sums[first]) / counts)


def pedal_failure(history: History, flow: Series, limit_pct: float, swing_pct: float) -> str:
    """The reason to give when the largest pedal offset swings the air only so far."""
    name = history.air_name
    if flow.value.size and frozen.stands_still(flow.value[-STILL_READINGS:]):
        return (
            f"The {name} is frozen at {history.air_reading(flow.value[-1], decimals=1)} while the"
            f" pedal offset moves. Check the {name} sensor, and that the ECU applies the offset."
        )
    if swing_pct >= FAINT_FLOW_PCT:
        return (
            f"The largest pedal offset, ±{limit_pct:g}%, moves the {name} by only"
            f" ±{swing_pct:.1f}%: the throttle is nearly wide open, or the pedal has a deadband."
            " Lower the load, or raise limits.max_pedal_offset_pct."
        )
    return (
        f"The {name} does not follow the pedal offset. Check that the ECU applies it;"
        " near full throttle or with a deadband, lower the load or raise"
        " limits.max_pedal_offset_pct. With a cable throttle, set mapping.command.pedal_offset ="
        " false, and step it yourself."
    )


class ResponseCheck:
    """Compares what was commanded with what was measured, over the last seconds of a run."""

    def __init__(self, settings: Settings, history: History) -> None:
        self._settings = settings
        self._history = history
        self._pedal_pct = SignalHistory()
        self._lagged_pct = SignalHistory()
        """The pedal offset behind a typical manifold, if the air signal is behind the real one."""
        self._trim_pct = SignalHistory()
        self._fixed_ms = SignalHistory()
        self._fixed_since_s = self._recorded_s = math.inf
        self._centre_ms = SignalHistory()
        self._pauses = SignalHistory()
        """Has a point for each command that left the fuel to the ECU after it had been fixed."""
        self._is_compensated = False
        self._noisy_lambdas: list[Signal] | None = None
        """The sensors that were noisy before the first command."""
        self._clear_lambda, self._clear_fuel = CLEAR_LAMBDA_SWING, CLEAR_FUEL_SWING
        self.pedal_gain = UNKNOWN
        """Air flow per pedal offset: the measurement of this run with the smallest margin."""

    def record(self, command: Command, now_s: float) -> None:
        """Call with every command that is sent."""
        if self._noisy_lambdas is None:
            self._noisy_lambdas = [
                signal
                for signal in lambda_signals(self._settings)
                if frozen.is_noisy_at_rest(self._history[signal].since(now_s - WINDOW_S).value)
            ]
        self._is_compensated = command.compensate
        sent = self._history.link_sent
        for past, commanded_pct, sent_pct in (
            (self._pedal_pct, command.pedal_offset_pct, sent.pedal_pct),
            (self._trim_pct, command.injection_trim_pct, sent.trim_pct),
        ):
            if sent_pct is None:
                past.add([commanded_pct], now_s)
            else:  # the link began on it after the last cycle
                past.add([sent_pct], min(self._recorded_s, now_s))
        if lag_s := self._history.air_lag_s:
            kept = math.exp(min(self._recorded_s - now_s, 0.0) / lag_s)
            pedal_pct, last_pct = self._pedal_pct.latest, np.nan_to_num(self._lagged_pct.latest)
            self._lagged_pct.add([pedal_pct + kept * (last_pct - pedal_pct)], now_s)
        self._recorded_s = now_s
        if command.fixed_injection_ms is None:
            if math.isfinite(self._fixed_since_s):
                self._pauses.add([1.0], now_s)
        else:
            self._centre_ms.add([command.fixed_injection_ms], now_s)
            self._fixed_since_s = min(self._fixed_since_s, now_s)
            total_ms = command.fixed_injection_ms * (1 + command.injection_trim_pct / 100)
            self._fixed_ms.add([total_ms], now_s)

    def begin_excitation(self, now_s: float) -> None:
        """Note how much lambda and the fuel move by themselves."""
        self._clear_lambda = max(
            self._clear_lambda, BEYOND_REST * self._lambda_swing(now_s - REST_S)
        )
        self._clear_fuel = max(self._clear_fuel, BEYOND_REST * (self._fuel_ratio(now_s) - 1))

    def forget_pedal_gain(self) -> None:
        """Measure the gain anew, as when the offsets move to another part of the throttle."""
        self.pedal_gain = UNKNOWN

    def check(self, now_s: float) -> str | None:
        """The reason to abort, if any. It also updates `pedal_gain`."""
        start_s = now_s - WINDOW_S - self._lags_s[-1]
        pedal, trim = self._pedal_pct.since(start_s), self._trim_pct.since(start_s)
        reason = self._pedal_ignored(pedal, trim, now_s) if pedal.value.any() else None
        for signal in (Signal.INJECTION_MS, Signal.INJECTION_2_MS):
            if injection := self._history.get(signal):
                reason = reason or self._fixed_time_ignored(injection, now_s)
                if pedal.value.any() or trim.value.any():
                    reason = reason or self._wrong_fuel_gains(pedal, trim, injection, now_s)
        return reason or self._lambda_frozen(now_s) or self._lambda_stopped(pedal, now_s)

    def engine_answers(self, now_s: float) -> bool:
        """Whether lambda or the fuel moves, which shows the pedal's effect with no air flow signal.

        An ECU may still follow the air when the signal on the bus has failed. Lambda then rests.
        """
        return (
            self._fuel_ratio(now_s) > 1 + self._clear_fuel
            or self._lambda_swing(now_s - WINDOW_S) > self._clear_lambda
        )

    @property
    def _lags_s(self) -> Floats:
        return np.linspace(LAGS_S[0], LAGS_S[-1] + self._history.link_step_s, LAGS_S.size)

    def _felt(self, pedal: Series) -> Series:
        """The pedal offset as a regressor. A manifold's lag outlasts the regression's delays."""
        return self._lagged_pct.since(-math.inf) if self._history.is_by_pressure else pedal

    def _fuel_ratio(self, now_s: float) -> float:
        """The longest injection time of the last blocks over the shortest."""
        fuel_ms = self._history[Signal.INJECTION_MS].block_means(
            now_s - FUEL_BLOCKS * FUEL_BLOCK_S, FUEL_BLOCK_S, FUEL_BLOCKS
        )
        return max(fuel_ms) / max(min(fuel_ms), frozen.ROUNDING) if fuel_ms else 0.0

    def _lambda_swing(self, since_s: float) -> float:
        """The widest gap between a bank's quartiles, which misfires do not move."""
        gaps = [0.0]
        for signal in lambda_signals(self._settings):
            values = np.sort(self._history[signal].since(since_s).value)
            if quarter := values.size // 4:
                gaps.append(float(values[-quarter] - values[quarter]))
        return max(gaps)

    def _pedal_ignored(self, pedal: Series, trim: Series, now_s: float) -> str | None:
        recent, felt = self._history.air.since(now_s - WINDOW_S), self._felt(pedal)
        (gain,) = fit_gains([felt], recent, self._lags_s)
        limit_pct = self._settings.limits.max_pedal_offset_pct
        least = LOST_GAIN_SHARE * self.pedal_gain.value if self.pedal_gain.is_clear else -math.inf
        trim_swings = np.ptp(trim.value) >= CLEAR_TRIM_PCT
        clear_pct = min(CLEAR_PEDAL_PCT, limit_pct) if trim_swings else limit_pct
        is_large = pedal.value.std() >= 0.8 * clear_pct
        if is_large or (not trim_swings and self.engine_answers(now_s)):
            least = max(least, USEFUL_FLOW_PCT / limit_pct)
        if gain.value + gain.margin >= least:
            if gain.is_clear and gain.margin < self.pedal_gain.margin:
                self.pedal_gain = gain
            return None
        was_seen_to_move = self.pedal_gain.is_clear or not frozen.stands_still(recent.value)
        if not _is_active(pedal) or (was_seen_to_move and self._lacks_a_side(pedal, now_s)):
            return None
        if self._history.link_step_s:  # each command is late by its own amount
            (wary,) = fit_gains([felt], recent, self._lags_s, True)
            if wary.value + wary.margin >= least:
                return None
        # What is left of a lost gain comes from the window's older part, and is no small swing.
        is_lost = self.pedal_gain.is_clear and gain.value < self.pedal_gain.value / 2
        swing_pct = gain.value * limit_pct if is_large and not is_lost else 0.0
        return pedal_failure(self._history, recent, limit_pct, swing_pct)

    def _lacks_a_side(self, pedal: Series, now_s: float) -> bool:
        """Of the sides that the last seconds had, one has hardly shown in the window."""
        shown = np.sign(pedal.value[pedal.time_s <= now_s - self._lags_s[-1]])
        sides = set(np.sign(self._pedal_pct.since(-math.inf).value)) - {0}
        least = SIDE_SHARE * pedal.value.size
        return any(np.count_nonzero(shown == side) < least for side in sides)

    def _fixed_time_ignored(self, injection: SignalHistory, now_s: float) -> str | None:
        start_s = now_s - WINDOW_S
        if self._fixed_since_s > start_s:
            return None
        asked_ms, got_ms = self._fixed_ms.mean(start_s), injection.mean(start_s)
        if abs(got_ms - asked_ms) <= FIXED_TOLERANCE * asked_ms:
            return None
        return f"The injection time is {got_ms:.2f} ms, not the {asked_ms:.2f} ms set. {FIX_CURE}"

    def _wrong_fuel_gains(
        self, pedal: Series, trim: Series, injection: SignalHistory, now_s: float
    ) -> str | None:
        if self._is_compensated:  # a proof checks the trim by itself
            return None
        is_fixed = math.isfinite(self._fixed_since_s)
        recent = (
            self._while_fixed(injection, now_s) if is_fixed else injection.since(now_s - WINDOW_S)
        )
        if not self._settings.moves_pedal:  # no command explains how the fuel follows the air
            air = np.interp(recent.time_s, *self._history.air.since(-math.inf))
            recent = Series(recent.time_s, recent.value / np.maximum(air, frozen.ROUNDING))
        (least, most), felt = TRIM_GAIN_RANGE, self._felt(pedal)
        # Averaging suits short bits, and distorts a quick chirp.
        shapes = (_averaged(trim, TRIM_MEAN_S), trim)
        gains = (fit_gains([felt, each], recent, self._lags_s, True)[1] for each in shapes)
        applied = any(least - it.margin <= it.value <= most + it.margin for it in gains)
        if not applied and _trim_is_active(trim):
            return (
                "The injection time does not follow the trim."
                " Check that the ECU applies it, and its scale in [mapping]."
            ) + ("" if is_fixed else ONLY_IF_FIXED)
        if not (is_fixed and _is_active(pedal) and self.pedal_gain.is_clear):
            return None
        of_pedal, _ = fit_gains([felt, trim], recent, self._lags_s)
        if of_pedal.value - of_pedal.margin > FOLLOWING_SHARE * self.pedal_gain.value:
            return f"The injection time follows the pedal though it was fixed. {FIX_CURE}"
        return None

    def _while_fixed(self, injection: SignalHistory, now_s: float) -> Series:
        """The window's injection times over the fixed one, less those of a pause."""
        time_s, ms = injection.since(max(now_s - WINDOW_S, self._fixed_since_s))
        paused_s = self._pauses.since(-math.inf).time_s
        is_fixed = time_s < paused_s.min(initial=math.inf)
        is_fixed |= time_s > paused_s.max(initial=-math.inf) + self._lags_s[-1]
        shares = ms / np.interp(time_s, *self._centre_ms.since(-math.inf))
        return Series(time_s[is_fixed], shares[is_fixed])

    def _lambda_frozen(self, now_s: float) -> str | None:
        """Lambda is flat though the mixture moved, so long ago that it must have arrived."""
        start_s = now_s - LAMBDA_DELAY_S - MIXTURE_BLOCKS * MIXTURE_BLOCK_S
        swing = max(self._fixed_mixture_swing(start_s), self._trim_swing(start_s))
        is_two_sided = self._settings.link_has_timeout
        if swing < (CLEAR_MIXTURE_SWING if is_two_sided else ONE_SIDED_MIXTURE_SWING):
            return None
        for bank, signal in enumerate(lambda_signals(self._settings), 1):
            sensor = self._history[signal]
            seen = sensor.block_means(start_s, MIXTURE_BLOCK_S / 2, count=100)
            if len(seen) > 2 * MIXTURE_BLOCKS and frozen.misses_swing(seen, swing):
                return (
                    f"The lambda sensor of bank {bank} is frozen at {sensor.latest:.3f} though the"
                    f" mixture moved by {swing:.0%}. Check the sensor and its meter."
                )
        return None

    def _fixed_mixture_swing(self, start_s: float) -> float:
        """The range of air over fuel in the blocks from `start_s` on, if the fuel was fixed."""
        if self._fixed_since_s > start_s:
            return 0.0
        air, fuel = (
            past.block_means(start_s, MIXTURE_BLOCK_S, MIXTURE_BLOCKS)
            for past in (self._history.air, self._history[Signal.INJECTION_MS])
        )
        if not len(air) == len(fuel) == MIXTURE_BLOCKS or min(*air, *fuel) <= 0:
            return 0.0
        return float(np.ptp(np.log(np.divide(air, fuel))))

    def _trim_swing(self, start_s: float) -> float:
        """The trim's swing in the same time. It counts however short its bits are."""
        time_s, trim_pct = self._trim_pct.since(start_s)
        early_pct = trim_pct[time_s <= start_s + MIXTURE_BLOCKS * MIXTURE_BLOCK_S]
        return 2 * float(early_pct.std()) / 100 if early_pct.size else 0.0

    def _lambda_stopped(self, pedal: Series, now_s: float) -> str | None:
        """A sensor that was noisy at rest stands still while the pedal moves.

        With the fuel following the air, the pedal alone need not move the mixture by much.
        """
        for bank, signal in enumerate(lambda_signals(self._settings), 1):
            sensor = self._history[signal]
            was_noisy = signal in (self._noisy_lambdas or ())
            if (
                was_noisy
                and pedal.value.any()
                and frozen.stands_still(sensor.since(now_s - WINDOW_S).value)
            ):
                return (
                    f"The lambda sensor of bank {bank} is frozen at {sensor.latest:.3f} while the"
                    " pedal offset moves. Check the sensor and its meter."
                )
        return None
