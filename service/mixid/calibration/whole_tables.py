"""The cost of a whole calibration: its load steps at all sites, its ringing and its roughness."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid.calibration.cells import Cells, Mask
from mixid.calibration.least_squares import Problem, Quadratic, minimised, of_errors
from mixid.calibration.single_points import (
    CALM_RINGING,
    FORGIVEN,
    NUDGE,
    along_steps,
    excess_of,
    steps_of,
)
from mixid.calibration.sites import Site, states_of
from mixid.model.calibration import Calibration
from mixid.model.compensation import MAX_RADIUS
from mixid.model.strategies.strategy import Values
from mixid.model.table_step import LOADS, Along
from mixid.model.tables import EngineState, Weights
from mixid.signals import Floats

SMOOTHNESS = 0.02
"""What a roughness of 1 costs. A site that does as well as it can costs about 1."""
FOLLOWED = 0.5
"""The weight of the steps in which the tables follow the load. In the others they keep the values
of the middle. An ECU may look its tables up by another load or in a slow task, so no fit may
rely on their slopes; and one that does follow must not be upset by them."""
_START_SMOOTHNESS = 0.3
_MOST_PROBES = 1000
"""Of the probes that ring, an iteration takes a sample of so many."""


class _Kind(NamedTuple):
    """The steps at all sites, with the tables followed or held."""

    weight: float
    knots: dict[str, list[Weights]]
    """By quantity with a label, where it is looked up along a step."""


class WholeTables:
    def __init__(
        self, calibration: Calibration, cells: Cells, sites: Sequence[Site], tolerated: Floats
    ) -> None:
        """`tolerated` is the RMS at which each site costs 1."""
        self._calibration, self._cells = calibration, cells
        self._quantities = calibration.strategy.quantities
        self._names = list(calibration.labels)
        states, banks = states_of(sites), np.array([site.bank for site in sites])
        self._steps = steps_of(calibration, sites)
        self._weights = 1 / (tolerated * np.sqrt(2 * self._steps.lengths))[:, None]
        self._fixed = along_steps(calibration, sites)
        self._kinds = [
            _Kind(
                weight,
                {
                    name: [
                        cells.weights(name, banks, states.loaded(load))
                        for load in (LOADS if self._varies(name, follows) else [1.0])
                    ]
                    for name in self._names
                },
            )
            for weight, follows in ((FOLLOWED, True), (1 - FOLLOWED, False))
        ]
        self._rough, self._trend = cells.roughness()

        count = len(calibration.probes.speed)
        probes = EngineState(
            *(np.tile(each, calibration.engine.banks) for each in calibration.probes)
        )
        banks = np.repeat(np.array(calibration.banks), count)
        self._probe_firing = calibration.engine.firing(probes)
        self._probe_fixed = calibration.values_at(1, probes)
        self._at_probes = {name: cells.weights(name, banks, probes) for name in self._names}
        # What rings with the reached gates shut is the dataset's doing.
        is_shut = cells.is_gate & cells.is_reached
        shut = np.where(is_shut, np.clip(0.0, cells.lower, cells.upper), cells.old)
        self._calm = np.maximum(self._ringing(shut), CALM_RINGING)
        self._allowed = np.maximum(self._ringing(cells.old), MAX_RADIUS)

    def ringing_gates(self, unknowns: Floats) -> Mask:
        """The gates' cells around the probes that ring beyond the limit."""
        is_ringing, found = self._ringing(unknowns) > self._allowed, np.zeros(len(unknowns), bool)
        for cells, shares in self._at_probes.values():
            found[cells[is_ringing[:, None] & (shares > 0)]] = True
        found &= self._cells.is_gate
        return found

    def nearest(self, wanted: Values, present: Floats, is_free: Mask) -> Floats:
        """Smooth cells that give each site about these values, but for a mass."""
        rows, aims = [_START_SMOOTHNESS**0.5 * self._rough], [_START_SMOOTHNESS**0.5 * self._trend]
        for name, knots in self._kinds[-1].knots.items():
            quantity = self._quantities[name]
            if not quantity.is_per_load:
                rows.append(knots[0].dense(len(present)) / quantity.scale)
                aims.append(wanted[name] / quantity.scale)
        matrix = np.concatenate(rows)
        gradient, curvature = of_errors(matrix @ present - np.concatenate(aims), matrix.T[is_free])
        found = present.copy()
        found[is_free] -= np.linalg.solve(curvature + 1e-4 * np.eye(len(gradient)), gradient)
        return found

    def improved(self, start: Floats, is_free: Mask, iterations: int) -> tuple[Floats, float]:
        """The unknowns and their cost."""
        free = np.flatnonzero(is_free)

        def whole(part: Floats) -> Floats:
            unknowns = np.broadcast_to(start, (*part.shape[:-1], len(start))).copy()
            unknowns[..., free] = part
            return unknowns

        problem = Problem(
            lambda part: self.cost(whole(part)),
            lambda part: self._quadratic(whole(part), free),
            lambda part: self._of_ringing(whole(part), free),
            self._cells.lower[free],
            self._cells.upper[free],
        )
        part, cost = minimised(problem, start[free], iterations)
        return whole(part), float(cost)

    def cost(self, unknowns: Floats) -> Floats:
        errors = (self._errors(kind, self._along(kind, unknowns)) for kind in self._kinds)
        excess = excess_of(self._ringing(unknowns), self._calm)
        roughness = unknowns @ self._rough.T - self._trend
        cost: Floats = (
            sum(np.square(each).sum(axis=(-2, -1)) for each in errors)
            + np.square(excess).sum(axis=-1)
            + SMOOTHNESS * np.square(roughness).sum(axis=-1)
        )
        return cost

    def _varies(self, name: str, follows: bool) -> bool:
        """Whether a quantity changes during a step."""
        tables = (self._calibration.tables[label] for label in self._calibration.labels[name])
        has_axis = any({"load", "pressure"} & set(table.inputs) for table in tables)
        return has_axis and (follows or self._quantities[name].is_per_load)

    def _along(self, kind: _Kind, unknowns: Floats) -> Along:
        found = {name: [each.of(unknowns) for each in knots] for name, knots in kind.knots.items()}
        return {**self._fixed, **found}

    def _errors(self, kind: _Kind, values: Along) -> Floats:
        """By any further axes, site, and the firings of both directions."""
        up, down = np.moveaxis(
            self._steps.from_rest(self._steps.departures(values), FORGIVEN), -3, 0
        )
        errors: Floats = np.concatenate((up, down), axis=-1) * self._weights * kind.weight**0.5
        return errors

    def _ringing(self, unknowns: Floats) -> Floats:
        values = {name: each.of(unknowns) for name, each in self._at_probes.items()}
        return self._calibration.strategy.ringing(
            {**self._probe_fixed, **values}, self._probe_firing
        )

    def _quadratic(self, unknowns: Floats, free: NDArray[np.intp]) -> Quadratic:
        rough = of_errors(self._rough @ unknowns - self._trend, self._rough[:, free].T)
        gradient, curvature = (SMOOTHNESS * each for each in rough)
        for of_steps in (self._of_steps(kind, unknowns, free) for kind in self._kinds):
            gradient += of_steps.gradient
            curvature += of_steps.curvature
        return Quadratic(gradient, curvature)

    def _of_steps(self, kind: _Kind, unknowns: Floats, free: NDArray[np.intp]) -> Quadratic:
        """A site depends on the cells only through a few values, so only those are nudged."""
        values = {name: list(each) for name, each in self._along(kind, unknowns).items()}
        moved = [
            (name, index, knot.dense(len(unknowns))[:, free])
            for name, knots in kind.knots.items()
            if any(np.isin(knot.cells, free).any() for knot in knots)
            for index, knot in enumerate(knots)
        ]
        if not moved:
            return Quadratic(np.zeros(len(free)), np.zeros((len(free), len(free))))
        nudges = NUDGE * np.eye(len(moved), len(moved) + 1, 1)
        for (name, index, _), nudge in zip(moved, nudges, strict=True):
            values[name][index] = values[name][index] + nudge[:, None]
        errors, *nudged = self._errors(kind, values)
        gradient, curvature = of_errors(errors, np.moveaxis(nudged - errors, 0, -2) / NUDGE)
        chain = np.stack([to_cells for *_, to_cells in moved], axis=1)
        flat = chain.reshape(-1, len(free))
        return Quadratic(gradient.ravel() @ flat, flat.T @ (curvature @ chain).reshape(flat.shape))

    def _of_ringing(self, unknowns: Floats, free: NDArray[np.intp]) -> Quadratic:
        worst = np.flatnonzero(self._ringing(unknowns) > self._calm)
        worst = worst[:: len(worst) // _MOST_PROBES + 1]
        at = {
            name: Weights(it.cells[worst], it.shares[worst]) for name, it in self._at_probes.items()
        }
        values = {name: each[worst] for name, each in self._probe_fixed.items()}
        values |= {name: each.of(unknowns) for name, each in at.items()}
        firing = self._probe_firing
        firing = firing._replace(speed_rpm=firing.speed_rpm[worst], load_pct=firing.load_pct[worst])

        def excess(values: Values) -> Floats:
            return excess_of(self._calibration.strategy.ringing(values, firing), self._calm[worst])

        errors, slopes = excess(values), np.zeros((len(free), len(worst)))
        for name, weights in at.items():
            rise = excess(values | {name: values[name] + NUDGE}) - errors
            slopes += weights.dense(len(unknowns))[:, free].T * rise / NUDGE
        return of_errors(errors, slopes)
