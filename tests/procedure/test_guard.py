"""The guard by itself: its limits on commands and on compensation requests."""

import math
import re

import numpy as np
import pytest

from mixid.procedure.guard import Guard
from mixid.signals import (
    RELEASE,
    Approved,
    Command,
    CompensationRequest,
    Operation,
    Series,
    Signal,
    SignalBatch,
)
from tests.support.loop import settings_of
from tests.support.parts import ROOT
from tests.support.requests import COMMIT, KEEP, PROVING, READ, SOUND, UNSTABLE, writes

HOLD = Command(override=True)
FIXED = Command(True, 8.0, 1.0, 5.0)


def injection(ms):
    return SignalBatch({Signal.INJECTION_MS: Series(np.zeros(20), np.full(20, ms))}, 0.0)


def open_guard(needed_ms=8.0, **sections):
    guard = Guard(settings_of(**sections))
    guard.observe(injection(needed_ms))
    guard.open_run()
    return guard


def passed(guard, command, now_s=0.0):
    approved = guard.approve(command, now_s).command
    return [approved] if approved else []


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


def test_a_clock_that_goes_back_gives_a_release():
    guard = open_guard()
    assert passed(guard, HOLD, 1.0) == [HOLD]
    assert passed(guard, HOLD, 0.99) == [RELEASE]
    assert "time-out" in guard.violation


@pytest.mark.parametrize("first", [Command(True, 9.5), Command(True, None, 0.0, 10.0)])
def test_the_fuel_need_is_frozen_once_a_command_changes_the_fuel(first):
    """Else the ECU would report our own command back as the need, which could then drift."""
    guard = open_guard()
    assert passed(guard, first) == [first]
    guard.observe(injection(9.5))
    assert passed(guard, Command(True, 11.0), 0.01) == [RELEASE]
    assert "where the ECU gave 8.00 ms" in guard.violation


def test_the_fuel_need_follows_the_ecu_while_only_the_pedal_moves():
    guard = open_guard()
    passed(guard, Command(True, None, 3.0))
    guard.observe(injection(9.5))
    assert passed(guard, Command(True, 11.0), 0.01) == [Command(True, 11.0)]


def test_the_next_run_starts_afresh_at_its_own_need():
    guard = open_guard()
    passed(guard, FIXED)
    passed(guard, Command(True, 20.0), 0.01)
    guard.close_run()
    guard.observe(injection(20.0))
    guard.open_run()
    assert passed(guard, Command(True, 20.0), 500.0) == [Command(True, 20.0)]


def test_a_stop_from_outside_gives_a_release_and_the_first_breach_is_reported():
    guard = open_guard()
    assert guard.stop("one") == guard.stop("two") == Approved(RELEASE)
    assert guard.violation == "The guard stopped a command: one."
    assert passed(guard, HOLD) == [RELEASE]


def test_only_the_guard_makes_an_approved():
    makers = [
        path.relative_to(ROOT).as_posix()
        for path in ROOT.glob("service/**/*.py")
        if re.search(r"\bApproved\(", path.read_text())
    ]
    assert makers == ["service/mixid/procedure/guard.py"]


def guarded(requests, command=PROVING, proof=True, **sections):
    """How many of the requests pass, and the guard."""
    guard = Guard(settings_of(**sections))
    guard.open_run(proof=proof)
    sent = [guard.approve(command, 0.01 * tick, each) for tick, each in enumerate(requests)]
    return sum(approved.request is not None for approved in sent), guard


def test_the_guard_passes_a_sound_set():
    requests = [READ, *writes(SOUND), COMMIT, COMMIT, KEEP]
    count, guard = guarded(requests)
    assert (count, guard.violation) == (len(requests), None)
    assert guarded([READ], command=RELEASE)[0] == 1
    guard.close_run()
    assert guard.approve(None, 1.0, READ) == Approved()


@pytest.mark.parametrize(
    "requests",
    [
        [*writes(UNSTABLE), COMMIT],
        [*writes(SOUND._replace(ecu_lag_s=3)), COMMIT],
        [*writes(SOUND, banks=[1]), COMMIT],
        [*writes(SOUND), KEEP],
        [*writes(SOUND), COMMIT, *writes(UNSTABLE), COMMIT],
        [CompensationRequest(Operation.WRITE, 1, 0, math.nan)],
        [CompensationRequest(Operation.WRITE, 3, 0, 0.1)],
        [CompensationRequest(Operation.WRITE, 1, 6, 0.1)],
        [CompensationRequest(9)],
    ],
)
def test_the_guard_stops_the_last_request_and_releases(requests):
    count, guard = guarded(requests)
    assert count == len(requests) - 1
    assert guard.violation
    assert guard.approve(PROVING, 0.01 * len(requests), KEEP) == Approved(RELEASE)


@pytest.mark.parametrize("command", [None, RELEASE, PROVING])
def test_the_guard_passes_no_request_outside_a_proof_and_no_write_outside_an_override(command):
    assert guarded([READ, *writes(SOUND)], command, proof=False)[0] == 0
    assert guarded([READ], command, can={"listen_only": True})[0] == 0
    assert guarded(writes(SOUND), command)[0] == (12 if command is PROVING else 0)


def test_the_guard_limits_the_rate_of_requests():
    _, guard = guarded([])
    assert sum(guard.approve(None, 0.0, READ).request == READ for _ in range(100)) == 30
    assert "too fast" in guard.violation
