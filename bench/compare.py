"""How often `mixid compare` finds a change where there is none, and where there is one.

Each bench gives a pool of short campaigns, which are then compared in every pairing. With numbers,
on the benches drawn from those seeds.
"""

import contextlib
import itertools
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple
from unittest import mock

import numpy as np

from bench.benches import draw_bench, draw_density_bench
from bench.runs import Sections, run_of, settings_at
from bench.scoring import print_table
from mixid.estimation.profile.learning import learn
from mixid.maps.changes import changes_of, leading, likeliest_cause
from mixid.maps.pairs import pairs_of
from mixid.pipeline.profiles.final_pass import evaluate_checked
from mixid.results.profile import Profile
from mixid.results.result import Origin, Result
from mixid.simulator.engine_map import Dynamics, dynamics_at
from mixid.simulator.noise import Noise
from mixid_drivers.errors import InputError

SEEDS = range(47200, 47204)
POINTS = (
    (1500, 30),
    (2000, 50),
    (3500, 60),
    (1500, 50),
    (2500, 30),
    (2500, 60),
    (3000, 40),
    (2000, 20),
)
UNCHANGED = 4
"""Campaigns on each bench."""
FEW_RUNS = 3
PROFILES = ("none", "learnt on the way", "from three runs")

Change = Callable[[Dynamics], Dynamics]


def _slower_film(factor: float) -> Change:
    def changed(old: Dynamics) -> Dynamics:
        slow_s, fast_s = factor * old.film.slow_s, factor * old.film.fast_s
        return old._replace(film=old.film._replace(slow_s=slow_s, fast_s=fast_s))

    return changed


EVERYWHERE: dict[str, tuple[Change, str]] = {
    "A film 20% slower": (_slower_film(1.2), "tau_slow"),
    "A dead time 10 ms longer": (lambda it: it._replace(transport_s=it.transport_s + 0.01), "t_d"),
    "A manifold 5% slower": (lambda it: it._replace(manifold_s=it.manifold_s * 1.05), "tau_s"),
}
"""Each with the quantity that should be named."""
AT_ONE_POINT = "A film twice as slow at one point", _slower_film(2.0)

Try = tuple[list[Result], list[Result]]
Campaign = dict[str, list[Result]]
"""Its results with each of PROFILES."""


class Pool(NamedTuple):
    """Of one bench."""

    unchanged: list[Campaign]
    changed: dict[str, Campaign]
    single: list[Campaign]
    """The first unchanged campaign, each time with one point changed."""


@contextlib.contextmanager
def powered_up(change: Change, power_up: int) -> Iterator[None]:
    """With changed dynamics. The rasters of meter and bus keep their phases through a campaign."""
    phases, uniform = np.random.default_rng(power_up), Noise.uniform

    def draw(noise: Noise, *high: float) -> Callable[[], float]:
        return uniform(noise, *high) if high else phases.random

    with (
        mock.patch("mixid.simulator.engine.dynamics_at", lambda *at: change(dynamics_at(*at))),
        mock.patch.object(Noise, "uniform", draw),
    ):
        yield


