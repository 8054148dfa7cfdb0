"""The segment marks: the instants at which the cylinders fire, and what each was given."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.sampling.crank import counted_steps, cycles_at
from mixid.sampling.firing_order import EngineLayout, mark_signal
from mixid.sampling.series import EMPTY, Signals, valid, values_at
from mixid.signals import Floats, Series, Signal

MAX_LOST_SEGMENTS = 6
"""More in a row are a gap, not bridged."""

_MAX_JITTER_S = 0.008
"""As of marks that an ECU polls every 5 ms, at openings that move with the pulse."""
_COUNTER_RANGES = 2 ** np.arange(1, 33)
_PAIRING_ORDER = (0, -1, 1, -2, -3)


class Marks(NamedTuple):
    """Consecutive segments, lost ones filled in."""

    time_s: Floats
    counter: Floats
    bank: Floats
    stretch: NDArray[np.int64]
    """Changes where the number of segments since the last mark is unknown."""


NO_MARKS = Marks(np.empty(0), np.empty(0), np.empty(0), np.empty(0, np.int64))


def segment_counts(signals: Signals, layout: EngineLayout) -> Series:
    """The segment counter. In its absence, a count of the injection times' segments."""
    name = mark_signal(layout.periods_s)
    series, speed = signals.get(name, EMPTY), valid(signals.get(Signal.SPEED_RPM, EMPTY))
    if name is Signal.SEGMENT_COUNTER:
        return series
    if not (len(series.time_s) and len(speed.value)):
        return EMPTY
    steps = counted_steps(layout.cylinders * cycles_at(speed, series.time_s))
    steps = np.nan_to_num(steps, nan=MAX_LOST_SEGMENTS + 2)  # a break
    return Series(series.time_s, np.append(0.0, np.cumsum(steps)))


def reported_marks(signals: Signals, layout: EngineLayout) -> Marks:
    """The marks of a bus with a frame per segment, or of a segment-synchronous raster."""
    time_s, counter = segment_counts(signals, layout)
    speed = valid(signals.get(Signal.SPEED_RPM, EMPTY))
    fresh = np.isfinite(counter) & (np.diff(counter, prepend=np.nan) != 0)
    if fresh.sum() < 2 or not len(speed.value):
        return NO_MARKS
    bank = signals.get(Signal.BANK, EMPTY).value
    time_s, counter = time_s[fresh], counter[fresh]

    segment_s = layout.segment_s(np.maximum(np.interp(time_s[1:], *speed), 1.0))
    steps = counter_steps(counter, np.diff(time_s) / segment_s, layout.cylinders)
    # A jump of the clock shows as a disagreement between count and time.
    timely = abs(np.diff(time_s) - steps * segment_s) < np.maximum(segment_s / 2, _MAX_JITTER_S)
    joined = timely & (steps >= 1) & (steps <= MAX_LOST_SEGMENTS + 1)
    index = np.concatenate(([0], np.cumsum(np.where(joined, steps, 1)))).astype(np.int64)

    every = np.arange(index[-1] + 1)
    seen_before = np.searchsorted(index, every, side="right") - 1
    stretch = np.concatenate(([0], np.cumsum(~joined)))[seen_before]
    counters = counter[seen_before] + every - index[seen_before]
    if layout.banks == 1:
        banks = np.ones(len(every))
    elif len(bank) != len(fresh):
        banks = np.full(len(every), np.nan)
    else:
        banks = np.full(len(every), np.nan)
        banks[index] = bank[fresh]
        _copy_from_other_cycles(banks, stretch, layout.cylinders)
    return Marks(np.interp(every, index, time_s), counters, banks, stretch)


def smoothed(marks: Marks, reach: int) -> Marks:
    """Each at the weighted mean of the times of `reach` marks to either side, and its own."""
    time_s, weights = marks.time_s.copy(), np.hanning(2 * reach + 3)[1:-1]
    for part in np.split(time_s, np.flatnonzero(np.diff(marks.stretch)) + 1) if reach else ():
        if len(part) > reach:
            padded = np.pad(part - part[0], reach, "reflect", reflect_type="odd")
            part[:] = part[0] + np.convolve(padded, weights / weights.sum(), "valid")
    return marks._replace(time_s=time_s)


