"""One run each on many drawn benches, also with an air flow that is older than the settings say."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bench import scoring
from bench.benches import Bench, draw_bench
from bench.runs import run_of, scored, settings_at
from mixid.signals import Signal
from mixid.simulator.engine_map import map_points
from tests.support.runs import delayed

FIRST_SEED = 9000
AIR, PRESSURE = Signal.AIR_FLOW_KG_H, Signal.MANIFOLD_PRESSURE_KPA


class Case(NamedTuple):
    benches: int
    has_pressure: bool = False
    late: tuple[Signal, ...] = ()
    ages_s: tuple[float, float] = (0.002, 0.012)


CASES = {
    "One run": Case(300),
    "With pressure": Case(100, has_pressure=True),
    "Air flow 2 to 12 ms late": Case(100, late=(AIR,)),
    "The same, with pressure": Case(100, has_pressure=True, late=(AIR,)),
    "The same, and the pressure as late": Case(100, has_pressure=True, late=(AIR, PRESSURE)),
    "Air flow 12 to 30 ms late": Case(100, late=(AIR,), ages_s=(0.012, 0.03)),
}


def scored_draw(
    case: Case, seed: int, draw: Callable[[int], Bench] = draw_bench
) -> list[scoring.Scored]:
    """One run on the bench of that seed."""
    sim = draw(seed) | {"manifold_pressure": case.has_pressure}
    settings = settings_at(map_points()[seed % len(map_points())], seed, {"sim": sim})
    run, age_s = run_of(settings), np.random.default_rng(seed).uniform(*case.ages_s)
    for signal in case.late:
        run = replace(run, signals=delayed(run.signals, signal, age_s))
    return scored(run, settings)


def _row(name: str, case: Case) -> list[str]:
    seeds = range(FIRST_SEED, FIRST_SEED + case.benches)
    with ProcessPoolExecutor() as pool:
        results = [pair for run in pool.map(partial(scored_draw, case), seeds) for pair in run]
    blamed = sum("older than its timestamps" in (result.reason or "") for result, _ in results)
    return [name, *scoring.row(results), str(blamed)]


def main() -> None:
    header = ("", *scoring.HEADER, "Called late")
    scoring.print_table(header, (_row(*each) for each in CASES.items()))


if __name__ == "__main__":
    main()
