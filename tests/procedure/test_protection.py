"""What the protection does on engines and buses other than the fault matrix's."""

import pytest

from mixid.procedure.machine import Phase
from mixid.simulator.bench import VirtualBench
from mixid.simulator.faults import Mishap
from tests.support.loop import QUICK_BUS, Loop, settings_of
from tests.support.proof import begin, ready_loop


def released_after_s(loop, mishap):
    loop.bench.suffer(mishap)
    struck_s = loop.now_s
    loop.run_until(lambda: not loop.bench.overridden, 3)
    return loop.now_s - struck_s


def loop_in(phase, **sections):
    loop = Loop(settings_of(**sections))
    loop.run_for(0.2)
    assert loop.start() is None
    loop.run_until(lambda: loop.procedure.phase is phase)
    return loop


@pytest.mark.parametrize("air_jump_pct", [-60, 150])
def test_a_slow_engine_on_a_slow_bus_is_released_within_a_tenth_of_a_second(air_jump_pct):
    sim = {"speed_rpm": 900, "load_pct": 25, "bus_period_s": 0.02}
    loop = loop_in(Phase.AIR, sim=sim, engine={"cylinders": 4, "banks": 1})
    loop.run_for(2)
    assert released_after_s(loop, Mishap(air_jump_pct=air_jump_pct)) <= 0.1
    assert "air flow jumped" in loop.finish().abort_reason


@pytest.mark.parametrize(("phase", "later_s"), [(Phase.SETTLING, 1), (Phase.AIR, 2)])
def test_a_fifth_less_fuel_at_an_enriched_point_is_named_within_two_seconds(phase, later_s):
    loop = loop_in(phase, sim=QUICK_BUS | {"target_lambda": 0.88})
    loop.run_for(later_s)
    assert released_after_s(loop, Mishap(fuel_loss_pct=20)) <= 2
    assert "shifted lean, from 0.88" in loop.finish().abort_reason


@pytest.mark.parametrize(
    ("mishap", "words", "within_s"),
    [
        (Mishap(air_jump_pct=-70), "air flow jumped", 0.1),
        (Mishap(speed_jump_pct=10), "Engine speed went", 0.1),
        (Mishap(fuel_loss_pct=20), "shifted lean", 2),
    ],
)
def test_a_proof_is_protected_too(mishap, words, within_s):
    loop = ready_loop({"target_lambda": 0.88})
    assert begin(loop) is None
    loop.run_until(lambda: loop.procedure.fraction_done > 0)
    assert released_after_s(loop, mishap) <= within_s
    assert words in loop.finish().abort_reason


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"engine": {"banks": 1}}, "engine.banks is 1"),
        ({"engine": {"cylinders": 4}}, "cylinders = 6, but engine.cylinders is 4"),
        ({"engine": {"banks": 1}, "mapping": {"bank": False}}, "second lambda sensor"),
    ],
)
def test_a_layout_that_the_bus_contradicts_is_never_overridden(sections, words):
    loop = Loop(settings_of(**sections), tick_s=0.04)
    loop.bench = VirtualBench(settings_of(sim=QUICK_BUS))
    loop.run_for(0.04)
    assert words in (loop.start() or loop.finish().abort_reason)
    assert words in loop.start()
    assert not loop.sent
