"""Maps of the parameters over speed and load, per bank."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from mixid.maps import coordinates
from mixid.maps.catalogue import QUANTITIES, TUNED, Quantity
from mixid.maps.coordinates import Group, Sampling, Value
from mixid.maps.grid import MAX_NODES, Grid, Point, axis, enclosed
from mixid.maps.selection import UsableResult, kinds_of, of_best_model, select
from mixid.maps.smoothing import Estimates, Surface
from mixid.maps.tuned import as_entries, flaws_between, tuned_for
from mixid.model.film import FilmStructure, film_count
from mixid.results.load import distinct
from mixid.results.result import Kind, Result
from mixid_drivers.errors import InputError

DISAGREEMENT_STDS = 4.0
"""A run further than this from its cell's mean, in its own standard deviations, gets a note."""


class State(StrEnum):
    """Where a cell's value comes from."""

    MEASURED = "measured"
    FILLED = "filled"
    """Interpolated: it lies between measured points."""
    MISSING = "missing"
    """Outside the measured points, so it has no value."""


class Entry(NamedTuple):
    """One quantity in one cell."""

    value: float
    std: float | None
    state: State


@dataclass(frozen=True)
class Cell:
    """One operating point of one bank."""

    entries: Mapping[str, Entry]
    """By the names in `Maps.quantities`, in their units. A missing quantity has no key."""
    runs: int
    """Converged runs that were used."""
    failed_runs: int
    kind: Kind | None
    """Of the runs that give its tau_s. None unless it is measured."""

    @property
    def values(self) -> dict[str, float]:
        """The entries without their error bars."""
        return {name: entry.value for name, entry in self.entries.items()}

    def state(self, name: str = "alpha") -> State:
        """The state of one quantity. By default the film's, which is the worst in the cell."""
        return self.entries[name].state if name in self.entries else State.MISSING


@dataclass(frozen=True)
class Maps:
    """All maps of one engine."""

    grid: Grid
    banks: Mapping[int, Mapping[Point, Cell]]
    """As in `maps.banks[1][2000, 50].values["tau_s"]`. Every point of the grid has a cell."""
    film_structure: FilmStructure
    kinds: tuple[Kind, ...]
    """Of the results, the best first."""
    smooth: bool
    notes: tuple[str, ...]
    """What was left out or looks odd, a line each."""
    tuned: bool = False

    @property
    def quantities(self) -> dict[str, Quantity]:
        """What the cells can hold."""
        return QUANTITIES | TUNED if self.tuned else QUANTITIES


def build_maps(
    results: Iterable[Result],
    speeds_rpm: Sequence[float] | None = None,
    loads_pct: Sequence[float] | None = None,
    *,
    smooth: bool = False,
    tuned: bool = False,
    on_progress: Callable[[float], object] = lambda _: None,
) -> Maps:
    """The maps of the converged results. Raises InputError if there are none.

    An axis that is not given comes from the set points, or else from the measured points.
    Without `smooth`, a measured cell holds the mean of its own runs.
    With `tuned`, the cells also hold the ECU's values that are best in a load step.
    `on_progress` is told the fraction that is done.
    """
    results, notes = distinct(results)
    selection = select(results)
    usable = selection.usable
    natural = Grid().around([*(run.result for run in usable), *filter(_has_set_point, results)])
    grid = Grid(
        natural.speeds_rpm if speeds_rpm is None else axis(speeds_rpm, "speeds"),
        natural.loads_pct if loads_pct is None else axis(loads_pct, "loads"),
    )
    if max(map(len, grid)) > MAX_NODES:
        raise InputError(f"the results have over {MAX_NODES} speeds or loads; choose the axes")
    builder = _Builder(grid, usable, selection.film_structure, smooth)
    failures = Counter((r.bank, grid.node_of(r)) for r in results if r.status != "converged")
    numbers, banks = sorted({run.result.bank for run in usable}), {}
    for done, bank in enumerate(numbers, 1):
        banks[bank] = builder.cells(bank, failures, tuned)
        on_progress(done / len(numbers))
    if not any(cell.entries for cells in banks.values() for cell in cells.values()):
        raise InputError(
            "no cell of these axes lies among the measured points, which have"
            f" {_span(natural.speeds_rpm)} rpm and {_span(natural.loads_pct)}% load"
        )
    notes += selection.notes + builder.notes
    for bank in sorted({result.bank for result in results} - set(banks)):
        notes.append(f"bank {bank} has no usable result, so it has no maps")
    kinds = tuple(kinds_of(usable))
    lines = tuple(dict.fromkeys(notes))
    return Maps(grid, banks, selection.film_structure, kinds, smooth, lines, tuned)


def _has_set_point(result: Result) -> bool:
    return result.set_point is not None


def _span(nodes: Sequence[float]) -> str:
    return f"{nodes[0]:g}" if len(nodes) == 1 else f"{nodes[0]:g} to {nodes[-1]:g}"


def _words(point: Point) -> str:
    return f"{point[0]:g} rpm and {point[1]:g}% load"


