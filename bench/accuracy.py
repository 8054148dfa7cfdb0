"""The estimator on drawn benches: alone, with manifold pressure, and with a bench profile.

Each bench is run at 22 points of the map. A profile is learnt from 11 of them, and scored on the
other 11.
"""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

from bench.benches import draw_bench, sensor_setting_s
from bench.runs import run_of, scored, settings_at
from bench.scoring import HEADER, Scored, print_table, row
from mixid.estimation.profile.learning import learn
from mixid.pipeline.run import Run
from mixid.settings import Settings
from mixid.simulator.engine_map import map_points

SEEDS = range(100, 106)
"""Of the benches. The estimator was developed on others."""
LEARNING_ROUNDS = 3

ONE_RUN = "One run"
WITH_PRESSURE = "One run, with pressure"
WITH_PROFILE = "With a profile"
WITH_BOTH = "With a profile and pressure"
KNOWN_SENSOR = "One run, sensor known to 30%"
ANY_KAPPA = "One run, κ as drawn"
UNMODELLED = "Unmodelled tails, with pressure"
UNMODELLED_PROFILE = "Unmodelled tails, with a profile and pressure"
BASIC_MODEL = 'One run, `model = "basic"`, sensor known to 30%'
ROWS = (
    *(ONE_RUN, WITH_PRESSURE, WITH_PROFILE, WITH_BOTH),
    *(KNOWN_SENSOR, ANY_KAPPA, UNMODELLED, UNMODELLED_PROFILE, BASIC_MODEL),
)


class Simulated(NamedTuple):
    settings: Settings
    run: Run

    def scored(self, **sections: Any) -> list[Scored]:
        profile = sections.pop("profile", None)
        settings = Settings.model_validate({"sim": self.settings.sim, **sections})
        return scored(self.run, settings, profile)

    def without_pressure(self) -> "Simulated":
        signals = {name: each for name, each in self.run.signals.items() if "pressure" not in name}
        return self._replace(run=Run(signals, self.run.duration_s, self.run.announced))


def _runs(seed: int, sim: dict[str, Any]) -> list[Simulated]:
    points = map_points()[seed % 2 :: 2]
    runs = [settings_at(point, 100 * seed + n, {"sim": sim}) for n, point in enumerate(points)]
    return [Simulated(settings, run_of(settings)) for settings in runs]


def _all(runs: list[Simulated], **sections: Any) -> list[Scored]:
    return [pair for run in runs for pair in run.scored(**sections)]


def _alone_and_with_profile(runs: list[Simulated]) -> tuple[list[Scored], list[Scored]]:
    taught, tested = runs[::2], runs[1::2]
    alone = latest = _all(taught)
    for round_ in range(1, LEARNING_ROUNDS + 1):
        profile = learn((result for result, _ in latest), Settings().sensor)
        latest = _all(tested if round_ == LEARNING_ROUNDS else taught, profile=profile)
    return alone + _all(tested), latest


def _bench(seed: int) -> dict[str, list[Scored]]:
    pressure, sensor = {"manifold_pressure": True}, {"time_constant_s": sensor_setting_s(seed)}
    rows = {}
    runs = _runs(seed, draw_bench(seed) | {"film_load_exponent": 0.0})
    rows[ONE_RUN], rows[WITH_PROFILE] = _alone_and_with_profile(runs)
    rows[KNOWN_SENSOR] = _all(runs[::2], sensor=sensor)
    rows[BASIC_MODEL] = _all(runs[::2], sensor=sensor, estimator={"model": "basic"})
    runs = _runs(seed, draw_bench(seed) | pressure)
    rows[WITH_PRESSURE], rows[WITH_BOTH] = _alone_and_with_profile(runs)
    rows[ANY_KAPPA] = _all([run.without_pressure() for run in runs[::2]])
    if seed in SEEDS[:2]:
        runs = _runs(seed, draw_bench(seed) | pressure)
        rows[UNMODELLED], rows[UNMODELLED_PROFILE] = _alone_and_with_profile(runs)
    return rows


def main() -> None:
    rows: dict[str, list[Scored]] = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for bench in pool.map(_bench, SEEDS):
            for name, pairs in bench.items():
                rows[name] += pairs
    print_table(("", *HEADER), ([name, *row(rows[name])] for name in ROWS))


if __name__ == "__main__":
    main()
