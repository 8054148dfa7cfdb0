"""How coarse a signal's timestamps are, and how coarse its values are against their swing."""

from typing import NamedTuple

import numpy as np

from mixid.sampling.series import valid
from mixid.signals import AIR_SIGNALS, Floats, Series, Signal

_MIN_READINGS = 100
_PAUSE_S = 1.0
_CLOSE = 0.25
"""Of the mean gap. Readings that follow sooner are of one tick or batch."""
_MIN_CLOSE_SHARE = 0.2
"""Fewer may be the frames that waited out a stall."""
_SPAN, _MAX_SPAN_TICKS = 50, 2.5
"""The time for so many gaps varies by no more than so many ticks. Losses and stalls add more."""

_FINE_STEPS = 40
"""A swing of more steps is as good as unrounded."""
_LEAST_STEPS = 6
"""With fewer, the stairs hide the shape of a ramp."""
_PLATEAU_S = 0.035
"""Noise that changes the reading sooner averages the rounding out."""
INJECTIONS = (Signal.INJECTION_MS, Signal.INJECTION_2_MS)
_USUAL_STEPS_MS, _RARER_STEPS_MS = (0.256, 0.1), (0.25, 0.128, 0.064, 0.05)
"""Of an injection time. An excitation's one or two jumps fit any of these by chance at times."""
_UNITS = {signal: f" {unit}" for signal, (_, unit) in AIR_SIGNALS.items()}
_UNITS |= dict.fromkeys(INJECTIONS, " ms")


def tick_s(series: Series) -> float:
    """The step of the clock or the batches that stamped the readings; zero if they show none."""
    time_s, value = valid(series)
    # A time with too few digits gets coarser as it grows. Unlike a stall, it keeps to exact steps.
    end = slice(int(0.9 * len(time_s)), None)
    late_s = _tick_s(time_s[end], value[end])
    is_exact = late_s and np.quantile(_off(np.diff(time_s[end]), late_s), 0.99) < 0.001
    return max(_tick_s(time_s, value), late_s if is_exact else 0.0)


def _tick_s(time_s: Floats, value: Floats) -> float:
    gaps_s = np.diff(time_s)
    if np.sum(gaps_s <= _PAUSE_S) < _MIN_READINGS:
        return 0.0
    close_s = _CLOSE * gaps_s[gaps_s <= _PAUSE_S].mean()
    is_close = gaps_s < close_s
    # A table with a row for each frame has close rows too, but its signals hardly move in them.
    is_fresh = np.diff(value, prepend=np.nan) != 0
    jumps = abs(np.diff(value[is_fresh]))
    when_close = jumps[np.diff(time_s[is_fresh]) < close_s].sum()
    if when_close <= (is_close.mean() / 4 - 0.01) * jumps.sum():
        return 0.0
    if is_close.mean() > _MIN_CLOSE_SHARE:
        after_s = gaps_s[1:][is_close[:-1] & ~is_close[1:]]
        return float(np.median(after_s)) if len(after_s) else 0.0
    # Readings that are slower than the clock come a whole number of ticks apart.
    step_s = float(np.ptp(np.quantile(gaps_s, (0.05, 0.95), method="nearest")))
    spans_s = np.ptp(np.quantile(time_s[_SPAN:] - time_s[:-_SPAN], (0.04, 0.96)))
    return step_s if spans_s < _MAX_SPAN_TICKS * step_s and _are_multiples(gaps_s, step_s) else 0.0


class Rounding(NamedTuple):
    """Of a signal whose steps are not small against its swing."""

    signal: Signal
    step: float
    swing_std: float
    """What it leaves open of the size of the swing, as a share of that."""
    level_std: float
    """The error that lasts while the signal rests, as a share of its mean."""
    hides_shape: bool
    is_guess: bool
    """The values alone do not prove it."""

    def __str__(self) -> str:
        unit = _UNITS.get(self.signal, "")
        return f"{self.signal} seems rounded to steps of {self.step:.3g}{unit}"


def rounding(signal: Signal, series: Series) -> Rounding | None:
    """None if the values are fine enough."""
    time_s, value = valid(series)
    if len(value) < _MIN_READINGS:
        return None
    swing = float(np.ptp(np.quantile(value, (0.01, 0.99), method="nearest")))
    # Less is no step: the injector's dead time shifts all levels a little.
    moves = abs(np.diff(value)) > min(swing / 100, abs(np.median(value)) / 500)
    jumps = abs(np.diff(value))[moves]
    if not (swing and len(jumps) and value.mean() > 0):
        return None
    is_switched = signal in INJECTIONS and float(np.median(jumps)) > swing / 2.5
    step = _switched_step(jumps) if is_switched else _least_step(jumps)
    if step * _FINE_STEPS < swing:
        return None
    plateaus_s = np.diff(time_s[1:][moves], prepend=time_s[0], append=time_s[-1])
    lasting = step * float(plateaus_s[plateaus_s > _PLATEAU_S].sum() / max(plateaus_s.sum(), 1e-9))
    hides_shape = not is_switched and lasting * _LEAST_STEPS > swing
    # Both ends of the swing are rounded.
    stds = step / swing / 6**0.5, lasting / float(value.mean()) / 12**0.5
    return Rounding(signal, step, *stds, hides_shape, is_switched and step in _RARER_STEPS_MS)


def _least_step(jumps: Floats) -> float:
    step = float(np.median(jumps[jumps < 1.5 * jumps.min()]))
    return step if _are_multiples(jumps, step) else 0.0


def _switched_step(jumps: Floats) -> float:
    """These jumps are the excitation's, and only their exact sizes show a rounding."""
    steps = _USUAL_STEPS_MS + _RARER_STEPS_MS
    fitting = (step for step in steps if _off(jumps, step).max() < 0.005)
    return next(fitting, 0.0)


def _are_multiples(values: Floats, step: float) -> bool:
    return bool(np.mean(_off(values, step) < 0.2) > 0.9)


def _off(values: Floats, step: float) -> Floats:
    """From the nearest multiple, in steps."""
    return np.asarray(abs(values / step - np.round(values / step)))
