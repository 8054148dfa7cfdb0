"""The 44-point campaign on the virtual bench, unattended: its engine time and its maps' errors.

On drawn benches, with manifold pressure and without. Numbers as arguments choose their seeds.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bench.benches import draw_bench
from bench.scoring import as_reported, is_falsely_converged, miss_of, print_table
from mixid.campaign.route import Point
from mixid.daemon.profiles import Unfit
from mixid.maps.build import Maps, build_maps
from mixid.model.film import Film, film_error_pct
from mixid.results.load import current
from mixid.results.result import PARAMETER_NAMES, Result
from mixid.settings import Settings
from mixid.simulator.bench import VirtualBench
from tests.support.points import map_points
from tests.support.rig import CampaignRig

SEEDS = (30110, 30111)
ERRORS = {
    "τs (%)": 2,
    "td (ms)": 2,
    "α": 3,
    "β": 3,
    "a": 3,
    "b": 3,
    "c": 3,
    "Film error (%)": 1,
}
"""With the digits to show."""
EXCITING = ("air", "fuel", "both")

Sim = dict[str, Any]
Truths = dict[tuple[int, tuple[float, float]], dict[str, float]]
"""By bank and point."""


class TimedRig(CampaignRig):
    """Also measures each run's excitation, and counts the profiles that were given up."""

    def __init__(self, settings: Settings, folder: Path, points: Sequence[Point] = ()) -> None:
        super().__init__(settings, points or map_points(), folder)
        self.excitation_s: Counter[str] = Counter()
        self.misfits = 0
        self._last_s = self.now_s

    def _digest(self, cycle: Any) -> None:
        if self.control.state in EXCITING:
            self.excitation_s[self.control.origin.run_id] += self.now_s - self._last_s
        self._last_s = self.now_s
        super()._digest(cycle)

    def _act_on(self, event: Any) -> None:
        self.misfits += isinstance(event, Unfit)
        super()._act_on(event)


def main() -> None:
    benches = {
        f"Seed {seed}, {name}": draw_bench(int(seed)) | {"manifold_pressure": has_pressure}
        for name, has_pressure in (("no pressure", False), ("with pressure", True))
        for seed in sys.argv[1:] or SEEDS
    }
    with ProcessPoolExecutor() as pool:
        outcomes = dict(zip(benches, pool.map(_campaign, benches.values()), strict=True))
    header = next(iter(outcomes.values()))[0]
    print_table(["Bench", *header], ([name, *row.values()] for name, (row, _) in outcomes.items()))
    print("Errors over both banks' cells, median / 90th percentile / largest:\n")
    rows = ([name, *row] for name, (_, rows) in outcomes.items() for row in rows)
    print_table(["Bench", "Maps", "Cells", *ERRORS], rows)


def _campaign(sim: Sim) -> tuple[dict[str, str], list[list[str]]]:
    """Its figures by name, and the rows of its maps' errors."""
    with TemporaryDirectory() as folder:
        rig, started_s = TimedRig(Settings(sim=sim), Path(folder)), time.process_time()
        rig.run()
        cpu_s, at_first = time.process_time() - started_s, rig.campaign.progress
        results = current(rig.refine())
    refining_s, progress = time.process_time() - started_s - cpu_s, rig.campaign.progress
    misses_s = [abs(began_s + left_s - rig.now_s) for began_s, left_s in rig.time_left]
    first_runs = [result.set_point for result in results if result.run_id == results[0].run_id]
    per_point_s: Counter[tuple[float, float]] = Counter()
    for result in results:
        if result.bank == 1 and result.set_point not in first_runs:
            per_point_s[_point(result)] += rig.excitation_s[result.run_id]
    converged = [result for result in results if result.status == "converged"]
    truths = {(result.bank, _point(result)): _truth(sim, result) for result in converged}
    wrong = sum(is_falsely_converged(each, truths[each.bank, _point(each)]) for each in converged)
    figures = {
        "Campaign": progress.state,
        "Points converged": f"{progress.converged} of {progress.points}",
        "Before they were estimated again": str(at_first.converged),
        "Estimating again (s)": f"{refining_s:.0f}",
        "Runs": str(len(rig.time_left)),
        "Falsely converged": f"{wrong} of {len(converged)}",
        "Profiles given up": str(rig.misfits),
        "Excitation per point with a profile, median (s)": _median(per_point_s.values(), 1),
        "Engine time (min)": f"{rig.now_s / 60:.1f}",
        "Of it overridden (min)": f"{len(rig.overrides_s) / 6000:.1f}",
        "Error of time left, median (min)": _median(misses_s, 60),
        "Times real time": f"{rig.now_s / cpu_s:.0f}",
    }
    kinds = {"raw": False, "smoothed": True}
    maps = {kind: build_maps(results, smooth=smooth) for kind, smooth in kinds.items()}
    return figures, [[kind, *_row(each, truths)] for kind, each in maps.items()]


def _median(times_s: Iterable[float], unit_s: float) -> str:
    return f"{np.median(list(times_s)) / unit_s:.1f}"


def _point(result: Result) -> tuple[float, float]:
    return result.set_point.speed_rpm, result.set_point.load_pct


def _truth(sim: Sim, result: Result) -> dict[str, float]:
    speed_rpm, load_pct = _point(result)
    bench = VirtualBench(Settings(sim=sim | {"speed_rpm": speed_rpm, "load_pct": load_pct}))
    return as_reported(result, bench.truth(result.bank) | bench.effects())


def _row(maps: Maps, truths: Truths) -> list[str]:
    table = []
    for (bank, point), truth in truths.items():
        found = maps.banks[bank][point].values
        if set(PARAMETER_NAMES) <= found.keys():
            miss = {name: miss_of(name, found[name], truth) for name in PARAMETER_NAMES}
            films = (Film(*(side[name] for name in Film._fields)) for side in (found, truth))
            times = 100 * miss["tau_s"] / truth["tau_s"], 1000 * miss["t_d"]
            shares = (miss[name] for name in ("alpha", "beta", "a", "b", "c"))
            table.append([*times, *shares, film_error_pct(*films)])
    spreads = np.quantile(table, (0.5, 0.9, 1), axis=0).T
    return [
        str(len(table)),
        *(
            " / ".join(f"{value:.{digits}f}" for value in spread)
            for spread, digits in zip(spreads, ERRORS.values(), strict=True)
        ),
    ]


if __name__ == "__main__":
    main()
