"""Results to prove, and proofs on the virtual bench."""

from mixid.results.result import Origin
from tests.support.loop import QUICK_BUS, Loop, settings_of
from tests.support.results import converged

ORIGIN = Origin("vcan0", "proof1", "command1")
QUICK_POINT = {"speed_rpm": 3500, "load_pct": 40}
"""Its steps are the shortest, and its exact inverse is stable."""


def true_results(loop, **values):
    """What a perfect identification would give, unless `values` say otherwise."""
    sim, engine = loop.settings.sim, loop.settings.engine
    derived = {
        "tau_slow_s": 0.05,
        "tau_fast_s": 0.01,
        "gain": 1,
        "share_sum": 1,
        "share_sum_std": 0,
        "sensor_time_constant_s": sim.sensor_time_constant_s,
        "sensor_time_constant_std_s": 0,
        "unphysical": False,
    }
    return [
        converged(
            sim.speed_rpm,
            sim.load_pct,
            bank,
            values=loop.bench.truth(bank) | values,
            id=f"run-{bank}",
            derived=derived,
            film_structure=sim.film_structure,
            sample_time_s=120 * engine.banks / (engine.cylinders * sim.speed_rpm),
        )
        for bank in range(1, engine.banks + 1)
    ]


def ready_loop(sim=(), tick_s=0.02, **sections):
    """A bench that has just been switched on."""
    loop = Loop(settings_of(sim=QUICK_POINT | QUICK_BUS | dict(sim), **sections), tick_s=tick_s)
    loop.run_for(0.2)
    return loop


def begin(loop, results=None, keep=False):
    """Gives the refusal, if any."""
    results = true_results(loop) if results is None else results
    refusal = loop.procedure.prove(ORIGIN, results, keep, loop.now_s)
    if refusal is None:
        loop.guard.open_run(proof=True)
    return refusal


def prove(loop, results=None, keep=False):
    refusal = begin(loop, results, keep)
    assert refusal is None, refusal
    return loop.finish().proof
