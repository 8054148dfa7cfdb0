"""Whether the bus contradicts `[engine]`, or has two senders on one identifier.

A bank that the settings leave out would go unwatched, and a run on mixed readings is wasted.
"""

import math
from collections import deque
from collections.abc import Mapping

import numpy as np

from mixid.procedure.conditions import STEADY_S
from mixid.sampling.firing_order import detect_layout, layout_mismatch
from mixid.sampling.recovery.copies import counted_once
from mixid.sampling.senders import contested, two_senders
from mixid.sampling.series import EMPTY, Signals, between, join, valid
from mixid.settings.engine import EngineSettings
from mixid.signals import Signal, SignalBatch

LEAST_SPAN_S = 0.75
"""The segment frames of a shorter time say little where they come in bursts."""
JUDGED_READINGS = 500
"""As many as `detect_layout` looks at."""
MAX_SPEED_SPREAD = 0.05
"""On a ramp the frames' mean rate does not go with the median speed."""
EXHAUST_LAMBDA = (0.5, 2.0)
"""An absent sensor reads less, and one in free air more."""
LEAST_CHANGES = 20
"""So many changes of the injection time do not fall on every second segment by chance."""
PERIOD_S = 0.5


def contradiction(signals: Signals, engine: EngineSettings) -> str | None:
    """What the signals of a running engine show against the settings, if anything."""
    times_s = signals.get(Signal.SEGMENT_COUNTER, EMPTY).time_s
    if times_s.size and times_s[-1] - times_s[0] >= LEAST_SPAN_S:
        # Both halves must agree. Frames that a stall has bunched up look like more cylinders.
        middle_s = times_s[times_s.size // 2]
        early = _mismatch(between(signals, -math.inf, middle_s), engine)
        if early and early == _mismatch(between(signals, middle_s), engine):
            return early
    if engine.banks == 1 and _has_second_sensor(signals):
        return (
            "A second lambda sensor is alive on the bus, but engine.banks is 1, so nothing would"
            " watch it. Set engine.banks = 2, or mapping.lambda_2 = false if it is no bank's."
        )
    if engine.banks > 1 and _injection_is_one_banks(signals):
        return (
            "The injection time changes only at every second segment, so it is that of one bank."
            " Map the other bank's as injection_time_2."
        )
    return None


def _mismatch(signals: Signals, engine: EngineSettings) -> str | None:
    layout = detect_layout(signals, engine)
    if not layout.has_marks:
        return None
    speeds_rpm = valid(signals[Signal.SPEED_RPM]).value[:JUDGED_READINGS]
    low_rpm, high_rpm = np.quantile(speeds_rpm, [0.1, 0.9])
    return layout_mismatch(layout, engine) if high_rpm <= (1 + MAX_SPEED_SPREAD) * low_rpm else None


def _has_second_sensor(signals: Signals) -> bool:
    """An ECU with one bank may fill lambda_2 with a constant 1, or with a copy of lambda_1."""
    first, second = (signals.get(key, EMPTY).value for key in (Signal.LAMBDA_1, Signal.LAMBDA_2))
    least, most = EXHAUST_LAMBDA
    in_exhaust = second[(least <= second) & (second <= most)]
    if 2 * in_exhaust.size <= second.size:
        return False
    return not (np.allclose(in_exhaust, 1, atol=1e-3) or np.array_equal(first, second, True))


def _injection_is_one_banks(signals: Signals) -> bool:
    """For an injection time that is sampled at each mark, whichever bank fires there."""
    counter, (times_s, times_ms) = (
        signals.get(key, EMPTY) for key in (Signal.SEGMENT_COUNTER, Signal.INJECTION_MS)
    )
    if Signal.INJECTION_2_MS in signals or not np.array_equal(counter.time_s, times_s):
        return False
    is_change = (np.diff(times_ms) != 0) & (np.diff(counter.value) == 1)
    parities = counter.value[1:][is_change] % 2
    return parities.size >= LEAST_CHANGES and bool(parities.min() == parities.max())


def shared_identifier(
    signals: Signals, engine: EngineSettings, messages: Mapping[Signal, str]
) -> str | None:
    """The reason, if a signal that a run would use has two senders."""
    times_s = signals.get(Signal.SPEED_RPM, EMPTY).time_s
    if not times_s.size:
        return None
    # Both halves must agree, as a stall or a coarse clock can make one sender's readings zigzag.
    middle_s = (times_s[0] + times_s[-1]) / 2
    early = _two_senders(between(signals, -math.inf, middle_s), engine, messages)
    return early and _two_senders(between(signals, middle_s), engine, messages)


def _two_senders(
    signals: Signals, engine: EngineSettings, messages: Mapping[Signal, str]
) -> str | None:
    signals = counted_once(signals).signals
    layout = detect_layout(signals, engine)
    unused = {Signal.LAMBDA_2, Signal.INJECTION_2_MS} if layout.banks == 1 else set()
    for names in contested(signals, layout.cylinders, layout.banks):
        if set(names) - unused:
            return two_senders(names, messages)
    return None


class LayoutWatch:
    """Keeps the last seconds of a live bus, and judges them at most once per PERIOD_S."""

    def __init__(self, engine: EngineSettings) -> None:
        self._engine = engine
        self._batches: deque[tuple[float, SignalBatch]] = deque()
        self._messages: Mapping[Signal, str] = {}
        self._judged_s = -math.inf
        self._reason: str | None = None

    def observe(self, batch: SignalBatch, now_s: float) -> None:
        batches = self._batches
        if batches and (batch.clock_jumped or batch.end_s < batches[-1][1].end_s):
            batches.clear()
        batches.append((now_s, batch))
        self._messages = batch.messages or self._messages
        while batches[0][0] < now_s - STEADY_S:
            batches.popleft()

    def obstacle(self, now_s: float) -> str | None:
        if now_s - self._judged_s >= PERIOD_S:
            signals = join(batch.series for _, batch in self._batches)
            self._judged_s = now_s
            # A second sender of the segment frames would pass for more cylinders.
            shared = shared_identifier(signals, self._engine, self._messages)
            self._reason = shared or contradiction(signals, self._engine)
        return self._reason
