"""The cells of all tables as one vector: those that results reach, and their roughness."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from mixid.calibration.single_points import bounds_of
from mixid.calibration.sites import Site, states_of
from mixid.maps.grid import enclosed
from mixid.model.calibration import Calibration
from mixid.model.table_step import HIGH, LOW
from mixid.model.tables import EngineState, Table, Weights
from mixid.results.temperature import WARM_FROM_C
from mixid.signals import Floats

REACH = 0.2
"""A point reaches the cells that get this share in the ECU's interpolation along an axis."""
_LEAST_SHARE = 0.02
"""The same along the load, at any moment of a step. A cell that kept its value there would put a
cliff into the step, and the ECU injects any change in the film that it assumes."""
_USUAL_SPACING = {"speed": 500.0, "load": 10.0, "pressure": 10.0, "coolant": 20.0}
"""Roughness is the change over so much of an axis, in units of the quantity's scale."""
_FINE_STEP = 0.005
"""In scales. Rounding to finer steps costs nothing that other tables should make up for."""
_EDGE_FIRMNESS = 10.0

Mask = NDArray[np.bool_]


class Cells:
    """Each unknown is a cell's value in units of its quantity's scale."""

    def __init__(self, calibration: Calibration, sites: Sequence[Site]) -> None:
        self._calibration = calibration
        tables, joins = calibration.tables, calibration.strategy.joins_warm_cells
        ends = np.cumsum([0, *(table.values.size for table in tables.values())]).tolist()
        self.spans = dict(
            zip(tables, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
        )
        self.scales = np.ones(ends[-1])
        self.lower, self.upper = np.zeros((2, ends[-1]))
        self.is_reached, self.is_gate = np.zeros((2, ends[-1]), bool)
        for label, table in tables.items():
            name, span = calibration.quantity_of(label), self.spans[label]
            quantity, users = calibration.strategy.quantities[name], self._users(label, sites)
            self.scales[span] = quantity.scale * (
                _USUAL_SPACING["load"] if quantity.is_per_load else 1
            )
            self.is_gate[span] = quantity.is_gate
            if users and quantity.bounds:
                self.lower[span], self.upper[span] = bounds_of(calibration, name, users[0].bank)
                self.is_reached[span] = _reached(table, states_of(users), joins)
        self.old = self._unknowns(calibration)
        self.lower, self.upper = self.lower / self.scales, self.upper / self.scales

    def calibration(self, unknowns: Floats) -> Calibration:
        """With the nearest values that the reached cells can hold."""
        values = unknowns * self.scales
        return self._calibration.holding(
            {
                label: np.where(
                    self.is_reached[span], table.rounded(values[span]), table.values.flat
                )
                for label, table in self._calibration.tables.items()
                for span in [self.spans[label]]
            }
        )

    def rounded(self, unknowns: Floats) -> Floats:
        return self._unknowns(self.calibration(unknowns))

    def coarsest_first(self) -> list[slice]:
        """The tables whose steps matter."""
        steps = {
            label: np.ptp(table.levels) / len(table.levels) / self.scales[self.spans[label].start]
            for label, table in self._calibration.tables.items()
            if table.levels is not None
        }
        ordered = sorted(steps, key=steps.__getitem__, reverse=True)
        return [self.spans[label] for label in ordered if steps[label] > _FINE_STEP]

    def _unknowns(self, calibration: Calibration) -> Floats:
        cells = [table.values.ravel() for table in calibration.tables.values()]
        return np.concatenate(cells) / self.scales

    def weights(self, name: str, banks: NDArray[np.intp], states: EngineState) -> Weights:
        """From the unknowns to a quantity with a label, for a bank at each state."""
        cells, shares = np.zeros((len(banks), 4), np.intp), np.zeros((len(banks), 4))
        for bank in self._calibration.banks:
            table, own = self._calibration.table(name, bank), banks == bank
            assert table
            found, first = table.weights(states), self.spans[table.label].start
            corners = found.cells.shape[1]
            cells[own, :corners] = first + found.cells[own]
            shares[own, :corners] = found.shares[own] * self.scales[first]
        return Weights(cells, shares)

    def roughness(self) -> tuple[Floats, Floats]:
        """The matrix R and the vector r of |R x − r|²."""
        rows = [row for label in self.spans for row in self._roughness_of(label)]
        matrix = np.zeros((len(rows), len(self.old)))
        for row, (cells, factors, _) in zip(matrix, rows, strict=True):
            row[cells] = factors
        return matrix, (matrix @ self.old) * np.array([is_of_change for *_, is_of_change in rows])

    def _roughness_of(self, label: str) -> Iterator[tuple[list[int], Floats, bool]]:
        """Neighbours should be alike, but keep the dataset's trend with the coolant.

        Where the slope over the load counts, its change should be alike, and end within the cells
        that are reached: the slope from those to the next acts where nothing was measured. A
        factor keeps its trend and its mean, and meets the cells beyond with no new step. So the
        curve that it multiplies carries the level, and its cold cells keep their meaning.
        """
        table, span = self._calibration.tables[label], self.spans[label]
        quantity = self._calibration.strategy.quantities[self._calibration.quantity_of(label)]
        numbers = np.arange(span.start, span.stop).reshape(table.values.shape)
        is_factor = quantity.is_factor
        for index, (name, points) in enumerate(table.axes):
            gaps = np.diff(points) / _USUAL_SPACING[name]
            slopes = np.diff(np.eye(len(points)), axis=0) / gaps[:, None]
            by_slope = quantity.is_per_load and name in ("load", "pressure")
            stencils = np.diff(slopes, axis=0) if by_slope else slopes * np.sqrt(gaps)[:, None]
            if name == "coolant" and self._calibration.strategy.joins_warm_cells:
                stencils[points[:-1] >= WARM_FROM_C] *= _EDGE_FIRMNESS
            for line in np.moveaxis(numbers, index, -1).reshape(-1, len(points)):
                is_reached = self.is_reached[line]
                edges = _EDGE_FIRMNESS * slopes[np.diff(is_reached) & (by_slope or is_factor)]
                within = [each for each in stencils if is_reached[each != 0].all()]
                if is_factor and is_reached.any():
                    within.append(_EDGE_FIRMNESS * is_reached / is_reached.sum())
                for stencil in (*within, *edges):
                    cells = line[stencil != 0].tolist()
                    yield cells, stencil[stencil != 0], by_slope or is_factor or name == "coolant"

    def _users(self, label: str, sites: Sequence[Site]) -> list[Site]:
        """Those that may choose a table's cells. With no axis for the coolant, it is the warm's."""
        calibration = self._calibration
        table, name = calibration.tables[label], calibration.quantity_of(label)
        return [
            site
            for site in sites
            if calibration.table(name, site.bank) is table
            and (site.is_warm or "coolant" in table.inputs)
        ]


def _reached(table: Table, states: EngineState, joins_warm_cells: bool) -> Mask:
    """The cells of the load steps, and those between measured points."""
    near = np.ones((len(states.speed), *table.values.shape), bool)
    for index, (name, points) in enumerate(table.axes, 1):
        low, high = (_position(points, getattr(states.loaded(it), name)) for it in (LOW, HIGH))
        reach = 1 - (_LEAST_SHARE if name in ("load", "pressure") else REACH)
        numbers = np.arange(len(points))
        along = (low[:, None] - reach <= numbers) & (numbers <= high[:, None] + reach)
        if name == "coolant" and joins_warm_cells:
            along |= np.outer(states.coolant >= WARM_FROM_C, points >= WARM_FROM_C)
        near &= np.expand_dims(along, [each for each in range(1, near.ndim) if each != index])
    is_reached = near.any(axis=0).ravel()
    # In positions along the axes, which are positive, and padded to two.
    sizes = (*table.values.shape, 1, 1)[:2]
    places = np.ones((2, len(states.speed)))
    for row, (name, points) in zip(places, table.axes, strict=False):
        row += _position(points, getattr(states, name))
    nodes = [(x + 1.0, y + 1.0) for x, y in np.ndindex(sizes)]
    return is_reached | enclosed(nodes, [(x, y) for x, y in places.T.tolist()])


def _position(points: Floats, values: Floats) -> Floats:
    return np.interp(values, points, np.arange(len(points)))
