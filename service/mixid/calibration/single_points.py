"""The best that a strategy can do at each site alone, with values that no table constrains."""

from collections.abc import Callable, Sequence

import numpy as np

from mixid.calibration.least_squares import Problem, Quadratic, minimised, of_errors
from mixid.calibration.sites import Site, states_of
from mixid.model.calibration import Calibration
from mixid.model.strategies.strategy import Values
from mixid.model.table_step import HIGH, LOW, Along, Steps, along
from mixid.signals import Floats

NUDGE = 1e-5
"""Of a quantity's scale, for a slope by differences."""
CALM_RINGING = 0.94
"""A fit pays for more than this, which leaves it room for rounding below the limit."""
RINGING_COST = 100.0
FORGIVEN = 0.7
"""The share of what is left at a step's end that a fit leaves to lambda control. The rest counts,
or a slow store could hide a lasting error."""
_ITERATIONS = 15


def bounds_of(calibration: Calibration, name: str, bank: int) -> tuple[float, float]:
    """What both the strategy and the label allow."""
    low, high = calibration.strategy.quantities[name].bounds or (-np.inf, np.inf)
    table = calibration.table(name, bank)
    return (max(low, table.limits[0]), min(high, table.limits[1])) if table else (low, high)


class SinglePoints:
    """The unknowns are the fitted quantities in units of their scales."""

    def __init__(self, calibration: Calibration, sites: Sequence[Site], steps: Steps) -> None:
        self._strategy, self._steps = calibration.strategy, steps
        self._quantities = quantities = calibration.strategy.quantities
        self._names = [name for name, each in quantities.items() if each.bounds]
        states = states_of(sites)
        self._firing = calibration.engine.firing(states)
        self._read = {name: each[0] for name, each in along_steps(calibration, sites).items()}
        per_load = [quantities[name].is_per_load for name in self._names]
        self._scales = np.array([quantities[name].scale for name in self._names])
        self._units = self._scales * np.where(per_load, states.load[:, None], 1.0)
        # A factor's limits serve other points, and its freedom is the same with a label or none.
        factors = {name: each.bounds for name, each in quantities.items() if each.is_factor}
        bounds = [
            [factors.get(name) or bounds_of(calibration, name, it.bank) for name in self._names]
            for it in sites
        ]
        self._lower, self._upper = np.moveaxis(np.array(bounds), -1, 0) / self._units
        unfuelled = np.array([np.sqrt(np.mean(it.response.unfuelled**2)) for it in sites])
        # The scale of an excursion: good values leave a few percent of that with no more fuel.
        self._weights = 50 / unfuelled[:, None] / np.sqrt(2 * steps.lengths)[:, None]

    def from_starts(self, present: Along) -> Floats:
        """The strategy's starts, as unknowns. What they do not name starts as it is at present."""
        starts = np.array([self.from_values(present)] * len(self._strategy.starts))
        for row, start in zip(starts, self._strategy.starts, strict=True):
            for index, name in enumerate(self._names):
                if name in start:
                    row[:, index] = start[name] / self._scales[index]
        return starts

    def from_values(self, values: Along) -> Floats:
        """A calibration's values in the steps, as unknowns."""
        columns = [
            (values[name][-1] - values[name][0]) / (HIGH - LOW)
            if self._quantities[name].is_per_load
            else np.mean(values[name], axis=0)
            for name in self._names
        ]
        unknowns: Floats = np.transpose(columns) / self._units
        return unknowns

    def minima(self, starts: Floats) -> Floats:
        """The unknowns that each start leads to, and in front of those each site's best."""
        problem = Problem(self._cost, self._quadratic, self._penalty, self._lower, self._upper)
        found, costs = minimised(problem, starts, _ITERATIONS)
        return np.array([found[costs.argmin(axis=0), np.arange(costs.shape[1])], *found])

    def departures(self, unknowns: Floats) -> Floats:
        """As a proof measures them."""
        return self._steps.from_rest(self._departures(unknowns))

    def values(self, unknowns: Floats) -> Values:
        columns = np.moveaxis(unknowns * self._units, -1, 0)
        return self._read | dict(zip(self._names, columns, strict=True))

    def _departures(self, unknowns: Floats) -> Floats:
        return self._steps.departures(
            {
                name: [LOW * each, HIGH * each] if self._quantities[name].is_per_load else [each]
                for name, each in self.values(unknowns).items()
            }
        )

    def _errors(self, unknowns: Floats) -> Floats:
        departures = self._steps.from_rest(self._departures(unknowns), FORGIVEN)
        return np.concatenate(np.moveaxis(departures * self._weights, -3, 0), axis=-1)

    def _excess(self, unknowns: Floats) -> Floats:
        ringing = self._strategy.ringing(self.values(unknowns), self._firing)
        return excess_of(ringing, CALM_RINGING)[..., None]

    def _cost(self, unknowns: Floats) -> Floats:
        errors = np.concatenate((self._errors(unknowns), self._excess(unknowns)), axis=-1)
        cost: Floats = np.square(errors).sum(axis=-1)
        return cost

    def _quadratic(self, unknowns: Floats) -> Quadratic:
        return _by_differences(self._errors, unknowns)

    def _penalty(self, unknowns: Floats) -> Quadratic:
        return _by_differences(self._excess, unknowns)


def _by_differences(errors_of: Callable[[Floats], Floats], unknowns: Floats) -> Quadratic:
    count = unknowns.shape[-1]
    errors, *nudged = errors_of(unknowns + NUDGE * np.eye(count + 1, count, -1)[:, None, None])
    return of_errors(errors, np.moveaxis(nudged - errors, 0, -2) / NUDGE)


def excess_of(ringing: Floats, calm: Floats | float) -> Floats:
    """Ringing grows ever faster as the direct share nears 0, and this grows evenly."""
    return RINGING_COST * np.maximum(1 / (1 + calm) - 1 / (1 + ringing), 0.0)


def along_steps(calibration: Calibration, sites: Sequence[Site]) -> Along:
    return along(calibration, np.array([site.bank for site in sites]), states_of(sites))


def steps_of(calibration: Calibration, sites: Sequence[Site]) -> Steps:
    firing = calibration.engine.firing(states_of(sites))
    return Steps(calibration.strategy, firing, [site.response for site in sites])
