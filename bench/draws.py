"""One run each on many drawn benches, also with an air flow that is older than the settings say."""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bench import scoring
from bench.benches import Bench, draw_bench, draw_simple_bench
from bench.runs import run_of, scored, settings_at
from mixid.signals import Signal
from tests.support.points import map_points
from tests.support.runs import delayed

FIRST_SEED = 39000
AIR, PRESSURE = Signal.AIR_FLOW_KG_H, Signal.MANIFOLD_PRESSURE_KPA


class Case(NamedTuple):
    benches: int
    has_pressure: bool = False
    late: tuple[Signal, ...] = ()
    ages_s: tuple[float, float] = (0.002, 0.012)
    draw: Callable[[int], Bench] = draw_bench
    lead_deg: float | None = None
    """As the settings state it."""


CASES = {
    "One run": Case(132),
    "With pressure": Case(44, has_pressure=True),
    "Air flow 2 to 30 ms late": Case(22, late=(AIR,), ages_s=(0.002, 0.03)),
    "Ideal bench": Case(22, draw=draw_simple_bench),
    "Ideal bench, lead stated as 0": Case(44, draw=draw_simple_bench, lead_deg=0),
    "The same, with pressure": Case(22, has_pressure=True, draw=draw_simple_bench, lead_deg=0),
}


def scored_draw(case: Case, seed: int) -> list[scoring.Scored]:
    """One run on the bench of that seed."""
    sections = {
        "sim": case.draw(seed) | {"manifold_pressure": case.has_pressure},
        "engine": {"injection_lead_deg": case.lead_deg},
    }
    settings = settings_at(map_points()[seed % len(map_points())], seed, sections)
    run, age_s = run_of(settings), np.random.default_rng(seed).uniform(*case.ages_s)
    for signal in case.late:
        run = replace(run, signals=delayed(run.signals, signal, age_s))
    return scored(run, settings)


def _row(name: str, case: Case) -> list[str]:
    stride = max(len(map_points()) // case.benches, 1)
    seeds = range(FIRST_SEED, FIRST_SEED + stride * case.benches, stride)
    with ProcessPoolExecutor() as pool:
        results = [pair for run in pool.map(partial(scored_draw, case), seeds) for pair in run]
    return [name, *scoring.row(results)]


def main() -> None:
    scoring.print_table(("", *scoring.HEADER), (_row(*each) for each in CASES.items()))


if __name__ == "__main__":
    main()
