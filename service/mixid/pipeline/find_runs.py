"""Finds runs in the signals: from the ECU's status if it has one, else from the excitation."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixid.sampling.crank import MIN_SPEED_RPM
from mixid.sampling.series import EMPTY, Signals, between, valid
from mixid.sampling.steps import BIN_S, MAX_MARGIN_S, MIN_STEP, Bins, pause_s, with_margins
from mixid.signals import COMPENSATING, ECU_FUNCTIONS, Floats, Signal

MIN_REST_S, MAX_REST_S, REST_PAUSES = 2.5, 20.0, 5
"""Excitation has ended after a rest of so many of its usual pauses, within these limits."""
NEW_POINT_SPEED = 0.05
NEW_POINT_AIR = 0.35
"""A change by this share is a move to another operating point."""
MIN_UNANNOUNCED_S = 4.0
"""With no override on the bus, anything shorter is ordinary driving."""


class Span(NamedTuple):
    """A run's place in time."""

    start_s: float
    end_s: float
    announced: bool
    """The ECU reported an override."""


class Found(NamedTuple):
    """What a finder sees in the signals so far."""

    ended: list[Span]
    open_s: float | None
    """The start of a run that has not ended."""
    keep_s: float
    """Earlier readings are of no further use."""


def find_runs(signals: Signals, start_s: float, now_s: float, final: bool) -> Found:
    """Every override, and between them every excitation that someone else applied."""
    announced = _overrides(between(signals, start_s), now_s, final)
    spans = []
    for span in announced.ended:
        spans += [*_excitations(signals, start_s, span.start_s, True).ended, span]
        start_s = span.end_s
    if announced.open_s is not None:
        spans += _excitations(signals, start_s, announced.open_s, True).ended
        return announced._replace(ended=spans)
    rest = _excitations(signals, start_s, now_s, final)
    return rest._replace(ended=spans + rest.ended)


def _overrides(signals: Signals, now_s: float, final: bool) -> Found:
    """The stretches in which the ECU reports an override."""
    time_s, value = valid(signals.get(Signal.OVERRIDE_ACTIVE, EMPTY))
    change = np.diff(value > 0.5, prepend=False, append=False).nonzero()[0]
    # Without status frames nobody knows what the ECU does.
    last_s = min(now_s, time_s[-1] + 1.0) if len(time_s) else now_s
    edges_s = np.append(time_s, last_s)[change].reshape(-1, 2)
    spans = [Span(start_s, end_s, True) for start_s, end_s in edges_s.tolist()]
    if spans and change[-1] == len(time_s) and not final:
        return Found(spans[:-1], spans[-1].start_s, spans[-1].start_s)
    return Found(spans, None, now_s)


def _excitations(signals: Signals, start_s: float, now_s: float, final: bool) -> Found:
    """The bursts of steps in air flow or injection time, each at one operating point."""
    if _controlled_share(signals, start_s, now_s) == 1:
        return Found([], None, max(start_s, now_s - 2 * MAX_MARGIN_S))
    bins = Bins.of(signals, start_s, now_s)
    spans: list[Span] = []
    keep_s = start_s
    for first_s, last_s, is_last in _operating_points(bins, start_s, now_s):
        keep_s = max(keep_s, first_s)
        steps_s = bins.during(first_s, last_s).steps_s()
        for burst in _bursts(steps_s):
            begin_s, end_s = with_margins(burst)
            begin_s = max(begin_s, keep_s)
            if is_last and not final and last_s - burst[-1] <= _rest_s(burst) + 3 * BIN_S:
                return Found(spans, begin_s, keep_s)
            keep_s = min(end_s, last_s)
            long_enough = burst[-1] - burst[0] >= MIN_UNANNOUNCED_S
            if long_enough and _controlled_share(signals, begin_s, keep_s) < 0.5:
                spans.append(Span(begin_s, keep_s, False))
    return Found(spans, None, max(keep_s, now_s - 2 * MAX_MARGIN_S))


def _controlled_share(signals: Signals, start_s: float, end_s: float) -> float:
    """For how much of a stretch the ECU reports lambda control on: ordinary operation."""
    flag = valid(between(signals, start_s, end_s).get(Signal.LAMBDA_CONTROL_ACTIVE, EMPTY))
    return float(np.mean(flag.value > 0.5)) if len(flag.value) else 0.0


def _operating_points(
    bins: Bins, start_s: float, end_s: float
) -> Iterator[tuple[float, float, bool]]:
    """Start and end of each stretch at one speed and load, and whether it is the last."""
    speed_sum = air_sum = 0.0
    count = 0
    for time_s, speed, air, _ in zip(*(column.tolist() for column in bins), strict=True):
        if speed < MIN_SPEED_RPM or (
            abs(speed * count - speed_sum) > NEW_POINT_SPEED * speed_sum
            or abs(air * count - air_sum) > NEW_POINT_AIR * abs(air_sum)
        ):
            if count * BIN_S >= MIN_UNANNOUNCED_S:
                yield start_s, time_s - BIN_S, False
            start_s, speed_sum, air_sum, count = time_s + BIN_S, 0.0, 0.0, 0
        else:
            speed_sum, air_sum, count = speed_sum + speed, air_sum + air, count + 1
    yield start_s, end_s, True


def _rest_s(steps_s: Floats) -> float:
    """The rest that ends a burst. A lone step may be the first of a slow sequence."""
    lone = len(steps_s) * BIN_S < 1.0 and not pause_s(steps_s)
    return MAX_REST_S if lone else min(max(REST_PAUSES * pause_s(steps_s), MIN_REST_S), MAX_REST_S)


def _bursts(steps_s: Floats) -> list[Floats]:
    """Split at each rest that is long for the steps on either side of it."""
    bursts: list[Floats] = []
    for piece in np.split(steps_s, np.flatnonzero(np.diff(steps_s) > MIN_REST_S) + 1):
        if bursts and piece[0] - bursts[-1][-1] <= min(_rest_s(bursts[-1]), _rest_s(piece)):
            bursts[-1] = np.concatenate((bursts[-1], piece))
        elif len(piece):
            bursts.append(piece)
    return bursts


MIN_FOLLOWING = 0.3
"""Of the air flow's relative swing, the least that an injection time which is not fixed shows."""
ONLY_A_PROOF = (
    "The override had the ECU's compensation on, as in a proof, so there is nothing to identify;"
    " record a run with every function off."
)


def is_proof(signals: Signals, start_s: float, end_s: float) -> bool:
    """Of an override: only the compensation stayed on, and the fuel followed any load steps."""
    held = between(signals, start_s, end_s)
    flags = {flag: valid(held[flag]).value for flag in ECU_FUNCTIONS if flag in held}
    is_on = {flag: values.mean() > 0.5 for flag, values in flags.items() if len(values)}
    if Signal.FILM_COMPENSATION_ACTIVE not in is_on:
        return False
    if any(on != (flag in COMPENSATING) for flag, on in is_on.items()):
        return False
    _, _, air, fuel = Bins.of(held, start_s, end_s)
    if len(air) < 2 or air.std() <= MIN_STEP / 2 * air.mean():
        return True
    slope = np.cov(air, fuel)[0, 1] / air.var()
    return bool(slope * air.mean() > MIN_FOLLOWING * fuel.mean())