def counter_steps(counter: Floats, by_time: Floats, cylinders: int) -> Floats:
    """Segments from frame to frame. At a wrap, time picks the counter's range."""
    steps = np.diff(counter)
    wraps = np.flatnonzero(steps < 0)
    ranges = np.append(_COUNTER_RANGES, cylinders)
    choices = np.where(ranges > counter[wraps, None], steps[wraps, None] + ranges, np.inf)
    best = np.argmin(abs(choices - by_time[wraps, None]), axis=1)
    steps[wraps] = choices[np.arange(len(wraps)), best]
    return steps


def _copy_from_other_cycles(bank: Floats, stretch: NDArray[np.int64], cylinders: int) -> None:
    """The firing order repeats every cycle, but need not alternate between the banks."""
    for cycles in (-1, 1, -2, 2, -3, 3):
        lost = np.flatnonzero(np.isnan(bank))
        twin = lost + cycles * cylinders
        near = np.clip(twin, 0, len(bank) - 1)
        usable = (near == twin) & (stretch[near] == stretch[lost])
        bank[lost[usable]] = bank[near[usable]]


def derived_marks(
    signals: Signals, layout: EngineLayout, known: tuple[float, float] | None
) -> Marks:
    """A grid of `layout.steps` marks per firing of a bank, counted off from speed.

    Its rate is right and its phase arbitrary, so it serves every bank. `known` is the time and
    the number of a mark to continue from.
    """
    speed = valid(signals.get(Signal.SPEED_RPM, EMPTY))
    time_s = speed.time_s
    if len(time_s) < 2:
        return NO_MARKS
    phase = cycles_at(speed, time_s) * (layout.steps * layout.cylinders / layout.banks)
    if known is not None:
        phase += known[1] - np.interp(known[0], time_s, phase)
    count = np.arange(np.ceil(phase[0]), phase[-1])
    stretch = np.zeros(len(count), np.int64)
    return Marks(np.interp(count, phase, time_s), count, np.ones(len(count)), stretch)


def paired_injections(signals: Signals, marks: Marks, layout: EngineLayout, bank: int) -> Floats:
    """The injection time of each mark, as a bank sees it. A lost one is its neighbours' mean."""
    if layout.injection_lag is None:
        paired = _paired_by_counter(signals, marks, layout)
    else:
        injections = signals.get(layout.injection_of(bank), EMPTY)
        paired = _paired_by_time(injections, marks, layout.injection_lag)
    place = np.arange(len(paired)) + marks.stretch * (MAX_LOST_SEGMENTS + 2.0)
    return values_at(Series(place, paired), place, MAX_LOST_SEGMENTS + 1)


def _paired_by_time(injections: Series, marks: Marks, lag: float) -> Floats:
    paired = np.full(len(marks.time_s), np.nan)
    segment_s = float(np.median(np.diff(marks.time_s)))
    time_s = injections.time_s - lag * segment_s
    mark = np.interp(time_s, marks.time_s, np.arange(len(paired))).round().astype(int)
    near = abs(marks.time_s[mark] - time_s) < segment_s / 2
    paired[mark[near]] = injections.value[near]
    return paired


def _paired_by_counter(signals: Signals, marks: Marks, layout: EngineLayout) -> Floats:
    time_s, injection_ms = signals.get(Signal.INJECTION_MS, EMPTY)
    counter = signals.get(Signal.INJECTION_COUNTER, EMPTY).value
    paired = np.full(len(marks.time_s), np.nan)
    latest = np.searchsorted(marks.time_s, time_s, side="right") - 1
    waiting = np.arange(len(counter))  # none, if nothing counts the injections
    for offset in _PAIRING_ORDER:
        mark = np.clip(latest[waiting] + offset, 0, len(paired) - 1)
        match = (marks.counter[mark] == counter[waiting]) & (
            abs(marks.time_s[mark] - time_s[waiting]) < 2 * layout.max_gap_s(Signal.INJECTION_MS)
        )
        paired[mark[match]] = injection_ms[waiting[match]]
        waiting = waiting[~match]
    return paired
