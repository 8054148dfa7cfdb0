"""The cells of the maps, and how runs of one temperature fill them."""

import functools
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from mixid.maps import coordinates
from mixid.maps.coordinates import DISAGREEMENT_STDS, Group, Sampling, Value
from mixid.maps.grid import Grid, Point, enclosed, in_words
from mixid.maps.pooling import pools_of
from mixid.maps.smoothing import Estimates, Surface
from mixid.maps.temperature import mean_c
from mixid.maps.tuned import Tuner, as_entries, flaws_between, plant_of_cell
from mixid.maps.usable import UsableResult, kinds_of, of_best_model
from mixid.model.film import FilmStructure, film_count
from mixid.model.load_step import Plant
from mixid.results.result import Kind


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
    coolant_c: float | None
    """The mean of its runs, or else of those that it is filled from."""

    @property
    def values(self) -> dict[str, float]:
        """The entries without their error bars."""
        return {name: entry.value for name, entry in self.entries.items()}

    def state(self, name: str = "alpha") -> State:
        """The state of one quantity. By default the film's, which is the worst in the cell."""
        return self.entries[name].state if name in self.entries else State.MISSING


class Row(NamedTuple):
    """A cell with its place, as in a table."""

    bank: int
    point: Point
    cell: Cell
    film_structure: FilmStructure


class CellBuilder:
    """Fills the cells. A site is a point with runs: a cell, or a place between the cells."""

    def __init__(
        self,
        grid: Grid,
        usable: list[UsableResult],
        structure: FilmStructure,
        smooth: bool,
        tuned: bool,
    ) -> None:
        """The runs are of one temperature."""
        self._grid, self._usable, self._structure = grid, usable, structure
        self._smooth, self._tuned = smooth, tuned
        self._between = Grid().around(run.result for run in usable if not grid.node_of(run.result))
        self._sample_s_rpm = _sample_s_rpm(usable)
        self._films = self._sites([run for run in usable if run.film_structure == structure])
        self._pools = functools.cache(lambda point: pools_of(self._films[point]))
        self.notes: list[str] = []

    def cells(
        self,
        bank: int,
        failures: Counter[tuple[int, Point | None]],
        on_progress: Callable[[float], object] = lambda _: None,
        *,
        fills: bool = True,
    ) -> dict[Point, Cell]:
        """Without `fills`, only the measured ones."""
        runs = [run for run in self._usable if run.result.bank == bank]
        sites, whole = self._sites(runs), self._sites([it for it in runs if not it.is_window])
        films = self._sites([run for run in runs if run.film_structure == self._structure])
        points = self._grid.points if fills else list(sites)
        entries: dict[Point, dict[str, Entry]] = {point: {} for point in points}
        for group, found in (
            (coordinates.MANIFOLD, {} if runs[0].result.kind.is_by_pressure else whole),
            (coordinates.DEAD_TIME, whole),
            (coordinates.FILM, films),
            (coordinates.ECU_LAG, sites),
        ):
            cells = points if fills else list(found)
            for point, values in self._group_values(group, found, bank, cells).items():
                state = State.MEASURED if point in found else State.FILLED
                entries[point] |= {name: Entry(*value, state) for name, value in values.items()}
        if self._tuned:
            self._add_tuned(entries, films, bank, on_progress)
        on_progress(1.0)
        return {
            point: Cell(
                found,
                len(of_best_model(own)),
                failures[bank, point],
                kinds_of(own)[0] if own else None,
                mean_c(own or runs),
            )
            for point, found in entries.items()
            for own in [sites.get(point, [])]
        }

    def measured_rows(self) -> list[Row]:
        return [
            Row(bank, point, cell, self._structure)
            for bank in sorted({run.result.bank for run in self._usable})
            for point, cell in self.cells(bank, Counter(), fills=False).items()
        ]

    def _add_tuned(
        self,
        entries: dict[Point, dict[str, Entry]],
        sites: dict[Point, list[UsableResult]],
        bank: int,
        on_progress: Callable[[float], object],
    ) -> None:
        """To each cell that has a film, unless no ECU should be given its values."""

        def plant_at(point: Point) -> Plant | None:
            values = {name: entry.value for name, entry in entries[point].items()}
            if not {"alpha", "ecu_lag"} <= values.keys():
                return None
            return plant_of_cell(point, values, sites, self._sampling(point, sites.get(point)))

        raw = () if self._smooth else sites.keys() & entries.keys()
        tuner = Tuner(self._grid, {point: self._pools(point)[bank] for point in raw}, plant_at)
        sound = {}
        for done, (point, found) in enumerate(entries.items()):
            on_progress(done / len(entries))
            if "alpha" not in found or (best := tuner.at(point)) is None:
                continue
            if flaw := best.flaw():
                self.notes.append(f"bank {bank} has no tuned values at {in_words(point)}: {flaw}")
                continue
            sound[point], state = best, found["alpha"].state
            found |= {name: Entry(value, None, state) for name, value in as_entries(best).items()}
        if places := flaws_between(self._grid, sound):
            self.notes.append(
                f"interpolated, the tuned values of bank {bank} are unstable or nearly so at"
                f" {len(places)} place(s) between cells, the first being {in_words(places[0])};"
                " choose finer axes there, or have the ECU take the nearest cell"
            )

    def _sites(self, runs: list[UsableResult]) -> dict[Point, list[UsableResult]]:
        sites = defaultdict(list)
        for run in runs:
            if point := self._grid.node_of(run.result) or self._between.node_of(run.result):
                sites[point].append(run)
        return dict(sorted(sites.items()))

    def _group_values(
        self, group: Group, sites: dict[Point, list[UsableResult]], bank: int, cells: list[Point]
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
                f"the runs of bank {bank} at {in_words(point)} disagree"
                " beyond their error bars; their mean is used, with a wider error bar"
            )
        return mean

    def _sampling(self, point: Point, runs: list[UsableResult] | None) -> Sampling:
        sample_s_rpm = _sample_s_rpm(runs) if runs else self._sample_s_rpm
        per_update = film_count(self._structure, self._usable[0].cylinders_per_bank)
        return Sampling(sample_s_rpm / point[0], per_update)


def _sample_s_rpm(runs: list[UsableResult]) -> float:
    return statistics.median(run.sample_time_s * run.speed_rpm for run in runs)
