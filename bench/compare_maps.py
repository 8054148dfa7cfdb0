"""How often `mixid compare` finds a change between whole maps of one unchanged engine.

Each bench is recorded several times at all 44 points. Each such campaign learns its own profile
from every fourth run. With numbers, on the benches drawn from those seeds.
"""

import itertools
import sys
from concurrent.futures import ProcessPoolExecutor

from bench.benches import draw_bench, draw_density_bench
from bench.compare import powered_up
from bench.runs import run_of, settings_at
from bench.scoring import print_table
from mixid.estimation.profile.learning import learn
from mixid.maps.changes import changes_of
from mixid.maps.pairs import pairs_of
from mixid.pipeline.profiles.final_pass import evaluate_checked
from mixid.results.result import Origin, Result
from mixid.settings import Settings
from tests.support.points import map_points

SEEDS = range(47100, 47103)
CAMPAIGNS = 4


def campaign_of(seed: int, number: int) -> list[Result]:
    """Every third bench has no HFM, and every third no manifold pressure."""
    sections = {"sim": draw_bench(seed) | {"manifold_pressure": seed % 3 == 0}}
    if seed % 3 == 2:
        sections = draw_density_bench(seed)
    runs = []
    for noise, point in enumerate(map_points(), 1000 * seed + 100 * number):
        settings = settings_at(point, noise, sections)
        with powered_up(lambda same: same, 1000 * seed + number):
            runs.append((run_of(settings), settings, Origin("sim", str(noise))))
    taught = (result for run in runs[number::4] for result in evaluate_checked(*run, None))
    profile = learn(taught, Settings().sensor)
    return [result for run in runs for result in evaluate_checked(*run, profile)]


def differ(a: list[Result], b: list[Result]) -> bool:
    at_points, means = changes_of(pairs_of(a, b, ("A", "B"))[0])
    return any(it.moved for it in (*means, *(it for own in at_points for it in own.values())))


def main() -> None:
    rows = []
    with ProcessPoolExecutor() as pool:
        jobs = {
            seed: pool.map(campaign_of, [seed] * CAMPAIGNS, range(CAMPAIGNS))
            for seed in list(map(int, sys.argv[1:])) or SEEDS
        }
        for seed, campaigns in jobs.items():
            verdicts = [differ(*pair) for pair in itertools.combinations(campaigns, 2)]
            rows.append([str(seed), f"{sum(verdicts)} of {len(verdicts)}"])
    print_table(("Bench", "Pairs of campaigns that differ"), rows)


if __name__ == "__main__":
    main()
