"""The 44-point campaign on the virtual bench, unattended: its engine time and its maps' errors."""

import time

import numpy as np

from bench.scoring import print_table
from mixid.calibration.maps import Maps, build_maps
from mixid.model.film import Film, film_error_pct
from mixid.settings import Settings
from mixid.simulator.bench import VirtualBench
from mixid.simulator.engine_map import map_points
from tests.support.rig import CampaignRig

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


def main() -> None:
    rig, started_s = CampaignRig(Settings(), map_points()), time.perf_counter()
    results = rig.run()
    wall_s, progress = time.perf_counter() - started_s, rig.campaign.progress
    misses_s = [abs(began_s + left_s - rig.now_s) for began_s, left_s in rig.time_left]
    figures = {
        "Campaign": progress.state,
        "Points converged": f"{progress.converged} of {progress.points}",
        "Runs": str(len(rig.time_left)),
        "Engine time (min)": f"{rig.now_s / 60:.1f}",
        "Of it overridden (min)": f"{len(rig.overrides_s) / 6000:.1f}",
        "Error of time left, median (min)": f"{np.median(misses_s) / 60:.1f}",
        "Times real time": f"{rig.now_s / wall_s:.0f}",
    }
    print_table(list(figures), [list(figures.values())])
    print("Errors over both banks' cells, median / 90th percentile / largest:\n")
    kinds = {"raw": False, "smoothed": True}
    rows = ([kind, *_row(build_maps(results, smooth=smooth))] for kind, smooth in kinds.items())
    print_table(["Maps", "Cells", *ERRORS], rows)


def _row(maps: Maps) -> list[str]:
    table = []
    for speed_rpm, load_pct in map_points():
        bench = VirtualBench(Settings(sim={"speed_rpm": speed_rpm, "load_pct": load_pct}))
        for bank, cells in maps.banks.items():
            found, truth = cells[speed_rpm, load_pct].values, bench.truth(bank)
            if truth.keys() <= found.keys():
                miss = {name: abs(found[name] - truth[name]) for name in truth}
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
