"""Finds the failed tries that no longer matter, as their point converged in another."""

from collections import defaultdict
from collections.abc import Sequence

from mixid.maps.grid import Grid, Point, point_of
from mixid.results.listing import Entry
from mixid.results.result import Result
from mixid.results.temperature import are_alike
from mixid.results.times import began

Try = Result | Entry


def repeated(results: Sequence[Try]) -> set[str]:
    """The ids of the failed results whose bank has converged at their point and temperature."""
    counted = [(it, point) for it in results if not it.excluded and (point := point_of(it))]
    if all(it.status == "converged" for it, _ in counted):
        return set()
    # Rounded, so that the time this takes does not grow with the number of runs at a point.
    places = [(round(speed, -1), round(load, 1)) for _, (speed, load) in counted]
    examples = {place: it for place, (it, _) in zip(places, counted, strict=True)}
    grid = Grid().around(examples.values())
    nodes = {place: grid.node_of(it) for place, it in examples.items()}
    cells: dict[tuple[int | None, Point | None], list[Try]] = defaultdict(list)
    for place, (result, _) in zip(places, counted, strict=True):
        cells[result.bank, nodes[place]].append(result)
    ids: set[str] = set()
    for tries in cells.values():
        good = [it for it in reversed(tries) if it.status == "converged"]
        failed = (it for it in tries if it.status != "converged")
        ids.update(it.id for it in failed if any(_makes_good(other, it) for other in good))
    return ids


def _makes_good(good: Try, failed: Try) -> bool:
    """An earlier success counts only within a campaign, which repeats a point for either bank."""
    if not are_alike(good.conditions.coolant_c, failed.conditions.coolant_c):
        return False
    if good.command_id == failed.command_id:
        return True
    good_at, failed_at = began(good.time, good.run_id), began(failed.time, failed.run_id)
    return not (good_at and failed_at) or good_at >= failed_at
