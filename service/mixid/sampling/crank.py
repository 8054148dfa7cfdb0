"""The crank's angle, and whether a signal's timestamps follow it or a clock."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from mixid.sampling.series import valid
from mixid.signals import Floats, Series

MIN_SPEED_RPM = 200.0
"""Below this the engine counts as standing."""
MAX_CYLINDERS = 16

_MIN_STAMPS, _MAX_STAMPS = 40, 6000
_MAX_JITTER = 0.35
"""In segments. A step that is further from a whole number of them cannot be counted."""
_MAX_UNCOUNTED_SHARE = 0.05
_SPEED_ERROR = 0.025
"""Some ECUs report the speed in steps of 40 rpm."""
_SAME_PERIOD = 0.002
_WANDER_S = 0.5
"""Over so long, a speed that wanders by 0.1% moves the marks by more than their jitter."""
_WANDER_SIGMAS = 5.0
_LEAST_FOLLOWING = 0.3
_LEAST_WANDER = 0.0002
"""Far more than a clock drifts."""
_ROUND_PERIOD_S = 0.000125
_CLOCK_ERROR = 0.0005


class Pace(Enum):
    """What sets the timestamps of a signal."""

    CRANK = auto()
    CLOCK = auto()
    EITHER = auto()
    """The period is both a round number and a segment, and the speed is too even to tell."""


class Pacing(NamedTuple):
    pace: Pace
    per_cycle: int = 0
    """Readings in two turns of the crank; 0 if that is no whole number."""


def cycles_at(speed: Series, time_s: Floats) -> Floats:
    """The crank's angle in cycles of two turns, from an arbitrary start. There must be a speed."""
    known_s, speed_rpm = valid(speed)
    rate = np.maximum(speed_rpm, MIN_SPEED_RPM / 2) / 120
    cycles = np.append(0.0, np.cumsum(np.diff(known_s) * (rate[1:] + rate[:-1]) / 2))
    before_s, after_s = np.minimum(time_s - known_s[0], 0), np.maximum(time_s - known_s[-1], 0)
    return np.asarray(np.interp(time_s, known_s, cycles) + before_s * rate[0] + after_s * rate[-1])


def counted_steps(segments: Floats) -> Floats:
    """Whole segments from each stamp to the next; NaN where that is in doubt."""
    steps = np.diff(segments)
    whole = np.round(steps)
    return np.where((abs(steps - whole) < _MAX_JITTER) & (whole >= 1), whole, np.nan)


def pacing_of(time_s: Floats, speed: Series) -> Pacing:
    """The period alone does not tell: six cylinders at 2000 rpm fire every 10 ms."""
    time_s, speed = time_s[:_MAX_STAMPS], valid(speed)
    if (raster := _even_raster(time_s, speed)) is None:
        return Pacing(Pace.CLOCK)
    rate, period_s = raster.per_cycle, raster.period_s
    per_cycle = round(rate)
    if not 1 <= per_cycle <= MAX_CYLINDERS or abs(rate / per_cycle - 1) > _SPEED_ERROR:
        return Pacing(Pace.CLOCK)
    if pace := _pace_by_wander(time_s, raster, speed):
        return Pacing(pace, per_cycle)
    if abs(rate / per_cycle - 1) > _SAME_PERIOD:
        return Pacing(Pace.CLOCK)
    round_s = round(period_s / _ROUND_PERIOD_S) * _ROUND_PERIOD_S
    is_round = abs(round_s / period_s - 1) < _CLOCK_ERROR
    return Pacing(Pace.EITHER if is_round else Pace.CRANK, per_cycle)


def crank_steps(time_s: Floats, speed: Series) -> Floats:
    """Periods from each stamp to the next, if the stamps follow the speed at whatever rate.

    NaN where that is in doubt, and throughout if they do not.
    """
    raster = _even_raster(time_s, speed)
    wander = _wander(time_s, raster) if raster else None
    if raster and wander and wander.follows and abs(wander.following - 1) < _LEAST_FOLLOWING:
        return raster.steps
    return np.full_like(time_s[1:], np.nan)


class _Raster(NamedTuple):
    steps: Floats
    """Periods from each stamp to the next."""
    per_cycle: float
    period_s: float
    angle_s: Floats
    """The crank's angle at each stamp, as the time that it would take at the mean speed."""


def _even_raster(time_s: Floats, speed: Series) -> _Raster | None:
    if len(speed.value) < 2 or len(time_s) < _MIN_STAMPS:
        return None
    cycles = cycles_at(speed, time_s)
    usual = float(np.median(np.diff(cycles)))
    steps = counted_steps(cycles / usual) if usual > 0 else np.full(1, np.nan)
    single = steps == 1
    if np.isnan(steps).mean() > _MAX_UNCOUNTED_SHARE or not single.any():
        return None
    rate, period_s = 1 / np.diff(cycles)[single].mean(), np.diff(time_s)[single].mean()
    return _Raster(steps, rate, period_s, cycles * rate * period_s)


class _Wander(NamedTuple):
    """How the time for `span` periods varies."""

    span: int
    taken_std_s: float
    expected_std_s: float
    """What the speed would make of it, if the stamps followed the crank."""
    following: float
    """The share of that which they show."""
    margin: float

    @property
    def follows(self) -> bool:
        return self.following > max(self.margin, _LEAST_FOLLOWING)


def _wander(time_s: Floats, raster: _Raster) -> _Wander | None:
    steps, _, _, angle_s = raster
    period_s = float(np.median(np.diff(time_s)))
    span = max(1, min(round(_WANDER_S / period_s), len(time_s) // 4))
    count = np.append(0.0, np.cumsum(np.nan_to_num(steps, nan=2.0 * span)))
    first = np.flatnonzero(np.isin(count + span, count))
    last = np.searchsorted(count, count[first] + span)
    if len(first) < _MIN_STAMPS / 2:
        return None
    taken_s = time_s[last] - time_s[first]
    expected_s = taken_s - (angle_s[last] - angle_s[first])
    taken_s, expected_s = taken_s - taken_s.mean(), expected_s - expected_s.mean()
    following, margin = 0.0, np.inf
    if expected_s.std() >= 1e-6:
        power = expected_s @ expected_s
        following = taken_s @ expected_s / power
        margin = _WANDER_SIGMAS * (taken_s - following * expected_s).std() / np.sqrt(power)
    return _Wander(span, taken_s.std(), expected_s.std(), following, margin)


def _pace_by_wander(time_s: Floats, raster: _Raster, speed: Series) -> Pace | None:
    """Whether the stamps come late when the engine is slow; None if its speed is too even."""
    if (wander := _wander(time_s, raster)) is None:
        return None
    span, period_s = wander.span, float(np.median(np.diff(time_s)))
    # Stamps that wander smoothly need no speed to prove it. Jitter adds up more slowly than this.
    step_std_s = np.diff(time_s)[raster.steps == 1].std()
    least_s = max(step_std_s * (3 * span) ** 0.5, _LEAST_WANDER * span * period_s)
    if wander.taken_std_s > least_s or wander.follows:
        return Pace.CRANK
    # The noise of the speed's readings looks like a wander that the stamps do not follow.
    noise = np.diff(speed.value).std() / 2**0.5 / max(speed.value.mean(), MIN_SPEED_RPM)
    noise_s = noise * np.sqrt(span * period_s * np.median(np.diff(speed.time_s)))
    is_apart = wander.following + wander.margin < 1 - _LEAST_FOLLOWING
    return Pace.CLOCK if is_apart and wander.expected_std_s > 2 * noise_s else None
