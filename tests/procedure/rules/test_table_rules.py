"""The rules of the guard and of an abort that are a proof of tables' own."""

import math
import re
from types import SimpleNamespace

import pytest

from mixid.procedure.guard import Guard
from mixid.signals import RELEASE, Command, CompensationRequest, Operation
from tests.support.histories import HAIR, NOW_S, TICK_S, says, settings_with
from tests.support.overrides import HOLD, Override, assert_aborts

PROVING = Command(override=True, compensate=True)
COMMIT, KEEP, READ, WRITE = (
    CompensationRequest(Operation[name]) for name in ("COMMIT", "KEEP", "READ", "WRITE")
)
SOUND, TIMES_S = SimpleNamespace(flaw=None), (0.0, 1.0, 60.0)


def opened(proof=True):
    guard = Guard(settings_with())
    guard.open_run(proof)
    return guard


@pytest.mark.parametrize(
    ("steps", "passed"),
    [
        ([(PROVING, COMMIT), (PROVING, KEEP), (RELEASE, READ)], [True, True, True]),
        ([(PROVING, KEEP)], [False]),
        ([(PROVING, WRITE)], [False]),
        ([(RELEASE, COMMIT)], [False]),
        ([(PROVING, COMMIT), (RELEASE, KEEP)], [True, False]),
    ],
)
def test_approved_tables_are_committed_and_then_kept_only_in_an_override(steps, passed):
    guard = opened()
    assert guard.approve_tables(SOUND, TIMES_S) == (SOUND, TIMES_S)
    assert [guard.approve(command, 0.0, it).request == it for command, it in steps] == passed
    assert says(guard.violation, None if all(passed) else "change of tables that is not allowed")


@pytest.mark.parametrize(
    ("flaw", "time_s", "words"),
    [
        ("all rings", 1.0, "tables in which all rings"),
        *((None, each, "longer than a run") for each in (math.nan, -HAIR, 60 + HAIR)),
    ],
)
def test_flawed_tables_or_endless_ramps_end_the_proof(flaw, time_s, words):
    guard = opened()
    assert guard.approve_tables(SimpleNamespace(flaw=flaw), (1.0, time_s, 1.0)) is None
    assert says(guard.violation, words)
    assert guard.approve(PROVING, 0.0).command == RELEASE


def test_tables_are_approved_only_before_a_proofs_override():
    overriding, released = opened(), opened()
    overriding.approve(PROVING, 0.0)
    released.approve(RELEASE, 0.0)
    for guard in (opened(proof=False), overriding, released):
        assert guard.approve_tables(SOUND, TIMES_S) is None
        assert re.search("command: tables outside the start of a proof.$", guard.violation)


def test_only_the_films_flag_may_drop_and_only_while_a_proof_has_shut_the_gates():
    def run(command, **flags):
        override = Override()
        override.history.gates_shut_until_s = NOW_S + 0.5
        return override.run(3, command, **flags)

    found = run(PROVING, film_compensation_active=0, load_filter_active=1)
    assert_aborts(found, "did not leave film compensation on. A proof needs", 0.5 + TICK_S)
    assert_aborts(run(PROVING, load_filter_active=0), "did not leave the load filter", TICK_S)
    override = Override()
    override.history.gates_shut_until_s = math.inf
    assert says(override.run(3, HOLD, film_compensation_active=1)[0], "did not disable film")
