"""Each start condition and the end of settling, on either side of its boundary."""

import math

import pytest

from mixid.procedure import conditions
from mixid.procedure.conditions import StartConditions
from mixid.procedure.history import History
from tests.support.histories import (
    HAIR,
    NOW_S,
    TICK_S,
    batch_at,
    history_of,
    says,
    settings_with,
    step,
)

SETTINGS = settings_with(steady_speed_pct=12.5, steady_air_pct=6.25)


def test_a_missing_signal_is_named():
    needed = ("speed", "air_flow", "injection_time", "coolant_temperature", "override_active")
    for name in (*needed, "lambda_1", "lambda_2"):
        history = history_of(length_s=TICK_S, **{name: None})
        assert says(conditions.unfit(SETTINGS, history, NOW_S), f"No {name} signal")
    assert says(conditions.unfit(SETTINGS, History(), NOW_S), "No speed, air_flow, injection")


def test_load_and_the_lambda_of_an_absent_bank_are_not_needed():
    one_bank = settings_with({"engine": {"cylinders": 4, "banks": 1}})
    assert conditions.unfit(one_bank, history_of(load=None, lambda_2=None), NOW_S) is None


@pytest.mark.parametrize(
    ("name", "allowed_s"),
    [("speed", 0.25), ("lambda_2", 0.25), ("purge_active", 0.25), ("coolant_temperature", 2.5)],
)
def test_a_signal_is_stale_or_invalid_after_its_time(name, allowed_s):
    for lost, words in [(None, f"stale: none for {allowed_s + HAIR:.1f} s"), (math.nan, "invalid")]:
        history = history_of(**{name: step(1, lost, NOW_S - allowed_s)})
        assert conditions.bad_signal(SETTINGS, history, NOW_S) is None
        assert says(
            conditions.bad_signal(SETTINGS, history, NOW_S + HAIR), f"{name} signal is {words}"
        )


@pytest.mark.parametrize(("name", "allowed_s"), [("speed", 0.125), ("coolant_temperature", 1.25)])
def test_a_signals_delay_may_take_half_of_the_time_until_it_is_stale(name, allowed_s):
    too_old = f"{name} signal is {1000 * allowed_s + 1:g} ms old"
    for delay_s, words in [(allowed_s, None), (allowed_s + 0.001, too_old)]:
        history = History({name: delay_s})
        history.observe(batch_at(NOW_S), NOW_S)
        assert says(conditions.bad_signal(SETTINGS, history, NOW_S), words)


def test_a_signal_that_was_invalid_and_then_stopped_is_stale():
    def reason(stopped_s):
        history = history_of(speed=lambda t: step(step(1, math.nan, 14)(t), None, stopped_s)(t))
        return conditions.bad_signal(SETTINGS, history, NOW_S)

    assert says(reason(NOW_S - 0.25), "stale")
    assert says(reason(NOW_S - 0.25 + TICK_S), "invalid")


@pytest.mark.parametrize(
    ("name", "limit", "beyond", "words"),
    [
        ("speed", 500, -HAIR, "speed is 500 rpm"),
        ("speed", 7000, HAIR, "speed is 7000 rpm"),
        ("coolant_temperature", 70, -HAIR, "cold"),
        ("coolant_temperature", 115, HAIR, "too hot"),
        ("lambda_1", 0.75 + 0.03, -HAIR, "bank 1 is 0.78"),
        ("lambda_2", 1.25 - 0.03, HAIR, "bank 2 is 1.22"),
        ("air_flow", HAIR, -HAIR, "air flow is zero"),
        ("injection_time", HAIR, -HAIR, "no fuel"),
        ("override_active", 0, 1, "already overridden"),
    ],
)
def test_a_value_may_be_at_its_limit_but_not_beyond(name, limit, beyond, words):
    for value, expected in [(limit, None), (limit + beyond, words)]:
        history = history_of(length_s=TICK_S, **{name: value})
        assert says(conditions.unfit(SETTINGS, history, NOW_S), expected)


def test_one_damaged_speed_frame_is_not_out_of_range():
    for frames, words in [(1, None), (2, "speed is 16000 rpm")]:
        history = history_of(speed=step(2000, 16000, NOW_S - frames * TICK_S))
        assert says(conditions.out_of_range(SETTINGS, history), words)


def test_a_warm_up_has_its_own_coldest_engine():
    warm_up = settings_with({"warm_up": {"enabled": True}})
    for coolant_c, words in [(10, None), (10 - HAIR, "at least 10 °C")]:
        history = history_of(length_s=TICK_S, coolant_temperature=coolant_c)
        assert says(conditions.out_of_range(warm_up, history), words)


def test_air_flow_and_lambda_are_judged_over_the_last_second():
    def reason(**signals):
        return conditions.unfit(SETTINGS, history_of(**signals), NOW_S)

    assert says(reason(air_flow=step(128, 0, NOW_S - 1)), "air flow is zero")
    assert reason(air_flow=step(128, 0, NOW_S - 1 + TICK_S)) is None
    assert says(reason(lambda_1=step(1, 1.3, NOW_S - 0.75)), "no room")
    assert reason(lambda_1=step(1, 1.3, NOW_S - 0.25)) is None


