"""Recovers a run's readings as they were measured, where an export or a gateway has resampled them.

Copies of a reading would count as fresh evidence, and an interpolated injection time steps before
the injection does. So the original readings are recovered, the error bars allow for what that
leaves open of their timing, and a run whose injection time cannot be recovered is rejected.
"""

import numpy as np

from mixid.sampling.crank import MIN_SPEED_RPM, Pace, pacing_of
from mixid.sampling.firing_order import POLLED_AGE_PERIODS, polled_age_std_s
from mixid.sampling.recovery.rasters import Raster
from mixid.sampling.recovery.resampling import MIN_RATIO, MIN_READINGS, Filling, Original, Resampled
from mixid.sampling.resolution import INJECTIONS
from mixid.sampling.series import EMPTY, Signals, period_s, valid, without_repeats
from mixid.sampling.steps import MIN_STEP
from mixid.signals import LAMBDA_OF_BANK, SENSED, Series, Signal

_EXCERPT_S, _EXCERPT_READINGS = 4.0, 1000
_SPARSE_LAMBDA_S, _SPARSE_LAMBDA_STD_S = 0.007, 0.0018
"""Where lambda's readings are further apart than the first, and keep step with the firings, two
dead times a few milliseconds apart can fit them equally."""
_SMEAR_PERIODS = 0.1
"""The std of the timing of a signal that was interpolated onto a grid too coarse to undo that."""
_SAME_PERIOD = 0.01
_TASK_PERIODS_S = np.array((0.005, 0.01, 0.02, 0.025, 0.05, 0.1))
"""The usual periods of an ECU's time-synchronous tasks."""
_MAX_POLLED_SHARE = 0.05
_STAMP_JITTER_S = 0.00045
"""An age that is less in doubt is as well known as any frame's on a busy bus."""
_MIN_READINGS_PER_SEGMENT = 1.4
_MAX_GRID_S = 0.049
"""A slower grid hides the steps whether it was interpolated or not, and the verdict says so."""
_MIN_RAMPS = 5
_RAMP_SEGMENTS = (0.3, 1.5)
"""A step that was interpolated from one mark to the next takes about so many segments."""

INTERPOLATED_INJECTION = (
    "The injection time ramps as if it was interpolated or filtered, which hides when it stepped."
    " If a tool exported it, give the original file, or export with no resampling. Otherwise map"
    " the time that the ECU computes for each injection."
)


