"""Throttles with a stop, a deadband or little room: the swing is right, or the limit is named."""

import re

import pytest

from bench.scoring import as_reported
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.stream import Pipeline
from mixid.procedure.machine import Phase
from mixid.results.result import Origin
from tests.procedure.test_following import informed_loop
from tests.support.loop import EXCITING, QUICK_BUS, Loop, settings_of
from tests.support.runs import SHORT_COURSE, assert_close_to

IDLE = {"speed_rpm": 800, "load_pct": 15, "idle_load_pct": 15}
BASIC = {"model": "basic"}


def air_stage(sim, fuel="fixed"):
    procedure = {"fuel": fuel, "sequence": "air-then-fuel", "max_excitation_s": 16}
    loop = Loop(settings_of(sim=sim | {"bus_period_s": 0.007}, procedure=procedure), tick_s=0.02)
    loop.run_for(0.2)
    loop.start()
    loop.run_until(lambda: loop.procedure.phase is Phase.FUEL or loop.endings)
    return loop


@pytest.mark.parametrize(
    ("sim", "lowest_pct", "highest_pct"),
    [
        (IDLE, 0, 10),
        (IDLE | {"pedal_deadband_pct": 1}, 0, 10),
        ({"load_pct": 20, "idle_load_pct": 19.4}, -3, 10),
        ({"load_pct": 20, "pedal_deadband_pct": 0.2}, -10, 10),
        ({"load_pct": 20, "pedal_deadband_pct": 2}, -10, 10),
        ({"pedal_deadband_pct": 4}, -4, 4),
        ({"load_pct": 80, "full_load_pct": 100}, -6, 5),
    ],
    ids=str,
)
def test_each_side_gets_the_swing_that_it_has_room_for(sim, lowest_pct, highest_pct):
    loop = air_stage(sim)
    assert not loop.endings
    changes_pct = loop.flow_changes_pct
    last_pct = min(changes_pct[-100:]), max(changes_pct[-100:])
    assert last_pct == pytest.approx((lowest_pct, highest_pct), abs=1.5)
    assert max(map(abs, changes_pct)) < 13


@pytest.mark.parametrize(
    ("sim", "words"),
    [
        ({"load_pct": 97, "full_load_pct": 100}, "nearly wide open"),
        ({"pedal_deadband_pct": 6}, "with a deadband"),
    ],
    ids=str,
)
@pytest.mark.parametrize("fuel", ["follow", "fixed"])
def test_a_throttle_with_no_room_is_named(sim, words, fuel):
    (ending,) = air_stage(sim, fuel).endings
    assert words in ending.abort_reason
    assert "limits.max_pedal_offset_pct" in ending.abort_reason


def behind_a_deadband(**sections):
    sim = {"load_pct": 20, "pedal_deadband_pct": 3, "ecu_timeout_s": 1} | QUICK_BUS
    return Loop(settings_of(sim=sim, **sections), tick_s=0.02)


def test_a_pedal_that_is_slow_to_tune_leaves_the_fuel_its_turn_and_never_joins_it():
    loop = behind_a_deadband(procedure={"max_excitation_s": 2})
    assert loop.identify().abort_reason is None
    stages_s = [loop.tick_s * loop.phases.count(phase) for phase in EXCITING]
    assert stages_s == pytest.approx([1.5, 0.5, 0], abs=1.5 * loop.tick_s)
    assert Phase.BOTH not in loop.phases


@pytest.mark.parametrize(
    "sections",
    [
        {"procedure": {"max_excitation_s": 4}},
        {"procedure": {"max_excitation_s": 6, "sequence": "air-then-fuel"}},
        {"limits": {"max_run_s": 6}},
    ],
    ids=str,
)
def test_a_run_too_short_for_the_ramps_blames_its_length_and_not_the_ecu(sections):
    loop = behind_a_deadband(**sections)
    reason = loop.identify().abort_reason
    assert "max_excitation_s" in reason and "max_run_s" in reason and "ECU" not in reason
    assert Phase.FUEL not in loop.phases


def test_a_ramp_does_not_jump_after_a_stall():
    loop = behind_a_deadband(limits={"ecu_timeout_s": 1, "stale_s": 1})
    loop.run_for(0.2)
    loop.start()
    loop.run_until(lambda: loop.sent and loop.sent[-1].request.pedal_offset_pct < -2)
    before_pct = loop.sent[-1].request.pedal_offset_pct
    loop.stall(0.6)
    loop.tick()
    assert 0 < before_pct - loop.sent[-1].request.pedal_offset_pct < 0.25


@pytest.mark.parametrize(
    "sim", [IDLE, {"pedal_deadband_pct": 1.5}, {"load_pct": 85, "full_load_pct": 100}], ids=str
)
def test_the_run_converges(sim):
    engine = {"cylinders": 4, "banks": 1}
    settings = settings_of(sim=sim | BASIC, estimator=BASIC, engine=engine, procedure=SHORT_COURSE)
    loop = Loop(settings, Pipeline(settings), tick_s=0.02)
    assert loop.identify().abort_reason is None
    (result,) = evaluate(loop.runs[0], settings, Origin("simulated", "run"))
    assert_close_to(result, loop.bench.truth(1))
    off_centre = [note for note in result.notes if "that at rest" in note]
    assert len(off_centre) == (sim is IDLE)
    for note in off_centre:
        assert re.search(r"\b([6-9]|10)% above .* t_d is longer", note), note


def at_idle(sim=(), **sections):
    sim = IDLE | QUICK_BUS | dict(sim)
    engine = {"cylinders": 4, "banks": 1}
    return informed_loop(sim, {"max_excitation_s": 12}, sections={"engine": engine} | sections)


@pytest.mark.parametrize(
    "sim",
    [{}, {"pedal_deadband_pct": 1}, {"pedal_deadband_pct": 1, "cylinder_imbalance_pct": 25}],
    ids=["on its stop", "behind a deadband", "with a ripple in lambda"],
)
def test_a_throttle_on_its_stop_makes_steps_of_the_full_size(sim):
    loop = at_idle(sim)
    assert loop.identify().abort_reason is None
    assert 15 < max(loop.flow_changes_pct[-300:]) <= max(loop.flow_changes_pct) < 23


def test_the_swing_gives_way_to_a_brake_that_does_not_hold_the_speed():
    loop = at_idle({"brake_yield_pct": 5}, limits={"max_speed_change_pct": 3})
    assert loop.identify().abort_reason is None
    assert 5 < max(loop.flow_changes_pct[-200:]) < 12


def test_the_full_model_converges_at_idle():
    settings = settings_of(sim=IDLE, engine={"cylinders": 4, "banks": 1})
    loop = Loop(settings, Pipeline(settings), tick_s=0.02)
    assert loop.identify().abort_reason is None
    (result,) = evaluate(loop.runs[0], settings, Origin("simulated", "run"))
    assert result.status == "converged", result.reason
    truth = as_reported(result, loop.bench.truth(1) | loop.bench.effects())
    for name in ("tau_s", "alpha", "c"):
        found = getattr(result.parameters, name)
        assert abs(found.value - truth[name]) < 3 * found.std, name
