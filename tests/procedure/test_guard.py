import math

import numpy as np
import pytest

from mixid.procedure.guard import Guard
from mixid.signals import RELEASE, Command, Series, Signal, SignalBatch
from mixid_drivers.frame import Frame
from tests.support.loop import settings_of

COMMAND_ID = 0x80
HOLD = Command(override=True)
FIXED = Command(True, 8.0, 1.0, 5.0)


def encode(command, alive_counter):
    """Frames that carry the command itself, so that a test can see what passed."""
    return [Frame(0.0, COMMAND_ID, (command, alive_counter))]


def injection(ms):
    return SignalBatch({Signal.INJECTION_MS: Series(np.zeros(20), np.full(20, ms))}, 0.0)


def open_guard(needed_ms=8.0, encoder=encode, **sections):
    guard = Guard(settings_of(**sections), encoder, lambda frame: frame.can_id == COMMAND_ID)
    guard.observe(injection(needed_ms))
    guard.open_run()
    return guard


def passed(guard, command, now_s=0.0):
    return [frame.data[0] for frame in guard.frames(command, now_s)]


@pytest.mark.parametrize(
    "command", [HOLD, FIXED, Command(True, 8.0, 5.0, 12.0), Command(True, 6.0, -5.0, 0.0)]
)
def test_a_command_within_the_limits_passes_unchanged(command):
    guard = open_guard()
    assert passed(guard, command) == [command]
    assert guard.violation is None


@pytest.mark.parametrize(
    ("needed_ms", "command", "setting"),
    [
        (8.0, Command(True, None, 5.01), "max_pedal_offset_pct"),
        (8.0, Command(True, None, -5.01), "max_pedal_offset_pct"),
        (8.0, Command(True, None, math.nan), "max_pedal_offset_pct"),
        (8.0, Command(True, None, 0.0, 12.1), "max_trim_pct"),
        (8.0, Command(True, None, 0.0, -math.inf), "max_trim_pct"),
        (8.0, Command(True, None, 0.0, math.nan), "max_trim_pct"),
        (8.0, Command(True, math.nan), "max_injection_ms"),
        (24.0, Command(True, 24.0, 0.0, 5.0), "max_injection_ms"),
        (0.5, Command(True, 0.49), "min_injection_ms"),
        (8.0, Command(True, 10.1), "max_injection_change_pct"),
        (8.0, Command(True, 6.5, 0.0, -10.0), "max_injection_change_pct"),
        (math.nan, FIXED, "max_injection_change_pct"),
    ],
)
def test_a_breach_becomes_a_release_for_the_rest_of_the_run(needed_ms, command, setting):
    guard = open_guard(needed_ms)
    assert passed(guard, command) == [RELEASE]
    assert f"limits.{setting}" in guard.violation
    assert passed(guard, HOLD, 0.01) == [RELEASE]


def test_it_is_silent_outside_a_run_but_lets_a_release_through():
    guard = open_guard()
    guard.close_run()
    assert passed(guard, HOLD) == passed(guard, None) == []
    assert passed(guard, RELEASE) == [RELEASE]


def test_a_release_carries_nothing_else_and_ends_the_overrides():
    guard = open_guard()
    assert passed(guard, Command(False, 60.0, 90.0, 30.0)) == [RELEASE]
    assert passed(guard, HOLD, 0.01) == []


def test_silence_after_an_override_becomes_one_release():
    guard = open_guard()
    assert passed(guard, None) == []
    assert passed(guard, HOLD) == [HOLD]
    assert [passed(guard, None, 0.01), passed(guard, None, 0.02)] == [[RELEASE], []]


def test_listen_only_transmits_nothing_at_all():
    guard = open_guard(can={"listen_only": True})
    assert passed(guard, HOLD) == passed(guard, RELEASE) == []


def test_the_alive_counter_counts_every_frame():
    guard = open_guard()
    counts = [guard.frames(command, 0.0)[0].data[1] for command in (HOLD, FIXED, RELEASE, RELEASE)]
    assert np.diff(counts).tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("period_s", "last_s", "cause"),
    [(0.01, 5.0, "max_run_s"), (0.001, 0.029, "faster"), (0.1, 0.0, "time-out")],
)
def test_timing_is_limited(period_s, last_s, cause):
    guard = open_guard(limits={"max_run_s": 5})
    times_s = (np.arange(600) * period_s).tolist()
    through_s = [now_s for now_s in times_s if passed(guard, HOLD, now_s) == [HOLD]]
    assert through_s[-1] == pytest.approx(last_s)
    assert cause in guard.violation


def test_opening_again_does_not_lengthen_a_run():
    guard = open_guard(limits={"max_run_s": 5})
    for tick in range(502):
        guard.open_run()
        last = passed(guard, HOLD, tick / 100)
    assert last == [RELEASE]


def test_a_late_loop_may_catch_up():
    guard = open_guard()
    times_s = [*np.arange(0, 0.5, 0.01), *[0.58] * 9, *np.arange(0.59, 1, 0.01)]
    assert all(passed(guard, HOLD, now_s) == [HOLD] for now_s in times_s)


def test_the_fixed_time_cannot_walk_away_by_being_reported_back():
    guard = open_guard()
    assert passed(guard, Command(True, 9.5)) == [Command(True, 9.5)]
    guard.observe(injection(9.5))
    assert passed(guard, Command(True, 11.0), 0.01) == [RELEASE]


def test_the_next_run_starts_afresh_at_its_own_need():
    guard = open_guard()
    passed(guard, FIXED)
    passed(guard, Command(True, 20.0), 0.01)
    guard.close_run()
    guard.observe(injection(20.0))
    guard.open_run()
    assert passed(guard, Command(True, 20.0), 500.0) == [Command(True, 20.0)]


def test_a_frame_off_the_allow_list_never_leaves():
    guard = open_guard(encoder=lambda *args: [*encode(*args), Frame(0.0, 0x7DF, b"\x04")])
    assert passed(guard, HOLD) == [RELEASE]
    assert "not a command frame" in guard.violation


def test_a_failing_encoder_gives_a_release():
    def picky(command, alive_counter):
        if command.override:
            raise OverflowError("too large")
        return encode(command, alive_counter)

    guard = open_guard(encoder=picky)
    assert passed(guard, FIXED) == [RELEASE]
    assert "too large" in guard.violation