class Recovery:
    """The signals of one run, as far as they have been recovered."""

    def __init__(self, signals: Signals, cylinders: int) -> None:
        self._given = signals
        self._speed = valid(signals.get(Signal.SPEED_RPM, EMPTY))
        speed_rpm = float(np.median(self._speed.value)) if len(self._speed.value) > 1 else 0.0
        self._is_running = speed_rpm >= MIN_SPEED_RPM
        self._segment_s = 120 / (cylinders * max(speed_rpm, MIN_SPEED_RPM))
        self._found: dict[Signal, Original] = {}
        self.signals = dict(signals)
        self.age_stds_s: dict[Signal, float] = {}
        self.unfit: str | None = None

    def recover(self) -> None:
        if not _counts_injections(self._given):
            self.signals.pop(Signal.INJECTION_COUNTER, None)
        if not self._is_running:
            return
        for name in filter(self._given.__contains__, SENSED):
            if found := self._original(name):
                self._take(name, found)
            else:
                self.signals[name] = without_repeats(self._given[name])
        counter_is_polled = _is_polled(self._given.get(Signal.SEGMENT_COUNTER, EMPTY), self._speed)
        if counter_is_polled:
            for name in (Signal.SEGMENT_COUNTER, Signal.BANK, Signal.INJECTION_COUNTER):
                self.signals.pop(name, None)
        if Signal.INJECTION_COUNTER not in self.signals:
            self._recover_injections(counter_is_polled)

    def notes(self) -> list[str]:
        causes = [
            f"{name} was {found.filling} between readings {1000 * found.raster.period_s:.3g} ms"
            " apart, and only those were used"
            for name, found in self._found.items()
        ]
        if Signal.SEGMENT_COUNTER in self._given.keys() - self.signals.keys():
            causes.append("segment_counter is not stamped at the marks, and was not used")
        notes = [f"Signals were resampled: {'; '.join(causes)}."] if causes else []
        if Signal.INJECTION_COUNTER in self._given and not _counts_injections(self._given):
            notes.append("injection_counter is out of step with injection_time, and was not used.")
        return notes

    def _resampled(self, series: Series, is_sensed: bool = False) -> Resampled | None:
        time_s = valid(series).time_s
        enough = len(time_s) >= MIN_READINGS and time_s[-1] > time_s[0]
        return Resampled(series, self._speed, is_sensed) if enough else None

    def _original(self, name: Signal) -> Original | None:
        """Of a measured signal. A sound one is let off after a few seconds of it, to save time."""
        whole = valid(self._given[name])
        found = None
        for series in (_excerpt(whole), whole):
            signal = self._resampled(series, name in SENSED)
            if signal is None or not (found := signal.original()):
                return None
        return found

    def _take(self, name: Signal, found: Original) -> None:
        self._found[name] = found
        time_s, value = found.readings
        if name in SENSED:  # a gateway that repeats a reading has mostly sent it on at once
            time_s = time_s + found.window_s / 2
        self.signals[name] = _with_gaps(Series(time_s, value), self._given[name])
        self._doubt(name, POLLED_AGE_PERIODS * found.window_s)
        if name in LAMBDA_OF_BANK.values() and found.raster.period_s > _SPARSE_LAMBDA_S:
            self._doubt(name, _SPARSE_LAMBDA_STD_S)

    def _doubt(self, name: Signal, age_std_s: float) -> None:
        if age_std_s > self.age_stds_s.get(name, _STAMP_JITTER_S):
            self.age_stds_s[name] = age_std_s

    def _recover_injections(self, counter_is_polled: bool) -> None:
        """They step too seldom to show their raster well, but mostly share that of the speed."""
        injections = {
            name: signal
            for name in INJECTIONS
            if (signal := self._resampled(self._given.get(name, EMPTY)))
            and pacing_of(self._given[name].time_s, self._speed).pace is not Pace.CRANK
        }
        if Signal.INJECTION_MS not in injections:
            return
        is_export = bool(self._found) or counter_is_polled
        of_speed = self._original(Signal.SPEED_RPM)
        known = [of_speed.raster] if of_speed else []
        for name, signal in injections.items():
            if found := self._interpolated_injection(name, signal, known):
                self._take(name, found)
                known.insert(0, found.raster)  # both banks get the same instants, if they can
        if found := self._found.get(Signal.INJECTION_MS):
            self._put_on_marks(found)
        elif is_export and (marks := self._held_marks(of_speed, list(injections.values()))):
            for name, signal in injections.items():
                self._take(name, marks._replace(readings=signal.held_values(marks.raster)))
            self._put_on_marks(marks)
        else:
            for name, signal in injections.items():
                self._recover_held_injection(name, signal, known, is_export)

    def _interpolated_injection(
        self, name: Signal, signal: Resampled, known: list[Raster]
    ) -> Original | None:
        """Sets `unfit` if it was interpolated, and its readings cannot be found."""
        ramp_s, is_held = _ramps(valid(self._given[name]))
        low_s, high_s = np.multiply(_RAMP_SEGMENTS, self._segment_s)
        if ramp_s is not None and ramp_s < min(low_s, signal.grid_s / 3):
            return None
        found = next(filter(None, map(signal.interpolated_in, known)), None)
        if is_held or signal.grid_s > _MAX_GRID_S:
            return found
        # Ramps that are no longer than a step of the grid would fit many rasters.
        if not found and (ramp_s is None or ramp_s > MIN_RATIO * signal.grid_s):
            found = signal.interpolated()
        # A sound signal on a slow bus shows a true ramp in the same way, but a longer one.
        is_true_ramp = signal.grid_s > low_s and (ramp_s or 0) > max(
            high_s, MIN_RATIO * signal.grid_s
        )
        if not found and ramp_s and ramp_s > low_s and not is_true_ramp:
            self.unfit = INTERPOLATED_INJECTION
        return found

    def _held_marks(self, of_speed: Original | None, held: list[Resampled]) -> Original | None:
        """The segments' raster from a held counter or speed, if the injections change in it."""
        counter = self._resampled(self._given.get(Signal.SEGMENT_COUNTER, EMPTY))
        for marks in filter(None, (counter.held() if counter else None, of_speed)):
            is_by_crank = pacing_of(marks.raster.time_s, self._speed).pace is Pace.CRANK
            fits = all(signal.held_in(marks.raster) for signal in held)
            if marks.filling is Filling.HELD and is_by_crank and fits:
                return marks
        return None

    def _put_on_marks(self, marks: Original) -> None:
        """Moves the bank to the injection time's instants, and doubts what stays on the grid."""
        given, time_s = self._given, self.signals[Signal.INJECTION_MS].time_s
        bank = self._resampled(given.get(Signal.BANK, EMPTY))
        if bank and Signal.SEGMENT_COUNTER not in self.signals:
            self.signals.pop(Signal.BANK, None)
            if bank.levels <= 2 and len((held := bank.held_values(marks.raster)).value):
                self.signals[Signal.BANK] = Series(time_s, np.interp(time_s, *held).round())
        self.age_stds_s.pop(Signal.INJECTION_MS, None)
        self.age_stds_s.pop(Signal.INJECTION_2_MS, None)
        self._doubt(Signal.SEGMENT_COUNTER, marks.window_s / 12**0.5)
        grid = given[Signal.INJECTION_MS]
        for name in SENSED:
            if name not in self._found and np.array_equal(given.get(name, EMPTY)[0], grid.time_s):
                if marks.filling is Filling.HELD:
                    self._doubt(name, polled_age_std_s(period_s(grid)))
                else:
                    self._doubt(name, _SMEAR_PERIODS * period_s(grid))

    def _recover_held_injection(
        self, name: Signal, signal: Resampled, known: list[Raster], is_export: bool
    ) -> None:
        """One that is held from each mark to the next is as the engine got it, and stays."""
        found = next(filter(None, map(signal.held_in, known)), None)
        shows_marks = self._segment_s > _MIN_READINGS_PER_SEGMENT * signal.grid_s
        if not found and shows_marks and not signal.is_held_by_crank(self._segment_s):
            found = signal.held()
        if not found:
            return
        raster_s = found.raster.period_s
        if abs(raster_s / self._segment_s - 1) > _SAME_PERIOD:
            self._take(name, found)
        elif is_export and np.isclose(raster_s, _TASK_PERIODS_S, _SAME_PERIOD).any():
            # This may as well be a task of the ECU that happens to keep step with the crank.
            self._doubt(name, raster_s / 2)


