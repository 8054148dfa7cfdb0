"""The default estimator over the virtual engine's map: standard conditions, then harder ones."""

import functools
from collections.abc import Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from bench.scoring import HEADER, Scored, print_table, row
from mixid.mapping.bus_map import BusMap
from mixid.pipeline.replay import identify
from mixid.settings import Settings
from mixid.signals import SignalBatch
from mixid.simulator.bench import VirtualBench
from mixid.simulator.engine_map import map_points
from mixid.simulator.faults import Fault
from mixid.simulator.script import standard_run
from tests.support.runs import batch_of, time_synchronous

Sections = Mapping[str, Mapping[str, Any]]

SLOW_SENSOR = {"sensor_time_constant_s": 0.06}
CONDITIONS: dict[str, Sections] = {
    "2% of frames lost": {"sim": {"frame_loss_pct": 2}},
    "0.3% misfires": {"sim": {"misfire_pct": 0.3}},
    "100 Hz bus": {"sim": {"bus_period_s": 0.01}},
    "HFM 8% high": {"sim": {"hfm_error_pct": 8}},
    "60 ms sensor, set": {"sim": SLOW_SENSOR, "sensor": {"time_constant_s": 0.06}},
    "60 ms sensor, estimated": {"sim": SLOW_SENSOR, "sensor": {"time_constant_s": "estimate"}},
    "3 cylinders": {"engine": {"cylinders": 3, "banks": 1}},
    "12 cylinders": {"engine": {"cylinders": 12}},
    "td 80 ms, on a sample boundary": {"sim": {"t_d": 0.08}},
    "td 1 s": {"sim": {"t_d": 1.0}},
    "Film per cylinder": {"sim": {"film_structure": "cylinder"}},
    "3 times the noise": {"sim": {"noise": 3}},
    "12 times the noise": {"sim": {"noise": 12}},
}


def settings_at(point: tuple[float, float], seed: int, sections: Sections) -> Settings:
    """The virtual engine at one point of its map."""
    sim = {"speed_rpm": point[0], "load_pct": point[1], "seed": seed, **sections.get("sim", {})}
    return Settings.model_validate({**sections, "sim": sim})


def simulate(settings: Settings, faults: Iterable[Fault] = ()) -> SignalBatch:
    """The fixed schedule: 15 s of air, then 15 s of fuel."""
    return BusMap(settings).decode(standard_run(settings, faults=faults))


def _scored(faults: Iterable[Fault], has_marks: bool, settings: Settings) -> list[Scored]:
    truth, batch = VirtualBench(settings).truth, simulate(settings, faults)
    if not has_marks:
        batch = batch_of(time_synchronous(batch.series, settings.sim.bus_period_s))
    results = identify([batch], settings, "simulated")
    return [(result, truth(result.bank)) for result in results]


def sweep(
    sections: Sections,
    rounds: int = 1,
    every: int = 1,
    faults: Iterable[Fault] = (),
    has_marks: bool = True,
) -> list[Scored]:
    """Every bank of the map's points, each run with a seed of its own."""
    points = map_points()[::every] * rounds
    runs = [settings_at(point, seed, sections) for seed, point in enumerate(points)]
    with ProcessPoolExecutor() as pool:
        return [
            pair
            for run in pool.map(functools.partial(_scored, faults, has_marks), runs)
            for pair in run
        ]


def main() -> None:
    def rows() -> Iterable[list[str]]:
        yield ["Standard, 4 seeds", *row(sweep({}, rounds=4))]
        for name, sections in CONDITIONS.items():
            yield [name, *row(sweep(sections))]
        for rate_hz in (200, 100, 50):
            scored = sweep({"sim": {"bus_period_s": 1 / rate_hz}}, has_marks=False)
            yield [f"No segment frames, {rate_hz} Hz", *row(scored)]

    print_table(("Conditions", *HEADER), rows())


if __name__ == "__main__":
    main()
