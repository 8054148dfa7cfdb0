"""Maps of the parameters over speed and load, per bank, from results."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from mixid.maps import temperature
from mixid.maps.catalogue import QUANTITIES, TUNED, Quantity
from mixid.maps.cells import Cell, CellBuilder, Row
from mixid.maps.grid import MAX_NODES, Grid, Point, axis
from mixid.maps.selection import select
from mixid.maps.temperature import Layer, layers_of, main_layer, mean_c
from mixid.maps.usable import UsableResult, kinds_of
from mixid.model.film import FilmStructure
from mixid.results.load import distinct
from mixid.results.result import Kind, Result
from mixid.results.temperature import are_alike
from mixid_drivers.errors import InputError


@dataclass(frozen=True)
class Maps:
    """All maps of one engine, at one temperature."""

    grid: Grid
    banks: Mapping[int, Mapping[Point, Cell]]
    """As in `maps.banks[1][2000, 50].values["tau_s"]`. Every point of the grid has a cell."""
    film_structure: FilmStructure
    kinds: tuple[Kind, ...]
    """Of the results, the best first."""
    smooth: bool
    notes: tuple[str, ...]
    """What was left out or looks odd, a line each."""
    tuned: bool
    scope: str
    """A sentence on the temperature at which they hold, and on the results at others."""
    over_coolant: tuple[Row, ...]
    """On request, what was measured at those other temperatures; neither filled nor smoothed."""

    @property
    def quantities(self) -> dict[str, Quantity]:
        """What the cells can hold."""
        found = QUANTITIES | (TUNED if self.tuned else {})
        if self.kinds[0].is_by_pressure:
            del found["tau_s"]
        return found


def build_maps(
    results: Iterable[Result],
    speeds_rpm: Sequence[float] | None = None,
    loads_pct: Sequence[float] | None = None,
    *,
    smooth: bool = False,
    tuned: bool = False,
    over_coolant: bool = False,
    on_progress: Callable[[float], object] = lambda _: None,
) -> Maps:
    """The maps of the converged results. Raises InputError if there are none.

    An axis that is not given comes from the set points, or else from the measured points.
    Without `smooth`, a measured cell holds the mean of its own runs.
    With `tuned`, the cells also hold the ECU's values that are best in a load step.
    With `over_coolant`, the results at other temperatures than the maps' get rows of their own.
    `on_progress` is told the fraction that is done.
    """
    results, notes = distinct(results)
    selection = select(results)
    layers = layers_of(selection.usable)
    main = main_layer(layers)
    usable, structure = main.runs, _structure_of(main.runs, selection.film_structure)
    alike = [it for it in results if _is_of(main, it)]
    natural = Grid().around([*(run.result for run in usable), *filter(_has_set_point, alike)])
    grid = Grid(
        natural.speeds_rpm if speeds_rpm is None else axis(speeds_rpm, "speeds"),
        natural.loads_pct if loads_pct is None else axis(loads_pct, "loads"),
    )
    if max(map(len, grid)) > MAX_NODES:
        raise InputError(f"the results have over {MAX_NODES} speeds or loads; choose the axes")
    others = [run for layer in layers if layer is not main for run in layer.runs]
    builder = CellBuilder(grid, usable, structure, smooth, tuned)
    failures = Counter((r.bank, grid.node_of(r)) for r in alike if r.status != "converged")
    numbers = sorted({run.result.bank for run in usable})
    banks: dict[int, dict[Point, Cell]] = {}
    for bank in numbers:
        banks[bank] = builder.cells(
            bank, failures, lambda share: on_progress((len(banks) + share) / len(numbers))
        )
    if not any(cell.entries for cells in banks.values() for cell in cells.values()):
        raise InputError(
            "no cell of these axes lies among the measured points, which have"
            f" {_span(natural.speeds_rpm)} rpm and {_span(natural.loads_pct)}% load"
        )
    notes += selection.notes + builder.notes
    rows = []
    for runs in _temperatures(others) if over_coolant else ():
        places = grid.around(run.result for run in runs)
        apart = CellBuilder(places, runs, _structure_of(runs, structure), False, tuned)
        rows += apart.measured_rows()
        notes += [f"{temperature.in_words(runs)}, {note}" for note in apart.notes]
    for bank in sorted({result.bank for result in results} - set(banks)):
        which = f" {temperature.in_words(usable)}" * any(it.result.bank == bank for it in others)
        notes.append(f"bank {bank} has no usable result{which}, so it has no maps")
    scope = _scope(main, others)
    notes += [scope] * bool(others or not main.is_warm)
    kinds, lines = tuple(kinds_of(usable)), tuple(dict.fromkeys(notes))
    return Maps(grid, banks, structure, kinds, smooth, lines, tuned, scope, tuple(rows))


def _is_of(layer: Layer, result: Result) -> bool:
    return are_alike(result.conditions.coolant_c, None if layer.is_warm else mean_c(layer.runs))


def _structure_of(runs: list[UsableResult], usual: FilmStructure) -> FilmStructure:
    return usual if any(run.film_structure == usual for run in runs) else runs[0].film_structure


def _temperatures(runs: list[UsableResult]) -> list[list[UsableResult]]:
    """The layers of the whole runs, and each window by itself with the other bank's."""
    windows = defaultdict(list)
    for run in runs:
        if run.is_window:
            windows[run.result.run_id, run.coolant_c].append(run)
    layers = layers_of([run for run in runs if not run.is_window])
    return [*(layer.runs for layer in layers), *windows.values()]


def _scope(main: Layer, others: list[UsableResult]) -> str:
    """At which temperature the maps hold, and where the other results go."""
    engine = "a warm engine" if main.is_warm else "an engine that is not warm"
    scope = f"the maps over speed and load are of {engine}, {temperature.in_words(main.runs)}"
    counts = Counter("window(s) of a warm-up" if it.is_window else "result(s)" for it in others)
    if not others:
        return scope
    return (
        f"{scope}. They leave out {' and '.join(f'{n} {what}' for what, n in counts.items())}"
        f" {temperature.in_words(others)}, which get rows of their own in a CSV export, and feed"
        " the coolant axes of the tables in [calibration]"
    )


def _has_set_point(result: Result) -> bool:
    return result.set_point is not None


def _span(nodes: Sequence[float]) -> str:
    return f"{nodes[0]:g}" if len(nodes) == 1 else f"{nodes[0]:g} to {nodes[-1]:g}"
