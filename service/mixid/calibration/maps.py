"""Maps of the parameters over speed and load, per bank."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from mixid.calibration import paths
from mixid.calibration.grid import MAX_NODES, Grid, Point, axis, enclosed
from mixid.calibration.paths import Path, Sampling, Value
from mixid.calibration.selection import Usable, select
from mixid.calibration.smoothing import Estimates, smoothed
from mixid.results.reading import distinct
from mixid.results.result import FilmStructure, Result
from mixid_drivers.errors import InputError

MAX_SITES = 600
"""Different operating points per bank. The work grows with the cube of their number."""
DISAGREEMENT_STDS = 4.0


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
    """By the names in `quantities.QUANTITIES`, in SI units. A missing one has no key."""
    runs: int
    """Converged runs that were used."""
    failed_runs: int

    @property
    def values(self) -> dict[str, float]:
        """The entries without their error bars."""
        return {name: entry.value for name, entry in self.entries.items()}

    def state(self, name: str = "alpha") -> State:
        """Of one quantity. The default stands for the film, which is never the better known."""
        return self.entries[name].state if name in self.entries else State.MISSING


@dataclass(frozen=True)
class Maps:
    """All maps of one engine."""

    grid: Grid
    banks: Mapping[int, Mapping[Point, Cell]]
    """As in `maps.banks[1][2000, 50].values["tau_s"]`. Every point of the grid has a cell."""
    film_structure: FilmStructure
    smooth: bool
    notes: tuple[str, ...]
    """What was left out or looks odd, a line each."""


def build_maps(
    results: Iterable[Result],
    speeds_rpm: Sequence[float] | None = None,
    loads_pct: Sequence[float] | None = None,
    *,
    smooth: bool = False,
) -> Maps:
    """The maps of the converged results. Raises InputError if there are none.

    An axis that is not given comes from the set points, or else from the measured points.
    Without `smooth`, a measured cell holds the mean of its own runs.
    """
    results, notes = distinct(results)
    selection = select(results)
    usable = selection.usable
    natural = Grid().around([*(run.result for run in usable), *filter(_was_asked_for, results)])
    grid = Grid(
        natural.speeds_rpm if speeds_rpm is None else axis(speeds_rpm, "speeds"),
        natural.loads_pct if loads_pct is None else axis(loads_pct, "loads"),
    )
    if max(map(len, grid)) > MAX_NODES:
        raise InputError(f"the results have over {MAX_NODES} speeds or loads; choose the axes")
    builder = _Builder(grid, usable, selection.film_structure, smooth)
    failures = Counter((r.bank, grid.node_of(r)) for r in results if r.status != "converged")
    banks = {
        bank: builder.cells(bank, failures) for bank in sorted({run.result.bank for run in usable})
    }
    if not any(cell.entries for cells in banks.values() for cell in cells.values()):
        raise InputError(
            "no cell of these axes lies among the measured points, which have"
            f" {_span(natural.speeds_rpm)} rpm and {_span(natural.loads_pct)}% load"
        )
    notes += selection.notes + builder.notes
    for bank in sorted({result.bank for result in results} - set(banks)):
        notes.append(f"bank {bank} has no usable result, so it has no maps")
    return Maps(grid, banks, selection.film_structure, smooth, tuple(dict.fromkeys(notes)))


def _was_asked_for(result: Result) -> bool:
    return result.set_point is not None


def _span(nodes: Sequence[float]) -> str:
    return f"{nodes[0]:g}" if len(nodes) == 1 else f"{nodes[0]:g} to {nodes[-1]:g}"


class _Builder:
    """Fills the cells. A site is a point with runs: a cell, or a place between the cells."""

    def __init__(
        self, grid: Grid, usable: list[Usable], structure: FilmStructure, smooth: bool
    ) -> None:
        self._grid, self._usable, self._structure, self._smooth = grid, usable, structure, smooth
        self._between = Grid().around(run.result for run in usable if not grid.node_of(run.result))
        self.notes: list[str] = []

    def cells(self, bank: int, failures: Counter[tuple[int, Point | None]]) -> dict[Point, Cell]:
        runs = [run for run in self._usable if run.result.bank == bank]
        sites = self._sites(runs)
        films = self._sites([run for run in runs if run.film_structure == self._structure])
        entries: dict[Point, dict[str, Entry]] = {point: {} for point in self._grid.points}
        for path, found in ((paths.MANIFOLD, sites), (paths.DEAD_TIME, sites), (paths.FILM, films)):
            for point, values in self._along(path, found, bank).items():
                state = State.MEASURED if point in found else State.FILLED
                entries[point] |= {name: Entry(*value, state) for name, value in values.items()}
        return {
            point: Cell(found, len(sites.get(point, ())), failures[bank, point])
            for point, found in entries.items()
        }

    def _sites(self, runs: list[Usable]) -> dict[Point, list[Usable]]:
        sites = defaultdict(list)
        for run in runs:
            if point := self._grid.node_of(run.result) or self._between.node_of(run.result):
                sites[point].append(run)
        if len(sites) > MAX_SITES:
            raise InputError(f"the results have over {MAX_SITES} operating points; use fewer")
        return dict(sorted(sites.items()))

    def _along(
        self, path: Path, sites: dict[Point, list[Usable]], bank: int
    ) -> dict[Point, dict[str, Value]]:
        """One path's values in the cells that are not missing."""
        if not sites:
            return {}
        pooled, correlations = [], []
        for point, runs in sites.items():
            sampling = self._sampling(point, runs)
            mean, gap_stds = path.pooled(runs, sampling)
            pooled.append(mean)
            correlations.append(path.correlation(*mean, sampling))
            if gap_stds > DISAGREEMENT_STDS:
                self.notes.append(
                    f"the runs of bank {bank} at {point[0]:g} rpm and {point[1]:g}% load disagree"
                    " beyond their error bars; their mean is used, with a wider error bar"
                )
        raw = Estimates(*np.array(pooled).swapaxes(0, 1))
        cells = self._grid.points
        inside = zip(cells, enclosed(cells, list(sites)), strict=True)
        holes = [point for point, within in inside if within and point not in sites]
        value, std = smoothed(
            np.array(list(sites)),
            raw,
            np.array(correlations),
            path.spread,
            np.reshape(holes, (-1, 2)),
        )
        std = path.cautious(std, raw.std)
        if not self._smooth:
            value[: len(sites)], std[: len(sites)] = raw
        wanted = set(cells)
        return {
            point: path.values(value[i], std[i], self._sampling(point, sites.get(point)))
            for i, point in enumerate([*sites, *holes])
            if point in wanted
        }

    def _sampling(self, point: Point, runs: list[Usable] | None) -> Sampling:
        runs = runs or self._usable
        sample_s_rpm = float(np.median([run.sample_time_s * run.speed_rpm for run in runs]))
        per_update = runs[0].cylinders_per_bank if self._structure == "cylinder" else 1
        return Sampling(sample_s_rpm / point[0], per_update)
