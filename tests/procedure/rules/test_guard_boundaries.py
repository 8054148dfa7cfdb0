"""The guard's limits, on either side of each boundary. test_guard.py has its course of a run."""

import math

import pytest

from mixid.model.compensation import Compensation
from mixid.procedure.guard import Guard
from mixid.signals import RELEASE, Approved, Command, CompensationRequest, Operation
from tests.support.histories import HAIR, NOW_S, batch_at, says, settings_with
from tests.support.requests import COMMIT, KEEP, PROVING, READ, SOUND, UNSTABLE, writes

HOLD = Command(override=True)


def opened(needs_ms=(8,), proof=False, **limits):
    guard = Guard(settings_with(**limits))
    for need_ms in needs_ms:
        guard.observe(batch_at(0, injection_time=need_ms))
    guard.open_run(proof)
    return guard


def breach(guard, times_s, command=HOLD, request=None):
    """The guard's objection to the last of these cycles, having passed all the others."""
    for now_s in times_s:
        assert guard.violation is None
        approved = guard.approve(command, now_s, request)
    assert approved == (Approved(RELEASE) if guard.violation else Approved(command, request))
    return guard.violation


@pytest.mark.parametrize(
    ("need_ms", "limit_ms", "beyond", "words"),
    [
        (0.5, 0.5, -HAIR, "min_injection_ms"),
        (25, 25, HAIR, "max_injection_ms"),
        (8, 10, HAIR, "10.00 ms where the ECU gave 8.00 ms"),
        (8, 6, -HAIR, "6.00 ms where the ECU gave 8.00 ms"),
    ],
)
def test_the_injection_time_with_its_trim_may_be_at_a_limit(need_ms, limit_ms, beyond, words):
    for total_ms, expected in [(limit_ms, None), (limit_ms + beyond, words)]:
        command = Command(True, total_ms / 1.25, 0, 25)
        assert says(breach(opened([need_ms], max_trim_pct=25), [0], command), expected)


def test_the_fuel_need_is_the_mean_of_the_last_sixteen_valid_readings():
    guard = opened([100, 24, *[8] * 15, math.nan, None])
    assert says(breach(guard, [0], Command(True, 20)), "the ECU gave 9.00 ms")
    assert says(breach(opened([]), [0], Command(True, 8)), "the ECU gave nan ms")


def test_the_gap_between_commands_must_be_under_the_time_out():
    assert breach(opened(), [NOW_S, NOW_S, NOW_S + 0.25, NOW_S + 0.75 - HAIR]) is None
    assert says(breach(opened(), [NOW_S, NOW_S + 0.5]), "time-out")
    assert says(breach(opened(), [NOW_S, NOW_S - HAIR]), "time-out")


def test_a_run_may_last_exactly_its_limit():
    times_s = [NOW_S + tick / 4 for tick in range(21)]
    assert breach(opened(max_run_s=5), times_s) is None
    assert says(breach(opened(max_run_s=5), [*times_s, NOW_S + 5 + HAIR]), "longer than 5 s")


@pytest.mark.parametrize(("command", "request_"), [(HOLD, None), (None, READ)])
def test_thirty_commands_or_requests_pass_in_a_tenth_of_a_second(command, request_):
    for start_s, last_s, words in [(0, 0.1, None), (0, 0.1 - HAIR, "fast"), (1, 1.09, "fast")]:
        times_s = [start_s, *[start_s + 0.05] * 29, last_s]
        assert says(breach(opened(proof=True), times_s, command, request_), words)
    times_s = [*(tick / 4 for tick in range(40)), *[10] * 31]
    assert says(breach(opened(proof=True), times_s, command, request_), "fast")


def test_a_request_passes_beside_its_command_and_only_in_a_proof():
    assert opened(proof=True).approve(PROVING, 0, READ) == Approved(PROVING, READ)
    guard = Guard(settings_with())
    assert (guard.approve(None, 0, READ), guard.violation) == (Approved(), None)
    guard.open_run()
    assert guard.approve(HOLD, 0, READ) == Approved(HOLD)


def test_a_refused_request_does_not_repeat_the_release_of_a_stopped_run():
    guard = opened(proof=True)
    assert guard.approve(PROVING, 0, KEEP) == Approved(RELEASE)
    assert guard.approve(None, 0, KEEP) == Approved()


def test_a_refused_request_names_its_cause():
    def reason(*requests, command=PROVING):
        guard = opened(proof=True)
        for request in requests:
            guard.approve(command, 0, request)
        return guard.violation

    for bank in (1, 2):
        assert says(reason(*writes(SOUND), *writes(UNSTABLE, [bank]), COMMIT), "unstable")
    assert says(reason(*writes(SOUND), KEEP), "not allowed")
    assert says(reason(CompensationRequest(Operation.READ, 3, 0)), "not allowed")
    assert says(reason(*writes(SOUND), command=RELEASE), "outside an override")


@pytest.mark.parametrize(
    ("values", "field", "beyond", "words"),
    [
        (Compensation(0, 0, 0, 0, 0), "ecu_lag_s", -HAIR, "tau_s"),
        (Compensation(2, 0, 0, 0, 0), "ecu_lag_s", HAIR, "tau_s"),
        (Compensation(0, 0, 0, 0, 0), "alpha", -HAIR, "poles"),
        (Compensation(0, 0, 0, 0, 0), "beta", -HAIR, "poles"),
        (Compensation(0, 0.995, 0, 0.9, 0), "alpha", HAIR, "poles"),
        (Compensation(0, 0, 0.995, 0, 0.9), "beta", HAIR, "poles"),
        (Compensation(0, 0.5, 0.5, 2, -2), "a", HAIR, "shares"),
        (Compensation(0, 0.5, 0.5, 2, -2), "b", -HAIR, "shares"),
        (Compensation(0, 0.5, 0.5, -0.5, 0), "a", -HAIR, "shares"),
        (Compensation(0, 0.96, 0.96, 1, -0.04), "a", HAIR, "shares"),
        (Compensation(0, 0, 0, 0, 0, 1), "films", -1, "films"),
        (Compensation(0, 0, 0, 0, 0, 16), "films", 1, "films"),
        (Compensation(0, 0, 0, 0, 0, 2), "films", 0.5, "films"),
    ],
)
def test_a_committed_value_may_be_at_its_limit_but_not_beyond(values, field, beyond, words):
    assert values.flaw() is None
    assert says(values._replace(**{field: getattr(values, field) + beyond}).flaw(), words)


def test_the_zeros_of_a_committed_film_must_lie_within_their_radius():
    for radius, words in [(0.969, None), (0.971, "unstable")]:
        # With a = b = 0 the zeros are the poles; with no poles the one zero is -a / c.
        assert says(Compensation(0, radius, 0.5, 0, 0).flaw(), words)
        assert says(Compensation(0, radius, radius, 0, 0).flaw(), words)
        assert says(Compensation(0, 0, 0, radius / (1 + radius), 0).flaw(), words)
    assert says(Compensation(0, 0.97, 0, 0, 0).flaw(), "unstable")
    assert not Compensation(0, 0.5, 0, 1.5, -1).inverse_is_stable  # a complex pair on the circle
