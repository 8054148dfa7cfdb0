"""Restores the instants of readings that were stamped by a coarse clock, or in batches.

Readings come at an even pace, by a clock or by the crank, so a smooth line through their
timestamps is nearer the truth than these are.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from mixid.sampling.crank import cycles_at
from mixid.sampling.resolution import tick_s
from mixid.sampling.series import EMPTY, Signals, by_frame, valid
from mixid.signals import LAMBDA_OF_BANK, SENSED, Floats, Series, Signal, air_signal

FINE_TICK_S = 0.0015
"""Up to this, a tick does no more harm than the wait for a busy bus."""
MAX_LIVE_TICK_S = 0.006
"""Beyond this, the running estimates are wrong: they take the timestamps as they come."""
MAX_TICK_S = 0.02
"""Of signals with timestamps of their own. Those of one table move together, whatever the tick."""

PER_SEGMENT = (Signal.INJECTION_MS, Signal.INJECTION_2_MS, Signal.SEGMENT_COUNTER)
_TIMED = {*LAMBDA_OF_BANK.values(), *PER_SEGMENT}
_MAX_STRAY_SHARE = 0.03
_CRANK_SIGMAS = 3.0
_SMOOTHING_S = 0.6
_JITTER_S = 0.0003
_CURE = " Have each reading stamped when it is taken, and saved to 1 ms or finer."


class Evened(NamedTuple):
    """Signals with their restored instants."""

    signals: Signals
    tick_s: float = 0.0
    age_stds_s: Mapping[Signal, float] = {}
    """What stays open of the signals' timing against one another."""
    is_restored: bool = True

    @property
    def spoils_runs(self) -> bool:
        return not self.is_restored or (bool(self.age_stds_s) and self.tick_s > MAX_LIVE_TICK_S)

    @property
    def sentence(self) -> str:
        """A note, or the reason if the instants could not be restored. Empty with no tick."""
        if not self.tick_s:
            return ""
        outcome = "were evened out" if self.is_restored else "hide when each reading was taken"
        cure = "" if self.is_restored and not self.age_stds_s else _CURE
        size = f"{round(1000 * self.tick_s, 1):g} ms"
        return f"The timestamps come in ticks or batches of {size}, and {outcome}.{cure}"


def evened(signals: Signals, ignored: Collection[Signal] = ()) -> Evened:
    """Copies must have been left out. The timestamps of the `ignored` signals prove nothing."""
    timed = {air_signal(signals), *_TIMED}.intersection(signals).difference(ignored)
    tick = max((tick_s(signals[name]) for name in timed), default=0.0)
    if tick <= FINE_TICK_S:
        return Evened(signals)
    groups = [names for names in by_frame(signals) if np.diff(signals[names[0]].time_s).any()]
    speed = valid(signals.get(Signal.SPEED_RPM, EMPTY))
    is_one_table = sum(not timed.isdisjoint(names) for names in groups) == 1
    if tick > MAX_TICK_S and not is_one_table:
        return Evened(signals, tick, is_restored=False)
    restored = dict(signals)
    ages_s: dict[Signal, float] = {}
    for names in groups:
        stamp_s = signals[names[0]].time_s
        shift_s = -_off_pace_s(stamp_s, set(names), tick, speed)
        # A lost row of a table moves all its signals alike.
        limit_s = 0.6 * tick + (np.diff(stamp_s).mean() if is_one_table else 3 * _JITTER_S)
        if np.mean(abs(shift_s) > limit_s) > _MAX_STRAY_SHARE:
            if tick > 2 * FINE_TICK_S and not timed.isdisjoint(names):
                return Evened(signals, tick, is_restored=False)
            shift_s[:] = 0.0
        shift_s = shift_s.clip(-limit_s, limit_s)
        time_s = np.maximum.accumulate(stamp_s + shift_s).round(6)
        restored |= {name: Series(time_s, signals[name].value) for name in names}
        if not is_one_table:
            # Readings that keep step with the ticks show less of the error than there is.
            ages_s |= dict.fromkeys(names, abs(tick**2 / 12 - float(shift_s.var())) ** 0.5)
    return Evened(restored, tick, ages_s)


def _off_pace_s(stamp_s: Floats, names: set[Signal], tick: float, speed: Series) -> Floats:
    """How far each timestamp lies from an even pace, in time or in crank angle."""
    off_line_s, off_curve_s = _residuals_s(stamp_s, tick)
    if not names.isdisjoint(PER_SEGMENT) and len(speed.value) > 1:
        cycles = cycles_at(speed, stamp_s)
        of_crank = _residuals_s(cycles * np.ptp(stamp_s) / np.ptp(cycles), tick)
        gain = off_curve_s.var() - of_crank[1].var()
        by_chance = 2 * off_curve_s.std() * (off_curve_s - of_crank[1]).std() / len(stamp_s) ** 0.5
        has_marks = Signal.SEGMENT_COUNTER in names and names.isdisjoint(SENSED)
        if gain < _CRANK_SIGMAS * by_chance and not has_marks:
            return off_line_s  # the wander of a curve would pass for the crank's
        off_line_s, off_curve_s = of_crank
    # A straight line also holds through a slow beat between the readings and the ticks.
    is_straight = off_line_s.std() < 1.03 * np.hypot(tick / 12**0.5, _JITTER_S)
    return off_line_s if is_straight else off_curve_s


def _residuals_s(axis_s: Floats, tick: float) -> tuple[Floats, Floats]:
    """From a straight line over the count of readings, and from a smooth curve."""
    count = np.arange(len(axis_s))
    off_line_s = axis_s - np.polyval(np.polyfit(count, axis_s, 1), count)
    reach = int(np.clip(max(_SMOOTHING_S, 10 * tick) / np.ptp(axis_s), 0, 1) * len(count)) + 1
    weights = np.hanning(2 * reach + 1)
    drift_s = np.convolve(np.pad(off_line_s, reach, "reflect"), weights / weights.sum(), "valid")
    return off_line_s, off_line_s - drift_s
