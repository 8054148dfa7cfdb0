"""Simulated runs over the map, and their results beside the truth."""

import functools
from collections.abc import Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from bench.benches import draw_bench
from bench.scoring import Scored, as_reported
from mixid.ecu.dbc.codec import BusCodec
from mixid.pipeline.profiles.final_pass import evaluate_checked
from mixid.pipeline.replay import runs_in
from mixid.pipeline.run import Run
from mixid.results.profile import Profile
from mixid.results.result import Origin
from mixid.settings import Settings
from mixid.signals import SignalBatch
from mixid.simulator.bench import VirtualBench
from mixid.simulator.faults import Fault
from mixid.simulator.script import standard_run
from tests.support.points import map_points
from tests.support.runs import batch_of, time_synchronous

Sections = Mapping[str, Mapping[str, Any]]

SWING_PCT = 9.0
FIRST_BENCH = 30300


def settings_at(point: tuple[float, float], seed: int, sections: Sections) -> Settings:
    """The virtual engine at one point of its map."""
    sim = {"speed_rpm": point[0], "load_pct": point[1], "seed": seed, **sections.get("sim", {})}
    return Settings.model_validate({**sections, "sim": sim})


def simulate(settings: Settings, faults: Iterable[Fault] = ()) -> SignalBatch:
    """The fixed schedule: 15 s of air, then 15 s of fuel."""
    frames = standard_run(settings, air_pct=SWING_PCT, fuel_pct=SWING_PCT, faults=faults)
    return BusCodec(settings).decode(frames)


def run_of(settings: Settings, faults: Iterable[Fault] = (), has_marks: bool = True) -> Run:
    """That schedule, as the pipeline cuts it out."""
    batch = simulate(settings, faults)
    if not has_marks:
        batch = batch_of(time_synchronous(batch.series, settings.sim.bus_period_s))
    (run,) = runs_in([batch], settings)
    return run


def scored(run: Run, settings: Settings, profile: Profile | None = None) -> list[Scored]:
    """Each bank's result with its truth."""
    bench = VirtualBench(settings)
    return [
        (result, as_reported(result, bench.truth(result.bank) | bench.effects()))
        for result in evaluate_checked(run, settings, Origin("simulated", "run"), profile)
    ]


def sweep(
    sections: Sections, every: int = 1, faults: Iterable[Fault] = (), has_marks: bool = True
) -> list[Scored]:
    """Over the map's points, each on another drawn bench unless the engine is the basic one."""
    sim, runs = sections.get("sim", {}), []
    for seed, point in enumerate(map_points()[::every]):
        drawn = {} if sim.get("model") == "basic" else draw_bench(FIRST_BENCH + seed)
        runs.append(settings_at(point, seed, {**sections, "sim": {**drawn, **sim}}))
    with ProcessPoolExecutor() as pool:
        results = pool.map(functools.partial(_simulated_and_scored, faults, has_marks), runs)
        return [pair for run in results for pair in run]


def _simulated_and_scored(
    faults: Iterable[Fault], has_marks: bool, settings: Settings
) -> list[Scored]:
    return scored(run_of(settings, faults, has_marks), settings)
