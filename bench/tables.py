"""How well exported tables hold lambda, and how long their fit takes.

Each bench runs the 44-point campaign with manifold pressure. Its tables are tried in load steps
on the virtual engine, with no noise, at a steady speed and with the right base fuel. The best is
searched on that engine for each point alone, with no use of the product's model. Rows from the true
values show what the tables lose with no error of the results.

rusEFI's wall model is fitted to the true values of the same engines, metered by their pressure.

With numbers as arguments, it takes the benches of those seeds; with files of results, which are
named for their seeds, it skips the campaigns.
"""

import itertools
import sys
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bench.benches import Bench, draw_bench
from bench.scoring import print_table
from mixid.calibration.fit import fit_tables
from mixid.calibration.tune_fit import fit_tune
from mixid.ecu.tables import engine_of
from mixid.ecu.tune_wall import Wall
from mixid.maps.build import build_maps
from mixid.maps.catalogue import TUNED
from mixid.model.compensation import Compensation
from mixid.model.film import film_count
from mixid.results.load import current, read_results
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.datasets.tune import Tune
from tests.support import calibrations, rusefi_steps
from tests.support.load_steps import best_values, own_values, size_pct
from tests.support.points import map_points
from tests.support.proof import true_plant
from tests.support.rig import CampaignRig
from tests.support.tunes import constants_in, tune_text

SEEDS = (43000, 43001)
MEASURED_AXES = {
    "speed": [700, 1000, *range(1500, 5001, 500), 6500],
    "load": [*range(10, 81, 10), 100],
}
HEADER = ("Tables", "Points", "RMS (%)", "Over the best", "Within 1.4", "Of the old", "Fit (s)")
RUSEFI_HEADER = (
    "rusEFI", "On the engine", "Fit", "Without the clamp", "Best", "Without the clamp", "Fit (s)"
)  # fmt: skip
LOWEST_SPEEDS_RPM = (500, 900)

Row = tuple[list[float], list[float], list[float], float]
"""By point the RMS with the new tables, with the best values and with the old; the fit's time."""


def _campaign(sim: Bench) -> list[Result]:
    with TemporaryDirectory() as folder:
        settings = Settings(sim=sim | {"manifold_pressure": True})
        rig = CampaignRig(settings, map_points(), Path(folder))
        rig.run()
        return current(rig.refine())


def _tuned(sim: Bench, results: list[Result]) -> Row:
    """At every second point, since the search for the best of two films takes seconds."""
    started_s = time.process_time()
    maps = build_maps(results, tuned=True)
    row: Row = [], [], [], time.process_time() - started_s
    for point in map_points()[::2]:
        engine = calibrations.steady_engine(sim, point)
        plant, films = true_plant(engine), film_count(maps.film_structure, 3)
        cells = (bank[point].values for bank in maps.banks.values())
        sets = [Compensation(*map(it.get, TUNED), films) for it in cells if TUNED.keys() <= set(it)]
        own = own_values(engine).stabilised(plant.sample_time_s)
        starts = [own, own._replace(ecu_lag_s=0.0, a=0.0, b=0.0), *sets[:1]]
        starts.append(own._replace(alpha=0.9, beta=own.alpha, a=0.0, b=own.a))
        least = size_pct(engine, best_values(engine, plant.hold_s, starts), plant.hold_s).rms
        row[0].extend(size_pct(engine, values, plant.hold_s).rms for values in sets)
        row[1].extend([least] * len(sets))
    return row


def _bench(source: str) -> dict[str, Row]:
    sim = draw_bench(int(Path(source).stem))
    results = read_results([source]).results if Path(source).is_file() else _campaign(sim)
    asked = (it.set_point for it in results if it.status == "converged")
    points = sorted({(it.speed_rpm, it.load_pct) for it in asked})
    perfect = calibrations.perfect_results(sim, points)
    rows = {
        "`tuned_*`": _tuned(sim, results),
        "`tuned_*`, from the true values": _tuned(sim, perfect),
    }
    for strategy in ("x-tau", "film-mass"):
        least = [calibrations.least_excursion_pct(strategy, sim, point) for point in points]
        factory = calibrations.factory_calibration(strategy)
        trials = {f"`{strategy}`": (factory, results)}
        if strategy == "x-tau":
            aligned = calibrations.on_axes(factory, **MEASURED_AXES)
            trials["`x-tau`, axes at the measured points"] = aligned, results
            trials["`x-tau`, from the true values"] = factory, perfect
        for name, (old, found) in trials.items():
            started_s = time.process_time()
            new = fit_tables(old, found, Settings()).new
            spent_s = time.process_time() - started_s
            after, before = (
                [calibrations.excursion_pct(each, sim, point) for point in points]
                for each in (new, old)
            )
            rows[name] = after, least, before, spent_s
    return rows


def _rusefi(source: str) -> dict[str, list[float]]:
    """By form, the medians of what is left of the uncompensated excursion, and the fit's time."""
    sim, points, rows = draw_bench(int(Path(source).stem)), map_points(), {}
    results = rusefi_steps.true_results(sim, points)
    wall = Wall.of(Tune("tune", tune_text().encode("latin-1")))
    bare = np.array([rusefi_steps.excursion_pct(rusefi_steps.OFF, sim, it) for it in points])
    for form, lowest_rpm in itertools.product(("constants", "curves"), LOWEST_SPEEDS_RPM):
        settings = Settings(
            calibration={"strategy": "rusefi", "dataset": "tune", "wall_model": form},
            limits={"min_speed_rpm": lowest_rpm},
        )
        started_s = time.process_time()
        fit = fit_tune(wall, engine_of(settings), results, settings)
        spent_s = time.process_time() - started_s
        new = constants_in(fit.text(settings.export, "msqpart").encode())
        left = np.median([rusefi_steps.excursion_pct(new, sim, it) for it in points] / bare)
        rows[f"{form}, from {lowest_rpm} rpm"] = [left, *fit.clamp[2:], spent_s]
    return rows


def _print_rusefi(benches: list[dict[str, list[float]]]) -> None:
    print(
        "\nOf the uncompensated excursion, as the median over the map and the mean of the benches."
    )
    print("All but the first column are predictions.\n")
    means = {name: np.mean([bench[name] for bench in benches], axis=0) for name in benches[0]}
    print_table(
        RUSEFI_HEADER,
        (
            [name, *(f"{it:.0%}" for it in row[:-1]), f"{row[-1]:.0f}"]
            for name, row in means.items()
        ),
    )


def _cells(rows: list[Row]) -> list[str]:
    new, least, old = (np.concatenate([row[index] for row in rows]) for index in range(3))
    ratios = new / least
    return [
        str(len(ratios)),
        f"{np.median(new):.2f}",
        " / ".join(f"{q:.2f}" for q in np.quantile(ratios, (0.5, 0.9, 1))),
        f"{np.mean(ratios <= 1.4):.0%}",
        f"{np.median(new / old):.2f}" if len(old) else "",
        f"{max(row[3] for row in rows):.0f}",
    ]


def main() -> None:
    rows: dict[str, list[Row]] = defaultdict(list)
    sources = sys.argv[1:] or list(map(str, SEEDS))
    with ProcessPoolExecutor() as pool:
        of_rusefi = list(pool.map(_rusefi, sources))
        for bench in pool.map(_bench, sources):
            for name, row in bench.items():
                rows[name].append(row)
    print("Over the best: median / 90th percentile / most. The fit's time is on one core.\n")
    print_table(HEADER, ([name, *_cells(each)] for name, each in rows.items()))
    _print_rusefi(of_rusefi)


if __name__ == "__main__":
    main()
