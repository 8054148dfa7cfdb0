"""A run never undoes an enrichment that the ECU begins after the start."""

import numpy as np
import pytest

from mixid.procedure.machine import Phase
from mixid.simulator.faults import Mishap
from tests.support.loop import QUICK_BUS, Loop, settings_of
from tests.support.proof import begin, ready_loop

ENRICHED = 1 / 1.1
EITHER_FUEL = pytest.mark.parametrize("fuel", ["follow", "fixed"])


def enriched_in(phase, later_s, fuel, pct=10, sim=(), **sections):
    procedure = {"fuel": fuel, "max_excitation_s": 20}
    settings = settings_of(
        sim=QUICK_BUS | {"speed_rpm": 2300} | dict(sim), procedure=procedure, **sections
    )
    loop = Loop(settings, tick_s=0.04)
    loop.run_for(0.2)
    assert loop.start() is None
    loop.run_until(lambda: loop.procedure.phase is phase)
    loop.run_for(later_s)
    loop.bench.suffer(Mishap(enrichment_pct=pct))
    return loop


def mean_lambda(loop, duration_s):
    loop.lambdas.clear()
    loop.run_for(duration_s)
    assert not loop.endings
    return np.mean(loop.lambdas)


@EITHER_FUEL
@pytest.mark.parametrize(
    ("phase", "later_s", "within_s"),
    [
        (Phase.DISABLING, 0, 2),
        (Phase.SETTLING, 0.5, 2),
        (Phase.SETTLING, 1.45, 8),
        (Phase.BOTH, 0, 6),
    ],
)
def test_the_run_follows_it(phase, later_s, within_s, fuel):
    loop = enriched_in(phase, later_s, fuel)
    loop.run_for(within_s)
    assert mean_lambda(loop, 5) == pytest.approx(ENRICHED, abs=0.02)
    assert min(loop.lambdas) > 0.82


@EITHER_FUEL
def test_a_warm_up_does_not_take_it_for_a_falling_need(fuel):
    cold = {"coolant_c": 40}
    loop = enriched_in(Phase.BOTH, 0, fuel, sim=cold, warm_up={"enabled": True})
    loop.run_for(25)
    assert mean_lambda(loop, 10) == pytest.approx(ENRICHED, abs=0.02)


def test_one_beyond_the_reach_of_a_fixed_injection_time_ends_the_run():
    loop = enriched_in(Phase.BOTH, 0, "fixed", pct=24, limits={"min_lambda": 0.7})
    assert "The ECU has begun to enrich by 2" in loop.finish().abort_reason


def test_a_proof_leaves_it_alone():
    loop = ready_loop({"mishap_after_s": 0.5, "enrichment_pct": 10})
    assert begin(loop) is None
    loop.run_until(lambda: loop.procedure.fraction_done > 0)
    assert mean_lambda(loop, 3) == pytest.approx(ENRICHED, abs=0.02)
