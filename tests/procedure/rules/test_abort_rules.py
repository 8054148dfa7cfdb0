"""The abort rules that have no module of their own, on either side of their boundaries."""

import math
from unittest import mock

import pytest

from mixid.signals import ECU_FUNCTIONS, Command
from tests.support.histories import (
    HAIR,
    NOW_S,
    TICK_S,
    says,
    step,
)
from tests.support.overrides import FIXED, Override, assert_aborts

COMPENSATED = Command(True, compensate=True)


def test_a_stall_of_the_ecus_time_out_or_a_clock_that_goes_back_aborts():
    for elapsed_s, words in [(0, None), (0.5 - HAIR, None), (0.5, "for 500 ms"), (-HAIR, "stall")]:
        assert says(Override().check_at(NOW_S + elapsed_s), words), elapsed_s
    assert says(Override().check_at(NOW_S + 3), "stalled for 3000 ms")


def test_a_bad_signal_or_a_value_out_of_range_aborts():
    assert_aborts(Override().run(1, lambda_2=math.nan), "lambda_2 signal is invalid", 0.3125)
    assert_aborts(Override().run(1, coolant_temperature=116), "too hot", TICK_S)


@pytest.mark.parametrize("bank", [1, 2])
@pytest.mark.parametrize(("limit", "beyond"), [(1.25, HAIR), (0.75, -HAIR)])
def test_lambda_may_be_outside_its_window_for_as_long_as_a_misfire(bank, limit, beyond):
    assert Override().run(0.5, **{f"lambda_{bank}": limit}) is None
    found = Override().run(0.5, **{f"lambda_{bank}": limit + beyond})
    assert_aborts(found, f"bank {bank} was {limit}", 0.25 + TICK_S)


def test_the_ecu_has_two_seconds_to_confirm_the_override():
    override = Override()
    found = override.run(3, override_active=0)
    assert_aborts(found, "did not confirm the override within 2 s", 2 + TICK_S)
    assert override.rules.override_is_confirmed is False
    late = Override()
    assert late.run(2.5, override_active=step(0, 1, NOW_S + 2)) is None
    assert late.rules.override_is_confirmed


def test_the_ecu_has_two_seconds_to_disable_its_functions():
    found = Override().run(3, purge_active=1, egr_active=1, post_injection_active=0)
    assert_aborts(found, "did not disable purge, EGR within 2 s", 2 + TICK_S)


def test_a_dropped_override_or_a_function_back_on_aborts_at_once():
    changes = {flag: f"turned {name} back on" for flag, name in ECU_FUNCTIONS.items()}
    for flag, words in changes.items():
        override = Override()
        assert override.check_at(NOW_S, **{flag: 0}) is None
        assert_aborts(override.run(1, **{flag: 1}), words, TICK_S)
    found = Override().run(1, override_active=step(1, 0, NOW_S + TICK_S))
    assert_aborts(found, "dropped the override", 2 * TICK_S)


def test_a_proof_needs_the_compensation_on():
    on = {"film_compensation_active": 1, "load_filter_active": 1}
    off = dict.fromkeys(on, 0)
    override = Override()
    assert override.run(0.25, COMPENSATED, override_active=0, **off) is None
    assert override.run(0.25, COMPENSATED, **on) is None
    assert override.rules.override_is_confirmed
    assert "turned purge back on" in override.run(1, COMPENSATED, purge_active=1, **on)[0]
    found = Override().run(1, COMPENSATED, **off)
    assert_aborts(found, "did not leave film compensation, the load filter on", TICK_S)


def test_a_fault_of_the_response_aborts():
    override = Override()
    assert override.run(1, Command(True, None, 5)) is None
    assert says(override.run(2, Command(True, None, -5))[0], "air flow is frozen")
    assert_aborts(Override().run(3, FIXED, injection_time=10), "not the 8.00 ms set", 2)


def test_the_response_is_checked_five_times_a_second_on_a_confirmed_and_steady_engine():
    override = Override(now_s=0.0)
    check = override.rules.response.check = mock.Mock(return_value=None)
    for now_s in (0.2 - HAIR, 0.2, 0.4 - HAIR, 0.4):
        assert override.check_at(now_s) is None
    assert override.check_at(0.59, speed=2150) is None
    assert override.check_at(0.61, speed=2150) is None
    assert check.mock_calls == [mock.call(0.2), mock.call(0.4)]

    unconfirmed = Override()
    unconfirmed.rules.response.check = mock.Mock(return_value="No response.")
    assert unconfirmed.run(1, override_active=0) is None
