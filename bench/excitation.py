"""Engine time against accuracy: whole runs of the procedure on drawn benches.

The bus has no manifold pressure, and the settings say nothing of the sensor. Each bench is run at
an eighth of the map's points. Those results teach a profile, which serves another eighth. Many
further benches have one first run each, since a false verdict is too rare to show on a few.

The last rows pair runs over XCP with a watchdog and with none, where the trim may not go as lean.
"""

import contextlib
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench import scoring
from bench.benches import Bench, draw_bench
from mixid.estimation.profile.learning import learn
from mixid.pipeline.evaluate import aborted
from mixid.pipeline.profiles.final_pass import evaluate_checked
from mixid.pipeline.stream import Pipeline
from mixid.procedure.machine import OVERRIDING
from mixid.results.profile import Profile
from mixid.results.result import Origin
from mixid.settings import Settings
from mixid.simulator.xcp.mapping import WATCHDOG
from tests.support.loop import Loop, settings_of
from tests.support.points import map_points
from tests.support.xcp_loop import XcpLoop, xcp_settings

SEEDS, FURTHER_SEEDS = range(30200, 30202), range(38000, 38044)
DEFAULT, WITH_PROFILE = "Default: a first run", "Default, with a profile"
FIXED_FUEL = "Fixed fuel, on every third of those points"
FURTHER = "Default: a first run on each of the further benches"
DEFAULT_ENGINE_SEEDS = range(44000, 44024)
PAIRED_SEEDS = range(61002, 61008)
PAIRED_POINTS: dict[str, dict[str, float]] = {
    "40% load": {"load_pct": 40},
    "65% load": {"load_pct": 65},
    "65% load at lambda 0.88": {"load_pct": 65, "target_lambda": 0.88},
    "Idle, on the throttle's stop": {"speed_rpm": 800, "load_pct": 15, "idle_load_pct": 15},
}
HEADER = (
    *("Schedule", "Excitation (s)", "Longest override (s)", "Lambda", "In the cylinders"),
    *scoring.HEADER,
)
"""Excitation is median / 90th percentile; lambda is the extremes of all readings or firings."""


class Outcome(NamedTuple):
    excitation_s: float
    override_s: float
    lambdas: tuple[float, float]
    cylinder_lambdas: tuple[float, float]
    scored: list[scoring.Scored]


def places_of(seed: int) -> tuple[range, range]:
    """Which of the map's points that bench runs first, and which with the profile from those."""
    places = range(len(map_points()))
    return places[seed % 8 :: 8], places[(seed + 4) % 8 :: 8]


def sim_at(seed: int, place: int, draw: Callable[[int], Bench] = draw_bench) -> dict[str, Any]:
    """The bench of that seed, at that one of the map's points."""
    speed_rpm, load_pct = map_points()[place]
    point = {"speed_rpm": speed_rpm, "load_pct": load_pct, "seed": 100 * seed + place}
    return draw(seed) | point


def profile_from(outcomes: list[Outcome]) -> Profile:
    return learn((r for outcome in outcomes for r, _ in outcome.scored), Settings().sensor)


def identify(
    procedure: dict[str, Any], sim: dict[str, Any], profile: Profile | None = None, **sections: Any
) -> Outcome:
    """One run."""
    settings = settings_of(procedure=procedure, sim=sim, **sections)
    return outcome_of(Loop(settings, Pipeline(settings, profile)), profile)


def identify_over_xcp(point: str, has_watchdog: bool, seed: int) -> Outcome:
    """A first run on the bench of that seed. The seeds' speeds span 1500 to 4000 rpm."""
    sim = draw_bench(seed) | {"speed_rpm": 1500 + 500 * (seed % 6), "seed": seed}
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        settings = xcp_settings(
            Path(folder),
            xcp={"watchdog": WATCHDOG if has_watchdog else "none"},
            sim=sim | PAIRED_POINTS[point] | {"xcp": {"watchdog": has_watchdog}},
        )
        loop = XcpLoop(settings, Pipeline(settings))
        stack.callback(loop.end)
        loop.run_for(0.5)
        return outcome_of(loop, None)


def outcome_of(loop: Loop, profile: Profile | None) -> Outcome:
    settings, origin = loop.settings, Origin("bench", "run")
    fired = loop.watch_cylinders()
    if reason := loop.identify().abort_reason:
        results = aborted(settings, origin, reason, settings.sim.speed_rpm, settings.sim.load_pct)
    else:
        results = evaluate_checked(loop.runs[-1], settings, origin, profile)
    truths = (loop.bench.truth(result.bank) | loop.bench.effects() for result in results)
    return Outcome(
        loop.excitation_s,
        loop.tick_s * sum(phase in OVERRIDING for phase in loop.phases),
        (min(loop.lambdas, default=1.0), max(loop.lambdas, default=1.0)),
        (min(fired, default=1.0), max(fired, default=1.0)),
        [(r, scoring.as_reported(r, truth)) for r, truth in zip(results, truths, strict=True)],
    )


def row(outcomes: list[Outcome]) -> list[str]:
    median_s, long_s = np.quantile([outcome.excitation_s for outcome in outcomes], (0.5, 0.9))
    extremes = np.array([(outcome.lambdas, outcome.cylinder_lambdas) for outcome in outcomes])
    return [
        f"{median_s:.1f} / {long_s:.1f}",
        f"{max(outcome.override_s for outcome in outcomes):.1f}",
        *(f"{each.min():.3f} to {each.max():.3f}" for each in extremes.swapaxes(0, 1)),
        *scoring.row([pair for outcome in outcomes for pair in outcome.scored]),
    ]


def _bench(seed: int) -> dict[str, list[Outcome]]:
    first, later = ([sim_at(seed, place) for place in places] for places in places_of(seed))
    rows = {
        DEFAULT: [identify({}, sim) for sim in first],
        FIXED_FUEL: [identify({"fuel": "fixed"}, sim) for sim in first[seed % 3 :: 3]],
    }
    profile = profile_from(rows[DEFAULT])
    return rows | {WITH_PROFILE: [identify({}, sim, profile) for sim in later]}


def _first_run(seed: int) -> Outcome:
    return identify({}, sim_at(seed, seed % len(map_points())))


def _on_the_default_engine(seed: int) -> Outcome:
    return identify({}, {"seed": seed})


def paired_rows(pool: ProcessPoolExecutor) -> dict[str, list[Outcome]]:
    return {
        f"XCP, {name}: {point}": list(
            pool.map(partial(identify_over_xcp, point, has_watchdog), PAIRED_SEEDS)
        )
        for point in PAIRED_POINTS
        for name, has_watchdog in (("watchdog", True), ("no watchdog", False))
    }


def main(only: str = "") -> None:
    """With the argument "default", only the row of the demo's engine."""
    rows: dict[str, list[Outcome]] = defaultdict(list)
    with ProcessPoolExecutor() as pool:
        rows["The default engine"] += pool.map(_on_the_default_engine, DEFAULT_ENGINE_SEEDS)
        if only != "default":
            for bench in pool.map(_bench, SEEDS):
                for name, outcomes in bench.items():
                    rows[name] += outcomes
            rows[FURTHER] += pool.map(_first_run, FURTHER_SEEDS)
            rows |= paired_rows(pool)
    scoring.print_table(HEADER, ([name, *row(outcomes)] for name, outcomes in rows.items()))


if __name__ == "__main__":
    main(*sys.argv[1:])
