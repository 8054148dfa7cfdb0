"""Finds signals that come from two senders in turn, as when two devices share an identifier.

Of one sender, a reading is on average no further from its two neighbours than these are from each
other. Of two, it zigzags: the neighbours are one sender's, and the reading between is the other's.
Timestamps alone would not tell, since ticks and batches make one sender's as uneven as two's.
"""

from collections.abc import Mapping

import numpy as np

from mixid.sampling.series import EMPTY, Signals, by_frame, valid
from mixid.signals import LAMBDA_OF_BANK, Floats, Series, Signal

_MIN_SIGMAS = 5.0
_MIN_EXCESS = 0.1
"""Of the distance to the neighbours over that between them."""
_MIN_TRIPLES = 15
_BLOCK = 2000
"""Readings that are also judged by themselves, since a sender may come and go."""
_CLOSE, _LONG = 0.6, 0.85
"""Of the usual gap between two readings."""
_MIN_OVERSHOOT = 0.25
"""Of a reading beyond both neighbours, in steps. White noise has 0.5, and a lasting step none."""
_TIGHT, _LOPSIDED = 0.1, 0.35
_BY_CYLINDER = (Signal.SPEED_RPM, Signal.LOAD_PCT, Signal.INJECTION_MS, Signal.INJECTION_2_MS)
_PULSATING = (Signal.AIR_FLOW_KG_H, Signal.MANIFOLD_PRESSURE_KPA)


def contested(signals: Signals, cylinders: int, banks: int) -> list[list[Signal]]:
    """The signals of each frame that has two senders. Copies must have been left out."""
    speed_rpm = valid(signals.get(Signal.SPEED_RPM, EMPTY))

    def has_two(name: Signal) -> bool:
        time_s, value = valid(signals[name])
        engine = speed_rpm, _orders(name, cylinders, banks), name in _PULSATING
        starts = range(0, len(value) - _BLOCK // 2, _BLOCK // 2) if len(value) > _BLOCK else ()
        parts = [slice(None), *(slice(start, start + _BLOCK) for start in starts)]
        return any(_zigzags(Series(time_s[p], value[p]), *engine) for p in parts)

    return [
        names
        for names in by_frame(signals)
        if any(has_two(name) for name in names if name is not Signal.BANK)
    ]


def two_senders(names: list[Signal], messages: Mapping[Signal, str]) -> str:
    """The cause and the cure. `messages` names the frames of the signals that come in one."""
    where = next((messages[name] for name in names if name in messages), "one identifier")
    return (
        f"Two senders share {where}: the readings of {' and '.join(names)} jump to and fro between"
        " two sources. Give each device an identifier of its own."
    )


def _orders(name: Signal, cylinders: int, banks: int) -> Floats:
    """How often per cycle the engine itself may make a signal swing."""
    if name in _PULSATING:
        return np.array([cylinders], float)
    if name in LAMBDA_OF_BANK.values():
        return np.arange(1.0, 1 + cylinders // banks)
    return np.arange(1.0, 1 + cylinders * (name in _BY_CYLINDER))


def _zigzags(series: Series, speed: Series, orders: Floats, pulsates: bool) -> bool:
    time_s, value = series
    if len(value) < 2 * _MIN_TRIPLES:
        return False
    steps, gaps_s = abs(np.diff(value)), np.diff(time_s)
    across, span_s = abs(value[2:] - value[:-2]), gaps_s[1:] + gaps_s[:-1]
    excess = (steps[1:] + steps[:-1]) / 2 - (1 + _MIN_EXCESS) * across
    # A pulsation may keep step with the ticks of a coarse clock, whose close readings coincide.
    if _jumps_when_close(series, least_gap=_TIGHT * pulsates):
        return True
    if not _is_positive(excess):
        return False
    if _is_two_rasters(gaps_s, span_s):
        return True
    # A swing of about half the rate of the readings zigzags too.
    speeds_rpm = speed.value[slice(*np.searchsorted(speed.time_s, time_s[[0, -1]]))]
    if not len(speeds_rpm):
        return True
    cycles_hz = np.quantile(speeds_rpm, np.linspace(0.05, 0.95, 19)) / 120
    gap_s = gaps_s[gaps_s <= 10 * np.quantile(span_s, 0.9)].mean()
    return not np.any(abs(np.outer(cycles_hz, orders) * gap_s % 1 - 1 / 2) < 1 / 6)


def _jumps_when_close(series: Series, least_gap: float) -> bool:
    """Whether readings that follow closely differ more than the rest, and not by a lasting step.

    That shows two senders of different rates, or of one rate and in no fixed order.
    """
    time_s, value = series
    ordered_s = np.sort(np.diff(time_s))
    usual_s = ordered_s[int(0.8 * len(ordered_s))]
    if ordered_s[_MIN_TRIPLES - 1] >= _CLOSE * usual_s:
        return False
    if (fresh := np.diff(value, prepend=np.nan) != 0).mean() > 1 / 2:  # stray copies say nothing
        time_s, value = time_s[fresh], value[fresh]
    change, gaps_s = np.diff(value), np.diff(time_s)[1:-1]
    steps = abs(change)
    overshoot = (steps[1:] + steps[:-1] - abs(change[1:] + change[:-1])) / 2
    steps, overshoot = steps[1:-1], (overshoot[1:] + overshoot[:-1]) / 2
    is_long = gaps_s >= _LONG * usual_s
    is_close = (gaps_s < _CLOSE * usual_s) & (gaps_s >= least_gap * usual_s)
    long_steps = (1 + _MIN_EXCESS) * steps[is_long]
    doubt = _MIN_SIGMAS * long_steps.std() / len(long_steps) ** 0.5
    return bool(
        _is_positive(steps[is_close] - long_steps.mean() - doubt / 2)
        and overshoot[is_close].mean() > _MIN_OVERSHOOT * steps[is_close].mean()
    )


def _is_positive(excess: Floats) -> bool:
    count = len(excess)
    return count >= _MIN_TRIPLES and excess.mean() > _MIN_SIGMAS * excess.std() / count**0.5


def _is_two_rasters(gaps_s: Floats, span_s: Floats) -> bool:
    """Whether every second reading keeps time, and those between are well off the middle."""
    low_s, usual_s, high_s = np.quantile(span_s, (0.2, 0.5, 0.8))
    shorter_s = np.median(np.minimum(gaps_s[1:], gaps_s[:-1]))
    return bool(high_s - low_s < _TIGHT * usual_s < shorter_s < _LOPSIDED * usual_s)