class _Builder:
    """Fills the cells. A site is a point with runs: a cell, or a place between the cells."""

    def __init__(
        self, grid: Grid, usable: list[UsableResult], structure: FilmStructure, smooth: bool
    ) -> None:
        self._grid, self._usable, self._structure, self._smooth = grid, usable, structure, smooth
        self._between = Grid().around(run.result for run in usable if not grid.node_of(run.result))
        self._sample_s_rpm = _sample_s_rpm(usable)
        self.notes: list[str] = []

    def cells(
        self, bank: int, failures: Counter[tuple[int, Point | None]], tuned: bool
    ) -> dict[Point, Cell]:
        runs = [run for run in self._usable if run.result.bank == bank]
        sites = self._sites(runs)
        films = self._sites([run for run in runs if run.film_structure == self._structure])
        entries: dict[Point, dict[str, Entry]] = {point: {} for point in self._grid.points}
        for group, found in (
            (coordinates.MANIFOLD, sites),
            (coordinates.DEAD_TIME, sites),
            (coordinates.FILM, films),
            (coordinates.ECU_LAG, sites),
        ):
            for point, values in self._group_values(group, found, bank).items():
                state = State.MEASURED if point in found else State.FILLED
                entries[point] |= {name: Entry(*value, state) for name, value in values.items()}
        if tuned:
            self._add_tuned(entries, films, bank)
        used = {point: len(of_best_model(runs)) for point, runs in sites.items()}
        kinds = {point: kinds_of(runs)[0] for point, runs in sites.items()}
        return {
            point: Cell(found, used.get(point, 0), failures[bank, point], kinds.get(point))
            for point, found in entries.items()
        }

    def _add_tuned(
        self,
        entries: dict[Point, dict[str, Entry]],
        sites: dict[Point, list[UsableResult]],
        bank: int,
    ) -> None:
        """To each cell that has a film, unless no ECU should be given its values."""
        sound = {}
        for point, found in entries.items():
            if not {"alpha", "ecu_lag"} <= found.keys():
                continue
            values = {name: entry.value for name, entry in found.items()}
            best = tuned_for(point, values, sites, self._sampling(point, sites.get(point)))
            if flaw := best.flaw():
                self.notes.append(f"bank {bank} has no tuned values at {_words(point)}: {flaw}")
                continue
            sound[point], state = best, found["alpha"].state
            found |= {name: Entry(value, None, state) for name, value in as_entries(best).items()}
        if places := flaws_between(self._grid, sound):
            self.notes.append(
                f"interpolated, the tuned values of bank {bank} are unstable or nearly so at"
                f" {len(places)} place(s) between cells, the first being {_words(places[0])};"
                " choose finer axes there, or have the ECU take the nearest cell"
            )

    def _sites(self, runs: list[UsableResult]) -> dict[Point, list[UsableResult]]:
        sites = defaultdict(list)
        for run in runs:
            if point := self._grid.node_of(run.result) or self._between.node_of(run.result):
                sites[point].append(run)
        return dict(sorted(sites.items()))

    def _group_values(
        self, group: Group, sites: dict[Point, list[UsableResult]], bank: int
    ) -> dict[Point, dict[str, Value]]:
        """One group's values in every cell that is measured or can be filled."""
        if not sites:
            return {}
        samplings = [self._sampling(point, runs) for point, runs in sites.items()]
        means = [
            self._pooled(group, group.chosen(runs), sampling, bank, point)
            for (point, runs), sampling in zip(sites.items(), samplings, strict=True)
        ]
        raw = Estimates(*np.array(means).swapaxes(0, 1))
        cells = self._grid.points
        inside = zip(cells, enclosed(cells, list(sites)), strict=True)
        holes = [point for point, within in inside if within and point not in sites]
        value, std = raw
        if holes or self._smooth:
            correlations = list(map(group.correlation, value, std, samplings))
            surface = Surface(np.array(list(sites)), raw, np.array(correlations), group.spread)
            at_sites = surface.smoothed() if self._smooth else raw
            value, std = np.concatenate((at_sites, surface.at(np.reshape(holes, (-1, 2)))), axis=1)
            std = group.floored(std, raw.std)
        samplings += [self._sampling(point, None) for point in holes]
        wanted = set(cells)
        return {
            point: group.values(value[i], std[i], samplings[i])
            for i, point in enumerate([*sites, *holes])
            if point in wanted
        }

    def _pooled(
        self, group: Group, runs: list[UsableResult], sampling: Sampling, bank: int, point: Point
    ) -> Estimates:
        mean, gap_stds = group.pooled(runs, sampling)
        if gap_stds > DISAGREEMENT_STDS:
            self.notes.append(
                f"the runs of bank {bank} at {_words(point)} disagree"
                " beyond their error bars; their mean is used, with a wider error bar"
            )
        return mean

    def _sampling(self, point: Point, runs: list[UsableResult] | None) -> Sampling:
        sample_s_rpm = _sample_s_rpm(runs) if runs else self._sample_s_rpm
        per_update = film_count(self._structure, self._usable[0].cylinders_per_bank)
        return Sampling(sample_s_rpm / point[0], per_update)


def _sample_s_rpm(runs: list[UsableResult]) -> float:
    return statistics.median(run.sample_time_s * run.speed_rpm for run in runs)
