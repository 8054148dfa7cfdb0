"""Finds runs whose film is not that of later runs at the same point and temperature.

The engine was then in another state, as when results that state no temperature are of a cold and
a warm engine. A mean would be right for neither.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from mixid.maps.coordinates import DISAGREEMENT_STDS, FILM, MIN_STD, Sampling
from mixid.maps.grid import Grid, Point, in_words
from mixid.maps.temperature import layers_of
from mixid.maps.usable import UsableResult, of_best_model
from mixid.signals import Floats


def latest_that_agree(runs: Sequence[UsableResult]) -> tuple[list[UsableResult], list[str]]:
    """Of runs from old to new; and a line for each point that loses some, on all its banks."""
    outdated: set[int] = set()
    notes = []
    for layer in layers_of([run for run in runs if not run.is_window]):
        grid = Grid().around(run.result for run in layer.runs)
        points: dict[Point, list[UsableResult]] = defaultdict(list)
        for run in layer.runs:
            if point := grid.node_of(run.result):
                points[point].append(run)
        for point, found in points.items():
            if run_ids := set(_contradicted(found)):
                outdated |= {id(run) for run in found if run.result.run_id in run_ids}
                notes.append(_note(point, found, len(run_ids)))
    return [run for run in runs if id(run) not in outdated], notes


def _contradicted(runs: list[UsableResult]) -> Iterator[str]:
    """The ids of the runs in which a bank is too far from the later runs that are kept."""
    by_id: dict[str, list[UsableResult]] = {run.result.run_id: [] for run in reversed(runs)}
    for bank in {run.result.bank for run in runs}:
        for run in of_best_model([run for run in runs if run.result.bank == bank]):
            by_id[run.result.run_id].append(run)
    sampling = Sampling(runs[-1].sample_time_s, 1)
    kept: dict[tuple[int, str], list[Floats]] = defaultdict(list)
    for run_id, banks in by_id.items():
        films = {
            (run.result.bank, run.film_structure): np.array(FILM.coordinates(run, sampling))
            for run in banks
        }
        if any(kept[key] and _is_far(film, np.array(kept[key])) for key, film in films.items()):
            yield run_id
        else:
            for key, film in films.items():
                kept[key].append(film)


def _is_far(film: Floats, others: Floats) -> bool:
    """From the others' mean, which may share the error of the best of them."""
    (value, std), (values, stds) = film, others.swapaxes(0, 1)
    mean = np.average(values, 0, np.maximum(stds, MIN_STD) ** -2.0)
    allowed = DISAGREEMENT_STDS * np.maximum(np.hypot(std, stds.min(axis=0)), MIN_STD)
    return bool(np.any(abs(value - mean) > allowed))


def _note(point: Point, runs: list[UsableResult], count: int) -> str:
    cure = "repeat the run if the last one is wrong"
    if any(run.coolant_c is None for run in runs):
        cure = (
            "if the engine was cold in some, replay the recordings to give them their temperature"
        )
    return (
        f"the films at {in_words(point)} disagree beyond their error bars, so the engine was not in"
        f" one state: the last runs in the files are used, and {count} before them left out; {cure}"
    )
