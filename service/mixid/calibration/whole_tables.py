"""The cost of a whole calibration: its load steps at all sites, its ringing and its roughness."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mixid.calibration.cells import Cells, Mask
from mixid.calibration.least_squares import Excess, Quadratic, minimised, of_errors
from mixid.calibration.single_points import CALM_RINGING, NUDGE, excess_of, values_by_site
from mixid.calibration.sites import Site, states_of
from mixid.model.calibration import Calibration
from mixid.model.compensation import MAX_RADIUS
from mixid.model.strategies.strategy import Values
from mixid.model.table_step import HIGH, LOW, Steps
from mixid.model.tables import EngineState, Weights
from mixid.signals import Floats

SMOOTHNESS = 0.03
"""What a roughness of 1 costs. A site that does as well as it can costs about 1."""
FOLLOWED = 0.5
"""The weight of the steps in which the tables follow the load. In the others they keep the values
of the middle. An ECU may look its tables up by another load or in a slow task, so no fit may
rely on their slopes; and one that does follow must not be upset by them."""
_MOST_PROBES = 400
"""An iteration looks ahead at so many probes: those that ring most."""


class WholeTables:
    def __init__(
        self, calibration: Calibration, cells: Cells, sites: Sequence[Site], tolerated: Floats
    ) -> None:
        """`tolerated` is the RMS at which each site costs 1."""
        self._calibration, self._cells = calibration, cells
        self._quantities = calibration.strategy.quantities
        self._names = list(calibration.labels)
        states, banks = states_of(sites), np.array([site.bank for site in sites])
        firing = calibration.engine.firing(states)
        self._steps = Steps(calibration.strategy, firing, [site.response for site in sites])
        self._weights = 1 / (tolerated * np.sqrt(2 * self._steps.lengths))[:, None]
        self._fixed = [values_by_site(calibration, sites, share) for share in (LOW, HIGH)]
        self._at = {
            name: [cells.weights(name, banks, states.loaded(share)) for share in (LOW, 1.0, HIGH)]
            for name in self._names
        }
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

    def improved(self, start: Floats, is_free: Mask, iterations: int) -> tuple[Floats, float]:
        """The unknowns and their cost."""
        free = np.flatnonzero(is_free)

        def whole(part: Floats) -> Floats:
            unknowns = np.broadcast_to(start, (*part.shape[:-1], len(start))).copy()
            unknowns[..., free] = part
            return unknowns

        part, cost = minimised(
            lambda part: self.cost(whole(part)),
            lambda part: self._quadratic(whole(part), free),
            start[free],
            (self._cells.lower[free], self._cells.upper[free]),
            iterations,
        )
        return whole(part), float(cost)

    def cost(self, unknowns: Floats) -> Floats:
        errors = self._errors(*self._ends(unknowns))
        excess = np.maximum(excess_of(self._ringing(unknowns), self._calm), 0.0)
        roughness = unknowns @ self._rough.T - self._trend
        cost: Floats = (
            np.square(errors).sum(axis=(-3, -2, -1))
            + np.square(excess).sum(axis=-1)
            + SMOOTHNESS * np.square(roughness).sum(axis=-1)
        )
        return cost

    def _corners(self, name: str) -> tuple[list[int], list[int]]:
        """For the low and the high end, where the followed and the held step look a quantity up."""
        return ([0, 0], [2, 2]) if self._quantities[name].is_per_load else ([0, 1], [2, 1])

    def _ends(self, unknowns: Floats) -> tuple[Values, Values]:
        """The values at the two loads: by any axes of the unknowns, kind of step, and site."""
        low, high = ({**each} for each in self._fixed)
        for name, weights in self._at.items():
            found = np.stack([each.of(unknowns) for each in weights], axis=-2)
            low[name], high[name] = (found[..., rows, :] for rows in self._corners(name))
        return low, high

    def _errors(self, low: Values, high: Values) -> Floats:
        """By any further axes, kind of step, site, and the firings of both directions."""
        up, down = np.moveaxis(self._steps.departures(low, high) * self._weights, -3, 0)
        shares = np.sqrt([FOLLOWED, 1 - FOLLOWED])[:, None, None]
        errors: Floats = np.concatenate((up, down), axis=-1) * shares
        return errors

    def _ringing(self, unknowns: Floats) -> Floats:
        values = {name: each.of(unknowns) for name, each in self._at_probes.items()}
        return self._calibration.strategy.ringing(
            {**self._probe_fixed, **values}, self._probe_firing
        )

    def _quadratic(self, unknowns: Floats, free: NDArray[np.intp]) -> tuple[Quadratic, Excess]:
        gradient, curvature = self._of_steps(unknowns, free)
        rough = of_errors(self._rough @ unknowns - self._trend, self._rough[:, free].T)
        gradient += SMOOTHNESS * rough.gradient
        curvature += SMOOTHNESS * rough.curvature
        return Quadratic(gradient, curvature), self._of_ringing(unknowns, free)

    def _of_steps(self, unknowns: Floats, free: NDArray[np.intp]) -> Quadratic:
        """Each site depends on a quantity only through its values at the step's two ends."""
        ends, count = self._ends(unknowns), len(unknowns)
        moved = [
            (name, end)
            for name in self._names
            for end in (0, 1)
            if np.isin(self._at[name][1].cells, free).any()
            or np.isin(self._at[name][2 * end].cells, free).any()
        ]
        nudges = np.eye(len(moved) + 1, len(moved), -1)[..., None, None]
        low, high = nudged = [{**each} for each in ends]
        for index, (name, end) in enumerate(moved):
            nudged[end][name] = ends[end][name] + NUDGE * nudges[:, index]
        errors = self._errors(low, high)
        gradient, curvature = of_errors(
            errors[0], np.moveaxis(errors[1:] - errors[0], 0, -2) / NUDGE
        )
        chain = np.zeros((*gradient.shape, len(free)))
        for index, (name, end) in enumerate(moved):
            for kind, row in enumerate(self._corners(name)[end]):
                chain[kind, :, index] = self._at[name][row].dense(count)[:, free]
        flat = chain.reshape(-1, len(free))
        return Quadratic(gradient.ravel() @ flat, flat.T @ (curvature @ chain).reshape(flat.shape))

    def _of_ringing(self, unknowns: Floats, free: NDArray[np.intp]) -> Excess:
        worst = np.argsort(self._calm - self._ringing(unknowns))[:_MOST_PROBES]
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
        return Excess(errors, slopes)
