"""A calibration: a strategy with the ECU's tables for its quantities."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from mixid.model.compensation import MAX_RADIUS
from mixid.model.strategies.strategy import Firing, Strategy, Values
from mixid.model.tables import EngineState, Table
from mixid.signals import Floats

WARM_C = 90.0
"""Stands for the coolant's temperature where that is not known."""


class Engine(NamedTuple):
    """What a calibration needs to know of its engine."""

    cylinders: int
    """Of one bank."""
    banks: int
    films: int
    """Of one bank: 1, or `cylinders`."""
    speeds_rpm: tuple[float, float]
    """The lowest and the highest. An ECU uses a table's end beyond its axis."""

    def firing(self, states: EngineState) -> Firing:
        return Firing(states.speed, states.load, self.cylinders, self.banks, self.films)


@dataclass(frozen=True, eq=False)
class Calibration:
    strategy: Strategy
    engine: Engine
    tables: Mapping[str, Table]
    """By label."""
    labels: Mapping[str, tuple[str, ...]]
    """By quantity: one label for all banks, or one for each."""
    fixed: Mapping[str, float]
    """The value of each quantity that has no label."""

    @property
    def banks(self) -> range:
        return range(1, self.engine.banks + 1)

    def quantity_of(self, label: str) -> str:
        """The first, if it serves two."""
        return next(name for name, labels in self.labels.items() if label in labels)

    def table(self, quantity: str, bank: int) -> Table | None:
        labels = self.labels.get(quantity)
        return self.tables[labels[min(bank, len(labels)) - 1]] if labels else None

    def holding(self, values: Mapping[str, Floats]) -> Self:
        """With these values in the tables of some labels."""
        changed = {label: self.tables[label].holding(cells) for label, cells in values.items()}
        return replace(self, tables={**self.tables, **changed})

    def values_at(self, bank: int, states: EngineState) -> Values:
        """Every quantity as the ECU finds it."""
        found = {}
        for name, quantity in self.strategy.quantities.items():
            if table := self.table(name, bank):
                found[name] = table.at(states)
            else:
                per = states.load if quantity.is_per_load else np.ones_like(states.load)
                found[name] = self.fixed[name] * per
        return found

    @functools.cached_property
    def probes(self) -> EngineState:
        """Every combination of the axes' points, and of those halfway between."""
        nodes = {"speed": [*self.engine.speeds_rpm], "load": [], "pressure": [], "coolant": []}
        for table in self.tables.values():
            for name, points in table.axes:
                nodes[name] += points.tolist()
        nodes["speed"] = np.clip(nodes["speed"], *self.engine.speeds_rpm).tolist()
        usual = {"speed": [], "load": [50.0], "pressure": [50.0], "coolant": [WARM_C]}
        lines = [_with_middles(nodes[name] or usual[name]) for name in EngineState._fields]
        return EngineState(*(grid.ravel() for grid in np.meshgrid(*lines)))

    def ringing(self) -> Floats:
        """By bank and probe."""
        firing = self.engine.firing(self.probes)
        values = (self.values_at(bank, self.probes) for bank in self.banks)
        return np.array([self.strategy.ringing(each, firing) for each in values])

    def flaw(self, before: Self) -> str | None:
        """Why no ECU should get this in place of another. What that had already is no flaw."""
        for label, table in self.tables.items():
            (low, high), changed = table.limits, table.values != before.tables[label].values
            if not ((low <= table.values) & (table.values <= high))[changed].all():
                return f"{label} has a value outside its limits"
        is_sound = self.ringing() <= np.maximum(before.ringing(), MAX_RADIUS)
        if is_sound.all():
            return None
        bank, probe = np.argwhere(~is_sound)[0]
        return f"bank {bank + 1} is unstable, or nearly so, at {self._words(probe)}"

    def _words(self, probe: int) -> str:
        used = {"speed", *(name for table in self.tables.values() for name in table.inputs)}
        units = {"speed": " rpm", "load": "% load", "pressure": " kPa", "coolant": " °C"}
        return ", ".join(
            f"{getattr(self.probes, name)[probe]:.0f}{unit}"
            for name, unit in units.items()
            if name in used
        )


def _with_middles(nodes: list[float]) -> Floats:
    points = np.unique(nodes)
    return np.sort(np.concatenate((points, (points[1:] + points[:-1]) / 2)))
