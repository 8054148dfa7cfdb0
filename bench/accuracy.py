"""The estimator with a bench profile, on drawn benches: with lambda alone, and with pressure too.

Each bench is run at 22 points of the map. A profile is learnt from 11 of them, and scored on the
other 11.
"""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from bench.benches import draw_bench
from bench.runs import run_of, scored, settings_at
from bench.scoring import HEADER, Scored, print_table, row
from mixid.estimation.profile.learning import learn
from mixid.pipeline.run import Run
from mixid.settings import Settings
from mixid.signals import Signal
from tests.support.points import map_points
from tests.support.runs import without

SEEDS = range(30120, 30126)
"""Of the benches. The estimator was developed on others."""
LEARNING_ROUNDS = 2


def with_profile(runs: list[tuple[Run, Settings]]) -> list[Scored]:
    """Every second run, with the profile of the others."""
    profile = None
    for _ in range(LEARNING_ROUNDS):
        results = [result for run in runs[::2] for result, _ in scored(*run, profile)]
        profile = learn(results, Settings().sensor)
    return [pair for run in runs[1::2] for pair in scored(*run, profile)]


def _bench(seed: int) -> dict[str, list[Scored]]:
    sim, points = draw_bench(seed) | {"manifold_pressure": True}, map_points()[seed % 2 :: 2]
    settings = [settings_at(point, 100 * seed + n, {"sim": sim}) for n, point in enumerate(points)]
    runs = [(run_of(each), each) for each in settings]
    by_lambda = [
        (replace(run, signals=without(run.signals, [Signal.MANIFOLD_PRESSURE_KPA])), each)
        for run, each in runs
    ]
    return {"With a profile": with_profile(by_lambda), "And pressure": with_profile(runs)}


def main() -> None:
    rows: dict[str, list[Scored]] = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for bench in pool.map(_bench, SEEDS):
            for name, pairs in bench.items():
                rows[name] += pairs
    print_table(("", *HEADER), ([name, *row(pairs)] for name, pairs in rows.items()))


if __name__ == "__main__":
    main()