def _excerpt(series: Series) -> Series:
    time_s, value = series
    if len(time_s) < 2 * _EXCERPT_READINGS:
        return series
    count = max(_EXCERPT_READINGS, int(np.searchsorted(time_s, time_s[0] + _EXCERPT_S)))
    part = slice(len(time_s) // 4, len(time_s) // 4 + count)
    return Series(time_s[part], value[part])


def _with_gaps(readings: Series, given: Series) -> Series:
    """With the invalid readings of the given series, in proportion, so that they still count."""
    if np.isfinite(given.value).all() or not len(readings.value):
        return readings
    every = max(1, round(np.isfinite(given.value).sum() / len(readings.value)))
    invalid_s = given.time_s[np.isnan(given.value)][::every]
    at = np.searchsorted(readings.time_s, invalid_s)
    return Series(np.insert(readings.time_s, at, invalid_s), np.insert(readings.value, at, np.nan))


def _counts_injections(signals: Signals) -> bool:
    """Whether each injection time comes with a count, and changes only when that does."""
    counter = signals.get(Signal.INJECTION_COUNTER)
    injection = signals.get(Signal.INJECTION_MS, EMPTY)
    if counter is None or not np.array_equal(counter.time_s, injection.time_s):
        return False
    changes, steps = abs(np.diff(injection.value)) > 0, np.diff(counter.value)
    uncounted = changes & ((steps == 0) | (steps % 1 > 0))
    return bool(uncounted.sum() <= _MAX_POLLED_SHARE * changes.sum())


def _is_polled(counter: Series, speed: Series) -> bool:
    """Whether a segment counter's timestamps are those of a clock, and so no marks."""
    time_s, count = valid(counter)
    steps, steps_s = np.diff(count), np.diff(time_s)
    forward = steps > 0
    if len(steps) < MIN_READINGS or not forward.any():
        return False
    usual_s = float(np.median(steps_s[forward]))
    repeats = (steps == 0) & (steps_s > 0.1 * usual_s)  # a frame that is logged twice is none
    # Lost frames make the count skip too, but then the time does as well.
    skips = (steps > 1) & (steps_s < 1.25 * usual_s)
    if np.mean(repeats | skips | (steps % 1 != 0)) > _MAX_POLLED_SHARE:
        return True
    pace, per_cycle = pacing_of(time_s, speed)
    return pace is Pace.CLOCK and per_cycle > 0


def _ramps(injection: Series) -> tuple[float | None, bool]:
    """The mean time that a step between two levels takes, and whether the value is held within it.

    The time is None if there are too few such steps.
    """
    time_s, value = injection
    steps = np.diff(value)
    size = MIN_STEP * abs(float(np.median(value)))
    noise = 3 * float(np.median(abs(steps)))
    if noise > size / 5:
        return None, False
    direction = np.where(abs(steps) > max(noise, size / 100), np.sign(steps), 0)
    edges = np.flatnonzero(np.diff(direction, prepend=0, append=0))
    first, last = edges[:-1], edges[1:]
    large = abs(value[last] - value[first]) > size
    # A value that is held from mark to mark pauses within a true ramp. An interpolated one cannot.
    around = np.pad(direction, 2)
    pauses = (around[first] == around[first + 2]) | (around[last + 3] == around[first + 2])
    is_held = bool(np.sum(large & pauses) > np.sum(large & ~pauses))
    took_s = (time_s[last - 1] - time_s[first])[large & ~pauses]
    return float(took_s.mean()) if len(took_s) >= _MIN_RAMPS else None, is_held