def pool_of(seed: int) -> Pool:
    """Every fourth bench has no HFM, and every fourth no manifold pressure."""
    sections: Sections = {"sim": draw_bench(seed) | {"manifold_pressure": seed % 4 != 2}}
    if seed % 4 == 3:
        sections = draw_density_bench(seed)
    noises = itertools.count(1000 * seed)

    def estimator(
        point: tuple[float, float], change: Change, power_up: int
    ) -> Callable[..., list[Result]]:
        settings = settings_at(point, noise := next(noises), sections)
        with powered_up(change, power_up):
            run = run_of(settings)
        return lambda profile: evaluate_checked(run, settings, Origin("sim", str(noise)), profile)

    def profile_of(runs: Sequence[list[Result]]) -> Profile:
        return learn(itertools.chain(*runs), settings_at(POINTS[0], 0, sections).sensor)

    def campaign(change: Change, kinds: Sequence[str]) -> Campaign:
        power_up = next(noises)
        runs = [estimator(point, change, power_up) for point in POINTS]
        first = [estimate(None) for estimate in runs]
        # As a campaign's refinement leaves it: each run with what the others have taught.
        others = [profile_of(first[:i] + first[i + 1 :]) for i in range(len(runs))]
        few = [profile_of(first[:FEW_RUNS])] * len(runs)
        found = {PROFILES[0]: list(itertools.chain(*first))}
        for kind, profiles in zip(kinds[1:], (others, few), strict=False):
            found[kind] = [it for run, own in zip(runs, profiles, strict=True) for it in run(own)]
        return found

    unchanged = [campaign(lambda same: same, PROFILES) for _ in range(UNCHANGED)]
    changed = {
        name: campaign(change, PROFILES[:2])
        for name, (change, quantity) in EVERYWHERE.items()
        if quantity != "tau_s" or seed % 4 != 3
    }
    single = []
    for point in POINTS[:FEW_RUNS]:
        estimate = estimator(point, AT_ONE_POINT[1], 1000 * seed)
        rest = {kind: _without(unchanged[0][kind], point) for kind in PROFILES[:2]}
        profiles = {PROFILES[0]: None, PROFILES[1]: profile_of([rest[PROFILES[0]]])}
        single.append({kind: rest[kind] + estimate(profiles[kind]) for kind in rest})
    return Pool(unchanged, changed, single)


def _without(results: Sequence[Result], point: tuple[float, float]) -> list[Result]:
    return [it for it in results if _point(it) != point]


def _point(result: Result) -> tuple[float, float]:
    return round(result.speed_rpm, -2), round(result.load_pct, -1)


def main() -> None:
    with ProcessPoolExecutor() as workers:
        print_figures(list(workers.map(pool_of, list(map(int, sys.argv[1:])) or SEEDS)))


def print_figures(pools: Sequence[Pool]) -> None:
    """The tries of one pool share their runs, so they are fewer than they seem."""
    sizes = (1, 3, len(POINTS))
    rows = []
    for kinds in itertools.combinations_with_replacement(PROFILES, 2):
        tries = [
            (a[kinds[0]], b[kinds[1]])
            for pool in pools
            for a, b in (
                itertools.combinations if kinds[0] == kinds[1] else itertools.permutations
            )(pool.unchanged, 2)
        ]
        rows.append([*kinds, *(_share(tries, size) for size in sizes)])
    print("An unchanged engine, and the tries in which it differs:\n")
    print_table(["A's profile", "B's profile", *(f"{size} point(s)" for size in sizes)], rows)

    rows = []
    for (name, (_, quantity)), kind in itertools.product(EVERYWHERE.items(), PROFILES[:2]):
        tries = [
            (a[kind], pool.changed[name][kind])
            for pool in pools
            if name in pool.changed
            for a in pool.unchanged
        ]
        shares = [_share(tries, size) for size in sizes]
        rows.append([name, kind, *shares, _share(tries, len(POINTS), quantity)])
    for kind in PROFILES[:2]:
        tries = [(a[kind], b[kind]) for it in pools for a in it.unchanged[1:] for b in it.single]
        shares = [_share(tries, len(POINTS), quantity) for quantity in (None, "tau_slow")]
        rows.append([AT_ONE_POINT[0], kind, "", "", *shares])
    print("A changed engine, and the tries in which it differs:\n")
    header = [
        "Change",
        "Profile",
        *(f"{size} point(s)" for size in sizes),
        "Its parameter is named",
    ]
    print_table(header, rows)


def _share(tries: Sequence[Try], size: int, quantity: str | None = None) -> str:
    """Over each stretch of `size` of the points. A try with no common point is none."""
    verdicts = []
    for (a, b), first in itertools.product(tries, range(0, len(POINTS) - size + 1, size)):
        chosen = POINTS[first : first + size]
        try:
            pairs, _ = pairs_of([it for it in a if _point(it) in chosen], b, ("A", "B"))
        except InputError:
            continue
        at_points, means = changes_of(pairs)
        named = [*(it for own in at_points for it in own.items()), *((it.name, it) for it in means)]
        moved = {name for name, change in named if change.moved}
        moved |= {cause[0]} if (cause := likeliest_cause(leading(at_points, means))) else set()
        verdicts.append(quantity in moved if quantity else bool(moved))
    return f"{sum(verdicts)} of {len(verdicts)}"


if __name__ == "__main__":
    main()
