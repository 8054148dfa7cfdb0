"""Results to prove, and proofs on the virtual bench."""

from mixid.model.load_step import Brake, Effects, Plant
from mixid.results.benefit import benefit
from mixid.results.result import Origin
from mixid.simulator import engine as virtual
from mixid.simulator.bench import VirtualBench
from tests.support.load_steps import own_values
from tests.support.loop import QUICK_BUS, Loop, settings_of
from tests.support.results import converged

ORIGIN = Origin("vcan0", "proof1", "command1")
QUICK_POINT = {"speed_rpm": 2500, "load_pct": 30}
"""Its steps are the shortest, its exact inverse is stable, and the ECU's old values do badly."""


def true_plant(settings):
    """The virtual engine in the model's terms."""
    sim, engine = settings.sim, settings.engine
    sizes, kpa = VirtualBench(settings).effects(), virtual.FULL_CHARGE_KPA * sim.load_pct / 100
    effects = Effects(
        **{name: sizes[name] for name in Effects._fields if name in sizes},
        film_steady_evaporation=1.0,
        rail_droop=sim.unregulated_rail * kpa / (virtual.RAIL_KPA - kpa) / 2,
    )
    yield_share = sim.brake_yield_pct / virtual.BRAKE_TORQUE_STEP_PCT
    brake = Brake(yield_share, virtual.INERTIA_LAG_S, virtual.BRAKE_RECOVERY_S)
    cylinders = engine.cylinders // engine.banks
    sample_s = 120 / (cylinders * sim.speed_rpm)
    exact = own_values(settings)
    return Plant(exact, sample_s, sim.sensor_time_constant_s, cylinders, effects, brake)


def true_results(loop, **values):
    """What a perfect identification would give, unless `values` say otherwise."""
    sim, plant = loop.settings.sim, true_plant(loop.settings)
    derived = plant.effects._asdict() | {
        "tau_slow_s": 0.05,
        "tau_fast_s": 0.01,
        "gain": 1,
        "share_sum_std": 0,
        "sensor_time_constant_s": plant.sensor_s,
        "sensor_time_constant_std_s": 0,
        "unphysical": False,
        "tau_s_source": "pressure",
    }
    return [
        converged(
            sim.speed_rpm,
            sim.load_pct,
            bank,
            values=loop.bench.truth(bank) | values,
            id=f"run-{bank}",
            model="full",
            derived=derived,
            checks={"compensation": benefit(plant, plant, [plant])},
            film_structure=sim.film_structure,
            sample_time_s=plant.sample_time_s,
        )
        for bank in range(1, loop.settings.engine.banks + 1)
    ]


def ready_loop(sim=(), tick_s=0.02, **sections):
    """A bench that has just been switched on."""
    loop = Loop(settings_of(sim=QUICK_POINT | QUICK_BUS | dict(sim), **sections), tick_s=tick_s)
    loop.run_for(0.2)
    return loop


def begin(loop, results=None, keep=False):
    """Gives the refusal, if any."""
    results = true_results(loop) if results is None else results
    return loop.control.prove(ORIGIN, results, keep, loop.now_s)


def prove(loop, results=None, keep=False):
    refusal = begin(loop, results, keep)
    assert refusal is None, refusal
    return loop.finish().proof
