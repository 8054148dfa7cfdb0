"""Tells from lambda which bank fires at each mark, and which bank a lambda is of.

A step of the injection time reaches a bank at that bank's next firing. So each way to share the
segments of a cycle among the banks gives other fuel steps, and the right one explains lambda best.
"""

import itertools
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mixid.sampling.firing_order import EngineLayout
from mixid.sampling.marks import Marks, paired_injections, reported_marks, segment_counts
from mixid.sampling.series import EMPTY, Signals, valid, values_at
from mixid.signals import LAMBDA_OF_BANK, Floats, Series, Signal

_MAX_DEAD_TIME_S = 0.6
_ANSWER_S = 0.1
"""The part of lambda's answer that is fitted, on each side of its steepest point."""
_MAX_UNEVEN_CYLINDERS = 8
"""Larger engines alternate between their banks; a V8 with a cross-plane crank does not."""
_SPARE_LAGS = 2
_OWN_LAGS = 24
_MAX_ROWS = 8000
_MIN_STEPS = 10
_LEAST_STEP = 0.015
_MIN_LEAD = 25.0
"""In twice the log-likelihood, of the best order over the next: five standard deviations."""
_MIN_DECIDED_SHARE = 0.8
_MIN_OWN_SHARE = 0.98


def with_banks(signals: Signals, layout: EngineLayout) -> Signals:
    """The signals with a bank for each mark, or unchanged if lambda leaves that in doubt."""
    marks = reported_marks(signals, layout)
    sensors = [valid(signals.get(name, EMPTY)) for name in LAMBDA_OF_BANK.values()]
    if not len(marks.time_s) or not all(len(sensor.value) for sensor in sensors):
        return signals
    fuel_ms = np.array([paired_injections(signals, marks, layout, bank) for bank in (1, 2)])
    lambdas = np.array([np.interp(marks.time_s, *sensor) for sensor in sensors])
    banks = np.full(len(marks.time_s), np.nan)
    for part in _stretches(marks, fuel_ms):
        orders = _orders(layout.cylinders, len(part))
        segment_s = float(np.diff(marks.time_s[part]).mean())
        best = _by_updates(orders, fuel_ms[:, part])
        if best is None:
            best = _by_lambda(orders, fuel_ms[:, part], lambdas[:, part], segment_s)
        if best is not None:
            banks[part] = orders[best]
    if np.isfinite(banks).mean() < _MIN_DECIDED_SHARE:
        return signals
    time_s = segment_counts(signals, layout).time_s
    nearest = np.interp(time_s, marks.time_s, np.arange(len(banks))).round().astype(int)
    return {**signals, Signal.BANK: Series(time_s, banks[nearest])}


def answered_banks(signals: Signals, layout: EngineLayout) -> dict[int, int]:
    """For each bank's lambda, the bank whose injections it answers to, where the run shows that."""
    sensors = {bank: valid(signals.get(name, EMPTY)) for bank, name in LAMBDA_OF_BANK.items()}
    time_s, fuel_ms = _fuel_of_banks(signals, layout)
    if len(time_s) < _MIN_STEPS or not np.ptp(time_s):
        return {}
    steps = np.nan_to_num(np.diff(fuel_ms))
    # At rest, the fuel answers to lambda more than lambda to the fuel.
    if (
        np.sum(abs(steps) > _LEAST_STEP * np.nan_to_num(fuel_ms[:, 1:], nan=np.inf))
        < 2 * _MIN_STEPS
    ):
        return {}
    segment_s = float(np.diff(time_s).mean())
    found = {}
    for bank, sensor in sensors.items():
        if not (_keeps_time(time_s, segment_s) and _keeps_time(sensor.time_s, segment_s)):
            continue
        change = np.nan_to_num(np.diff(values_at(sensor, time_s, _MAX_DEAD_TIME_S)))
        if len(change):
            found[bank] = _leads(steps, change, segment_s)
    # Both sensors see the same steps, so what one shows far less clearly is its runners' timing.
    least = max([_MIN_LEAD, *(leads.max() / 2 for leads in found.values())])
    return {bank: int(leads.argmax()) + 1 for bank, leads in found.items() if leads.max() > least}


def _keeps_time(time_s: Floats, segment_s: float) -> bool:
    """Whether timestamps tell one segment from the next, as batched ones are not."""
    gaps_s = np.diff(time_s)
    return bool(len(gaps_s) and np.median(abs(gaps_s - gaps_s.mean())) < segment_s / 2)


def _fuel_of_banks(signals: Signals, layout: EngineLayout) -> tuple[Floats, Floats]:
    """Some even instants, and a row for each bank with the injection time that it last got."""
    is_paired = layout.injection_lag is not None or Signal.INJECTION_COUNTER in signals
    if layout.banks == 2 and layout.has_marks and is_paired:
        marks = reported_marks(signals, layout)
        if not len(marks.time_s):
            return np.empty(0), np.empty((2, 0))
        return marks.time_s, np.array(
            [
                paired_injections(signals, marks, layout, bank)[_last_own(marks.bank, bank)]
                for bank in (1, 2)
            ]
        )
    own = [valid(signals.get(name, EMPTY)) for name in (Signal.INJECTION_MS, Signal.INJECTION_2_MS)]
    if layout.banks != 2 or not all(len(series.value) for series in own):
        return np.empty(0), np.empty((2, 0))
    return own[0].time_s, np.array([np.interp(own[0].time_s, *series) for series in own])


def _last_own(order: Floats, bank: int) -> np.ndarray:
    return np.maximum.accumulate(np.where(order == bank, np.arange(len(order)), 0))


