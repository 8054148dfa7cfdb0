"""The history on which the start conditions and the abort rules rest."""

import math

from mixid.procedure.history import Debounce, History, SignalHistory
from mixid.signals import Signal
from tests.support.histories import HAIR, batch_at


def history_with(*values):
    """One point every second, from 1 s on."""
    history = SignalHistory()
    for now_s, value in enumerate(values, 1):
        history.add([value], now_s)
    return history


def test_a_batch_becomes_the_mean_of_its_valid_readings():
    history = SignalHistory()
    assert math.isnan(history.latest)
    assert (history.heard_s, history.valid_s) == (-math.inf, -math.inf)
    history.add([1, 2, math.inf, 6, math.nan], 5)
    history.add([math.nan], 6)
    assert (history.latest, history.valid_s, history.heard_s) == (6, 5, 6)
    assert [part.tolist() for part in history.since(0)] == [[5], [3]]


def test_a_reading_counts_as_older_by_its_own_signals_delay():
    history = History({"speed": 0.5})
    for now_s in range(1, 7):
        history.observe(batch_at(now_s), now_s)
    speed, flow = history[Signal.SPEED_RPM], history[Signal.AIR_FLOW_KG_H]
    assert (speed.heard_s, speed.valid_s, flow.heard_s, flow.valid_s) == (5.5, 5.5, 6, 6)
    assert speed.since(0).time_s.tolist() == [1.5, 2.5, 3.5, 4.5, 5.5]


def test_it_remembers_four_seconds_and_a_bounded_number_of_points():
    assert history_with(*range(1, 9)).since(0).value.tolist() == [4, 5, 6, 7, 8]
    history = SignalHistory()
    for _ in range(4001):
        history.add([1], 1)
    assert [part.size for part in history.since(0)] == [4000, 4000]


def test_median_and_mean_take_the_points_after_the_start_or_else_the_latest():
    history = history_with(100, 1, 2, 9)
    assert (history.median(1), history.mean(1)) == (2, 4)
    assert (history.median(4), history.mean(4)) == (9, 9)


def test_the_median_of_the_last_points_makes_do_with_fewer():
    history = history_with(100, 90, 1, 9, 2)
    assert [history.median_of_last(count) for count in (1, 3, 9)] == [2, 2, 9]


def test_time_outside_adds_up_and_time_inside_cancels_half_as_much():
    debounce = Debounce(1.0)
    assert debounce.is_outside is False
    course = [(True, 1), (False, 0.5), (True, 0.25), (True, HAIR), (False, 0), (False, 9)]
    assert [debounce.lasts(*each) for each in course] == [False] * 3 + [True] + [False] * 2
    assert [debounce.lasts(True, elapsed_s) for elapsed_s in (1, HAIR)] == [False, True]


def test_block_means_leave_out_empty_blocks():
    history = history_with(100, 1, 2, 4, 9)
    assert history.block_means(1, 2, 2) == [1, 3]
    assert history.block_means(1, 0.5, 5) == [1, 2]


def test_a_flag_that_is_not_on_the_bus_is_off():
    history = History()
    history.observe(batch_at(0, purge_active=1), 0)
    flags = (Signal.PURGE_ACTIVE, Signal.OVERRIDE_ACTIVE, Signal.EGR_ACTIVE)
    assert [history.is_on(flag) for flag in flags] == [True, False, False]