@pytest.mark.parametrize(
    ("name", "low", "high", "words"),
    [("speed", 1500, 1700, "speed varied by 12.5%"), ("air_flow", 124, 132, "flow varied by 6.3%")],
)
def test_the_engine_may_vary_by_its_limit_in_two_seconds(name, low, high, words):
    def reason(signal):
        return conditions.unsteady(SETTINGS, history_of(**{name: signal}), NOW_S)

    middle_s = NOW_S - 1 - TICK_S
    assert reason(step(low, high, middle_s)) is None
    assert says(reason(step(low, high + HAIR, middle_s)), words)
    assert reason(step(10 * high, low, NOW_S - 2)) is None
    assert says(reason(step(10 * high, low, NOW_S - 2 + TICK_S)), "not steady")


def test_steadiness_needs_a_positive_reading_in_every_half_second():
    def reason(**signals):
        return conditions.unsteady(SETTINGS, history_of(**signals), NOW_S)

    assert says(reason(speed=step(None, 2000, NOW_S - 1.5 - TICK_S)), "The speed had gaps")
    assert reason(speed=step(None, 2000, NOW_S - 1.5 - 2 * TICK_S)) is None
    assert says(reason(air_flow=0), "The air flow had gaps")
    assert reason(air_flow=HAIR) is None


def test_the_operating_point_is_that_of_the_last_second():
    def point(**signals):
        return conditions.operating_point(history_of(**signals), NOW_S)

    assert point(speed=step(1000, 2000, NOW_S - 0.5), load=None) == (1500, None)
    assert point(load=step(50, None, NOW_S - 1)) == (2000, None)
    assert point(load=step(50, None, NOW_S - 1 + TICK_S)) == (2000, 50)


def test_settling_lasts_from_one_and_a_half_to_six_seconds():
    def settled(waited_s, **signals):
        return conditions.has_settled(SETTINGS, history_of(**signals), waited_s, NOW_S)

    assert (settled(1.5 - HAIR), settled(1.5)) == (False, True)
    moving = {"lambda_2": step(1, 0.9, NOW_S - 0.25)}
    assert (settled(6 - HAIR, **moving), settled(6, **moving)) == (False, True)
    assert settled(2, lambda_1=step(0, 0.005 - HAIR, NOW_S - 0.25))
    assert not settled(2, lambda_1=step(0, 0.005, NOW_S - 0.25))
    assert settled(2, lambda_1=step(1, 2, NOW_S - 0.5))  # most of the last 0.9 s
    assert settled(2, lambda_1=step(1, 2, NOW_S - 0.125))  # as short as a misfire


def watching(since_s=0.0, **signals):
    start = StartConditions(SETTINGS, history_of(**signals))
    start.restart_watch(since_s)
    return start


def test_steadiness_counts_once_the_engine_has_been_watched_for_two_seconds():
    rising = {"speed": step(2000, 3000, NOW_S - 1)}
    assert says(watching(NOW_S - 2, **rising).obstacle(NOW_S), "not steady")
    assert watching(NOW_S - 2 + HAIR, **rising).obstacle(NOW_S) is None
    assert says(watching(coolant_temperature=20, **rising).obstacle(NOW_S), "cold")


def test_the_watch_begins_with_the_first_speed_and_again_after_a_gap():
    history = History()
    start = StartConditions(SETTINGS, history)
    assert not start.can_judge_steadiness(NOW_S)
    for now_s, since_s in [(1, 1), (1.25, 1), (1.5 + HAIR, 1.5 + HAIR)]:
        start.saw_speed(now_s)
        history.observe(batch_at(now_s), now_s)
        assert start.can_judge_steadiness(since_s + 2)
        assert not start.can_judge_steadiness(since_s + 2 - HAIR)


def test_a_foreign_command_blocks_the_start_for_a_second():
    start = watching()
    for seen_s, words in [(NOW_S - 1, None), (NOW_S - 1 + HAIR, "Someone else")]:
        start.saw_foreign_command(seen_s)
        assert says(start.obstacle(NOW_S), words)


def test_trouble_is_only_what_needs_an_operator():
    for signals, words in [
        ({"speed": None}, "No speed"),
        ({"lambda_1": step(1, None, NOW_S - 1)}, "stale"),
        ({"override_active": 1}, "already overridden"),
        ({"coolant_temperature": 120}, "too hot"),
        ({"speed": step(2000, 3000, NOW_S - 1)}, None),
        ({"lambda_1": 1.25, "lambda_2": 0.75, "injection_time": 0}, None),
        ({"lambda_1": 1.25 + HAIR}, "bank 1 was 1.25, outside 0.75 to 1.25"),
        ({"lambda_2": 0.75 - HAIR}, "too rich"),
        ({"lambda_2": step(1, 1.4, NOW_S - 0.25)}, None),
        ({"lambda_2": step(1, 1.4, NOW_S - 0.25 - TICK_S)}, "too lean"),
    ]:
        assert says(watching(**signals).trouble(NOW_S), words), signals