def _leads(steps: Floats, change: Floats, segment_s: float) -> Floats:
    """By how much each bank's steps explain lambda's changes better than the other's.

    The other's get more lags at both ends, since a mere delay is no evidence. Lambda's own past
    stands in for its noise and for the slow part of its answer.
    """
    lags = _answer_lags(steps.sum(axis=0), change, segment_s, widths=2)
    if lags is None:
        return np.zeros(2)
    nearby = np.convolve(abs(steps).sum(axis=0) > 0, np.ones(len(lags)))
    rows = np.flatnonzero(nearby) + lags[0]
    rows = rows[(rows >= max(lags[-1], _OWN_LAGS)) & (rows < len(change) - _SPARE_LAGS)]
    rows = rows[:: len(rows) // _MAX_ROWS + 1]
    if len(rows) < 5 * len(lags):
        return np.zeros(2)
    past = _lagged(change, rows, np.arange(1, _OWN_LAGS + 1))
    narrow, wide = np.transpose(
        [_costs(_lagged(own, rows, lags), change[rows], past) for own in steps]
    )
    return np.asarray(wide[::-1] - narrow)


def _stretches(marks: Marks, fuel_ms: Floats) -> list[np.ndarray]:
    """The marks between two breaks of the count, across which the order may have any phase."""
    known = np.flatnonzero(np.isfinite(fuel_ms).all(axis=0))
    breaks = (np.diff(known) > 1) | (np.diff(marks.stretch[known]) != 0)
    return [part for part in np.split(known, np.flatnonzero(breaks) + 1) if part[_MIN_STEPS:].size]


def _orders(cylinders: int, length: int) -> Floats:
    """A row for each possible order of the banks, with the bank of each mark."""
    places = cylinders if cylinders <= _MAX_UNEVEN_CYLINDERS and cylinders % 4 == 0 else 2
    halves = itertools.combinations(range(places), places // 2)
    return np.array([2.0 - np.isin(np.arange(length) % places, half) for half in halves])


def _by_updates(orders: Floats, fuel_ms: Floats) -> int | None:
    """Where each bank has a signal of its own, which changes only when that bank fires."""
    banks, marks = np.nonzero(np.diff(fuel_ms))
    if len(marks) < 2 * _MIN_STEPS:
        return None
    fitting = np.flatnonzero(np.mean(orders[:, marks + 1] == banks + 1, axis=1) > _MIN_OWN_SHARE)
    return int(fitting[0]) if len(fitting) == 1 else None


def _by_lambda(orders: Floats, fuel_ms: Floats, lambdas: Floats, segment_s: float) -> int | None:
    """The order under which the steps of the fuel explain the changes of lambda clearly best.

    If all steps come at the same place in the order, another order only delays them. So the best
    must win although its rivals are given more lags at both ends.
    """
    costs = np.zeros((2, len(orders)))
    for bank, (fuel, change) in enumerate(zip(fuel_ms, np.diff(lambdas), strict=True), 1):
        lags = _answer_lags(np.diff(fuel), change, segment_s)
        if lags is None:
            return None
        # Only where some order has a step; elsewhere all leave the same.
        nearby = np.convolve(np.diff(fuel) != 0, np.ones(len(lags) + _SPARE_LAGS))
        rows = np.flatnonzero(nearby) + lags[0]
        rows = rows[(rows >= lags[-1]) & (rows < len(change) - _SPARE_LAGS)]
        rows = rows[:: len(rows) // _MAX_ROWS + 1]
        if len(rows) < 5 * len(lags):
            return None
        steps = (_lagged(np.diff(fuel[_last_own(order, bank)]), rows, lags) for order in orders)
        costs += np.transpose([_costs(each, change[rows]) for each in steps])
    narrow, wide = costs
    best = int(np.argmin(narrow))
    return best if np.delete(wide, best).min() - narrow[best] > _MIN_LEAD else None


def _lagged(values: Floats, rows: np.ndarray, lags: np.ndarray) -> Floats:
    """A column for each of some consecutive lags, the longest first."""
    return np.asarray(sliding_window_view(values, len(lags))[rows - lags[-1]])


def _costs(steps: Floats, target: Floats, *others: Floats) -> list[float]:
    """Of least-squares fits without and with the spare lags of the steps: twice the negative
    log-likelihood, but for a constant."""
    regressors = np.hstack((steps, *others))
    normal, pull = regressors.T @ regressors, regressors.T @ target
    wide = np.arange(len(pull))
    spare = np.r_[:_SPARE_LAGS, steps.shape[1] - _SPARE_LAGS : steps.shape[1]]
    costs = []
    for used in (np.delete(wide, spare), wide):
        weights = np.linalg.solve(normal[used][:, used] + 1e-9 * np.eye(len(used)), pull[used])
        left = float(target @ target - weights @ pull[used])
        costs.append(len(target) * math.log(max(left, 1e-12)))
    return costs


def _answer_lags(
    steps: Floats, change: Floats, segment_s: float, widths: int = 1
) -> np.ndarray | None:
    """The segments after a step of the fuel in which lambda answers; None with too few steps."""
    longest = min(round(_MAX_DEAD_TIME_S / segment_s), len(steps) // 4)
    if np.count_nonzero(steps) < _MIN_STEPS or not longest:
        return None
    steepest = int(np.argmin([steps[: len(steps) - lag] @ change[lag:] for lag in range(longest)]))
    width = widths * int(np.clip(round(_ANSWER_S / segment_s), 4, 24))
    return np.arange(max(steepest - width, 0) - _SPARE_LAGS, steepest + width + _SPARE_LAGS + 1)
