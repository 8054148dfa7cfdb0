"""Checks the clock of the timestamps against the engine, which is a clock of its own.

Two turns of the crank take 120 s / speed, and hold a whole number of segments. If the timestamps
make it a fraction, they or the speed are wrong, and the signals cannot tell which.
"""

import numpy as np

from mixid.sampling.crank import MAX_CYLINDERS, MIN_SPEED_RPM, crank_steps, cycles_at
from mixid.sampling.marks import counter_steps
from mixid.sampling.series import EMPTY, Signals, valid
from mixid.settings.engine import EngineSettings
from mixid.settings.section import AUTO
from mixid.signals import Floats, Series, Signal
from mixid_drivers.clock_rate import pace

MAX_ERROR = 0.0075
"""A little more than a live clock is allowed, and well below the error bars of a result."""
_PARTS, _AGREEING_PARTS = 5, 4
_LEAST_STEPS = 40
_SPEED_STEPS_RPM = (50, 40, 32, 25, 20, 10, 1)
_SPEED_AGE_S = 0.5
"""The most by which a filtered speed lags."""


def clock_mismatch(signals: Signals, engine: EngineSettings) -> str | None:
    """The reason, if the segment marks disagree with the speed. Without marks nothing shows."""
    speed = valid(signals.get(Signal.SPEED_RPM, EMPTY))
    if len(speed.value) < 2:
        return None
    time_s, segments = _marks(signals, speed, engine)
    speed_rpm = np.interp(time_s, *speed)
    is_judged = (segments > 0) & (np.minimum(speed_rpm[1:], speed_rpm[:-1]) > MIN_SPEED_RPM)
    if is_judged.sum() < _LEAST_STEPS:
        return None
    cycles, steps_s = np.diff(cycles_at(speed, time_s)), np.diff(time_s)
    parts = [
        _per_cycle(segments[at], cycles[at], steps_s[at], speed_rpm[at])
        for at in np.array_split(np.flatnonzero(is_judged), _PARTS)
    ]
    seen, doubt = np.array(parts).T
    doubt += MAX_ERROR + _speed_step_rpm(speed.value) / np.median(speed_rpm[1:][is_judged])
    usual = float(np.median(seen))
    if not 0 < usual < np.inf:
        return None
    nearest = int(np.clip(round(usual), 1, MAX_CYLINDERS))
    errors = np.log(seen / nearest)
    if max(np.sum(errors > doubt), np.sum(errors < -doubt)) < _AGREEING_PARTS:
        return None
    cylinders = _likely_cylinders(usual, engine)
    return (
        f"The segment marks come as for {usual:.3g} cylinders at the speed that is reported. With"
        f" {cylinders}, the clock of the timestamps {pace(cylinders / usual)}, or the speed is"
        " wrong by as much. Check the unit of time, the clock of the ECU or logger, and the"
        " speed's factor."
    )


def _marks(signals: Signals, speed: Series, engine: EngineSettings) -> tuple[Floats, Floats]:
    """Their times, and the segments from each to the next; NaN where that is not known."""
    time_s, counter = valid(signals.get(Signal.SEGMENT_COUNTER, EMPTY))
    if not len(counter):
        time_s = signals.get(Signal.INJECTION_MS, EMPTY).time_s
        return time_s, crank_steps(time_s, speed)
    is_fresh = np.diff(counter, prepend=np.nan) != 0
    time_s, counter = time_s[is_fresh], counter[is_fresh]
    counter = counter - counter.min()
    # The time between marks is what is in doubt, so a wrap is taken for the least that it can be.
    return time_s, counter_steps(counter, np.ones(len(counter) - 1), int(counter.max()) + 1)


def _per_cycle(
    segments: Floats, cycles: Floats, steps_s: Floats, speed_rpm: Floats
) -> tuple[float, float]:
    """The segments per cycle in one part, and the share by which jitter and a ramp may move it."""
    duration_s = steps_s.sum()
    if duration_s <= 0:
        return np.inf, 0.0
    jitter = 2 * np.quantile(abs(cycles / cycles.sum() - segments / segments.sum()), 0.99)
    ramp = abs(np.log(speed_rpm[-1] / speed_rpm[0])) * min(_SPEED_AGE_S / duration_s, 1.0)
    return segments.sum() / cycles.sum(), jitter + ramp


def _speed_step_rpm(speed_rpm: Floats) -> float:
    """A speed that is reported in coarse steps may be off by a whole one."""
    levels = np.unique(speed_rpm)
    if len(levels) > 1:
        return min(float(np.diff(levels).min()), _SPEED_STEPS_RPM[0])
    return next((step for step in _SPEED_STEPS_RPM if levels[0] % step == 0), 0.0)


def _likely_cylinders(seen: float, engine: EngineSettings) -> int:
    """Marks overrule "auto", as far as they come near any engine."""
    nearest = engine.banks * round(seen / engine.banks)
    is_near = 3 <= nearest <= MAX_CYLINDERS and engine.stated_cylinders == AUTO
    return nearest if is_near else engine.cylinders
