"""Engines with no HFM, on drawn benches: recordings of 30 s, batch injection, and live runs.

Each bench is recorded at 22 points of the map. A profile is learnt from 11 of them, and scored on
the other 11. With numbers as arguments, it takes the benches of those seeds.
"""

import sys
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from bench.accuracy import with_profile
from bench.benches import draw_density_bench
from bench.excitation import Outcome, identify, profile_from
from bench.runs import run_of, scored, settings_at
from bench.scoring import HEADER, Scored, print_table, row
from mixid.settings import Settings
from tests.support.points import map_points

SEEDS = range(45000, 45009)
"""Of the benches. The estimator was developed on others."""
LIVE_BENCHES = 3
INJECTION = {
    "Twice a cycle, stated": ({"injections_per_cycle": 2}, {}, True),
    "Twice a cycle, not stated": ({"injections_per_cycle": 2}, {}, False),
    "In pairs": ({}, {"injectors_together": 2}, True),
    "All together twice a cycle, stated": (
        {"injections_per_cycle": 2},
        {"injectors_together": 2},
        True,
    ),
}
"""Further keys of `[engine]` and `[sim]`, and whether mixid is told. One run each, no profile."""


def _settings(seed: int, engine: dict[str, int], sim: dict[str, int]) -> list[Settings]:
    bench = draw_density_bench(seed)
    sections = {"engine": bench["engine"] | engine, "sim": bench["sim"] | sim}
    points = map_points()[seed % 2 :: 2]
    return [settings_at(point, 100 * seed + n, sections) for n, point in enumerate(points)]


def _recordings(seed: int) -> dict[str, list[Scored]]:
    runs = [(run_of(each), each) for each in _settings(seed, {}, {})]
    rows = {
        "One run": [pair for run in runs[1::2] for pair in scored(*run)],
        "With a profile": with_profile(runs),
    }
    for name, (engine, sim, is_told) in INJECTION.items() if seed % 3 else ():
        rows[name] = []
        for true in _settings(seed, engine, sim)[1::4]:
            untold = true.engine.model_copy(update={"stated_injections": "auto"})
            told = true if is_told else true.model_copy(update={"engine": untold})
            rows[name] += scored(run_of(true), told)
    return rows


def _live(seed: int) -> dict[str, list[Outcome]]:
    def at(places: slice, profile: object = None) -> list[Outcome]:
        chosen = _settings(seed, {}, {})[places]
        return [identify({}, dict(it.sim), profile, engine=it.engine) for it in chosen]

    first = at(slice(0, None, 4))
    return {
        "Live, a first run": first,
        "With its profile": at(slice(2, None, 4), profile_from(first)),
    }


def main() -> None:
    seeds = list(map(int, sys.argv[1:])) or SEEDS
    recorded, live = defaultdict(list), defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for rows, job, chosen in (
            (recorded, _recordings, seeds),
            (live, _live, seeds[:LIVE_BENCHES]),
        ):
            for bench in pool.map(job, chosen):
                for name, found in bench.items():
                    rows[name] += found
    print_table(("", *HEADER), ([name, *row(pairs)] for name, pairs in recorded.items()))
    print_table(
        ("", "Excitation (s)", "Lambda in the cylinders", *HEADER), map(_cells, live.items())
    )


def _cells(named: tuple[str, list[Outcome]]) -> list[str]:
    name, outcomes = named
    lengths_s = np.quantile([each.excitation_s for each in outcomes], (0.5, 0.9))
    lambdas = np.array([each.cylinder_lambdas for each in outcomes])
    return [
        name,
        " / ".join(f"{each:.0f}" for each in lengths_s),
        f"{lambdas.min():.2f} to {lambdas.max():.2f}",
        *row([pair for each in outcomes for pair in each.scored]),
    ]


if __name__ == "__main__":
    main()
