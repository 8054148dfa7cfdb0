"""Engine time against accuracy: whole runs of the procedure on the virtual bench."""

from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from bench import scoring
from mixid.pipeline.evaluate import aborted, evaluate
from mixid.pipeline.pipeline import Pipeline
from mixid.results.result import Origin
from mixid.simulator.engine_map import map_points
from tests.support.loop import Loop, settings_of

SCHEDULES = {
    "Default: air, then fuel": {},
    "Both paths at once": {"sequence": "together"},
    "Fixed: 15 s + 15 s, ±6%": {
        "adaptive": False,
        "max_excitation_s": 30,
        "air_amplitude_pct": 6,
        "fuel_amplitude_pct": 6,
    },
}
HEADER = ("Schedule", "Excitation (s)", "Longest override (s)", "Lambda", *scoring.HEADER)
"""Excitation is median / 90th percentile; lambda is the extremes of all readings."""


class Outcome(NamedTuple):
    excitation_s: float
    override_s: float
    lambdas: tuple[float, float]
    scored: list[scoring.Scored]


def identify(procedure: dict, point: tuple[float, float], seed: int) -> Outcome:
    speed_rpm, load_pct = point
    sim = {"speed_rpm": speed_rpm, "load_pct": load_pct, "seed": seed}
    settings, origin = settings_of(procedure=procedure, sim=sim), Origin("bench", "run")
    loop = Loop(settings, Pipeline(settings))
    if reason := loop.identify().abort_reason:
        results = aborted(settings, origin, reason, *point)
    else:
        results = evaluate(loop.runs[-1], settings, origin)
    return Outcome(
        loop.excitation_s,
        loop.sent[-1].time_s - loop.sent[0].time_s,
        (min(loop.lambdas, default=1.0), max(loop.lambdas, default=1.0)),
        [(result, loop.bench.truth(result.bank)) for result in results],
    )


def row(outcomes: list[Outcome]) -> list[str]:
    median_s, long_s = np.quantile([outcome.excitation_s for outcome in outcomes], (0.5, 0.9))
    lambdas = np.array([outcome.lambdas for outcome in outcomes])
    return [
        f"{median_s:.1f} / {long_s:.1f}",
        f"{max(outcome.override_s for outcome in outcomes):.1f}",
        f"{lambdas.min():.3f} to {lambdas.max():.3f}",
        *scoring.row([pair for outcome in outcomes for pair in outcome.scored]),
    ]


def main() -> None:
    points = map_points()
    seeds = range(len(points))
    with ProcessPoolExecutor() as pool:
        rows = (
            [name, *row(list(pool.map(identify, [procedure] * len(points), points, seeds)))]
            for name, procedure in SCHEDULES.items()
        )
        scoring.print_table(HEADER, rows)


if __name__ == "__main__":
    main()
