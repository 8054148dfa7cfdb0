"""Live runs through rusEFI's script, in a real Lua on the model of that ECU, on drawn benches.

Each bench has first runs at some of the map's points. Those teach a profile, which serves as many
others. With numbers as arguments, it takes the benches of those seeds.
"""

import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from bench.benches import draw_bench, draw_density_bench
from bench.excitation import Outcome, outcome_of, profile_from
from bench.scoring import HEADER, print_table, row
from mixid.pipeline.stream import Pipeline
from mixid.results.profile import Profile
from mixid.simulator.rusefi.firmware import Firmware
from tests.support.points import map_points
from tests.support.rusefi import RusefiLoop, generated

SEEDS = range(46000, 46012)
"""Of the benches. The script was developed on others."""
POINTS = 3
"""Of each bench for first runs, and as many with the profile."""
KINDS = (
    ("Speed-density", "pressure", Firmware()),
    ("MAF", "hfm", Firmware()),
    ("Speed-density", "pressure", Firmware()),
    ("Speed-density, ticks at 200 Hz", "pressure", Firmware(most_tick_hz=200)),
)
"""The benches take these in turn."""


def _run(seed: int, place: int, profile: Profile | None) -> Outcome:
    bench, (speed_rpm, load_pct) = draw_density_bench(seed), map_points()[place]
    _, air_input, firmware = KINDS[seed % len(KINDS)]
    sim = draw_bench(seed) if air_input == "hfm" else bench["sim"]
    sim |= {"speed_rpm": speed_rpm, "load_pct": load_pct, "seed": 100 * seed + place}
    with tempfile.TemporaryDirectory() as folder:
        engine = bench["engine"] | {"air_input": air_input}
        settings, script = generated(Path(folder), engine, sim=sim)
        loop = RusefiLoop(settings, script, firmware, Pipeline(settings, profile))
        with loop.bench:
            return outcome_of(loop, profile)


def _bench(seed: int) -> dict[str, list[Outcome]]:
    step = len(map_points()) // (2 * POINTS)
    places = [seed % step + number * step for number in range(2 * POINTS)]
    first = [_run(seed, place, None) for place in places[::2]]
    profile = profile_from(first)
    name = f"{KINDS[seed % len(KINDS)][0]}, {len(first[0].scored)} bank(s)"
    return {
        f"{name}: a first run": first,
        f"{name}: with a profile": [_run(seed, place, profile) for place in places[1::2]],
    }


def _cells(outcomes: list[Outcome]) -> list[str]:
    lengths_s = np.quantile([each.excitation_s for each in outcomes], (0.5, 0.9))
    lambdas = np.array([each.cylinder_lambdas for each in outcomes])
    return [
        " / ".join(f"{each:.0f}" for each in lengths_s),
        f"{lambdas.min():.2f} to {lambdas.max():.2f}",
        *row([pair for each in outcomes for pair in each.scored]),
    ]


def main() -> None:
    rows: dict[str, list[Outcome]] = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        for bench in pool.map(_bench, list(map(int, sys.argv[1:])) or SEEDS):
            for name, outcomes in bench.items():
                rows[name] += outcomes
    print_table(
        ("", "Excitation (s)", "Lambda in the cylinders", *HEADER),
        ([name, *_cells(outcomes)] for name, outcomes in rows.items()),
    )


if __name__ == "__main__":
    main()
