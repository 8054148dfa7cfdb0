"""Finds the points and banks at which two sets of results measure the same thing."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from mixid.maps.grid import Grid, Point
from mixid.maps.selection import select
from mixid.maps.temperature import Layer, in_words, layers_of, main_layer, mean_c
from mixid.maps.usable import UsableResult, of_best_model
from mixid.results.load import distinct
from mixid.results.result import Result
from mixid.results.temperature import are_alike
from mixid_drivers.errors import InputError

Runs = list[UsableResult]


class Pair(NamedTuple):
    """The runs of A and of B on one bank at one point and temperature."""

    point: Point
    bank: int
    a: Runs
    b: Runs
    layer: int
    """The same for all pairs of one temperature."""


def pairs_of(
    a: Sequence[Result], b: Sequence[Result], names: tuple[str, str]
) -> tuple[list[Pair], list[str]]:
    """And a line for all that is left out. Raises InputError if there is no pair.

    Like temperatures are paired. Only if there are none is cold set against warm.
    """
    (of_a, a_notes), (of_b, b_notes) = _layers(a, names[0]), _layers(b, names[1])
    notes = [*a_notes, *b_notes]
    cylinders = [side[0].runs[0].cylinders_per_bank for side in (of_a, of_b)]
    if cylinders[0] != cylinders[1]:
        raise InputError(
            f"{names[0]} is of an engine with {cylinders[0]} cylinder(s) per bank, and {names[1]}"
            f" of one with {cylinders[1]}; compare results of one engine"
        )
    pairs, free = [], list(of_b)
    for number, layer in enumerate(of_a):
        for other in free:
            if are_alike(mean_c(layer.runs), mean_c(other.runs)):
                pairs += _at_common_points(layer, other, number)
                free = [each for each in free if each is not other]
                break
    if not pairs:
        one, other = main_layer(of_a), main_layer(of_b)
        pairs = _at_common_points(one, other, 0)
        notes.append(
            f"{names[0]} is {in_words(one.runs)} and {names[1]} {in_words(other.runs)}, so their"
            " films differ even if the engine is unchanged"
        )
    if not pairs:
        raise InputError(
            f"{names[0]} and {names[1]} have no point at which both converged with one model;"
            " `mixid results --table` shows their points"
        )
    for name, layers, side in ((names[0], of_a, "a"), (names[1], of_b, "b")):
        paired = sum(len(getattr(pair, side)) for pair in pairs)
        if alone := sum(len(layer.runs) for layer in layers) - paired:
            notes.append(
                f"{name}: {alone} result(s) have no partner of their point, temperature and model"
            )
    return pairs, notes


def _layers(results: Sequence[Result], name: str) -> tuple[list[Layer], list[str]]:
    """Of whole runs, as the windows of one warm-up share its errors."""
    results, notes = distinct(results)
    try:
        selection = select(results)
    except InputError as error:
        raise InputError(f"{name}: {str(error).replace('to map', 'to compare')}") from None
    if not (runs := [run for run in selection.usable if not run.is_window]):
        raise InputError(f"{name}: only windows of a warm-up converged; compare whole runs")
    return layers_of(runs), [f"{name}: {note}" for note in (*notes, *selection.notes)]


def _at_common_points(a: Layer, b: Layer, layer: int) -> list[Pair]:
    """The basic model's values have absorbed the bench's effects, so it pairs only with itself."""
    grid = Grid().around(run.result for run in (*a.runs, *b.runs))
    cells: dict[tuple[Point, int], tuple[Runs, Runs]] = defaultdict(lambda: ([], []))
    for side, runs in enumerate((a.runs, b.runs)):
        for run in runs:
            if point := grid.node_of(run.result):
                cells[point, run.result.bank][side].append(run)
    pairs = []
    for (point, bank), sides in sorted(cells.items()):
        models = set.intersection(*({run.result.kind.model for run in runs} for runs in sides))
        of_a, of_b = ([it for it in runs if it.result.kind.model in models] for runs in sides)
        if models:
            pairs.append(Pair(point, bank, of_best_model(of_a), of_best_model(of_b), layer))
    return pairs
