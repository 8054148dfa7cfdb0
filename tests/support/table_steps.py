"""Load steps with no noise on the virtual engine, whose ECU runs the tables of `sim.xcp.strategy`.

Nothing here uses the product's strategies or its model of a load step, so it can judge them.
Tables are physical values by label, as a DCM has them: a number, a curve's values, or a map's row
for each point of its y axis. One number fills a table, and a missing label has its factory values.
"""

from typing import NamedTuple

import numpy as np

from mixid.model.load_step import Size
from mixid.simulator.ecu.lookup import Lookup
from mixid.simulator.xcp.software import AXIS_INPUTS, UNIT_SCALES, software_for
from tests.support.load_steps import COMPENSATING, air_ms, from_rest_pct, load_steps, quiet_engine


class Run(NamedTuple):
    readings_s: np.ndarray
    lambdas: np.ndarray
    firings: np.ndarray
    """A row for each: its number, its time, the segment's duration, and the air as fuel in ms."""

    @property
    def departures_pct(self):
        return from_rest_pct(self.lambdas)


def departures_pct(settings, tables, hold_s, step_pct=20.0):
    """Bank 1's lambda in a step up and a step down, each from where it comes to rest."""
    return run(settings, as_stored(settings, tables), hold_s, step_pct).departures_pct


def size_pct(settings, tables, hold_s, step_pct=20.0):
    return Size.of(departures_pct(settings, tables, hold_s, step_pct))


def as_stored(settings, tables):
    """Rounded to the labels' steps. A value beyond a label's limits is an error."""
    labels, stored = software_for(settings.sim.xcp.strategy).labels, {}
    for name, values in tables.items():
        (low, high), step = labels[name].physical_range, labels[name].conversion.step
        stored[name] = np.round(np.asarray(values, float) / step) * step
        if not (low <= stored[name].min() and stored[name].max() <= high):
            raise ValueError(f"{name} is not within {low} to {high}")
    return stored


def run(settings, tables, hold_s, step_pct):
    """With the values as they are, on a label's steps or not."""
    software, engine, firings = software_for(settings.sim.xcp.strategy), quiet_engine(settings), []
    lookups = {name: _lookup(it, tables.get(it.name)) for name, it in software.tables.items()}
    strategy = software.strategy(engine, settings.engine, lookups)

    def injection_ms(firing):
        wanted_ms = air_ms(settings, engine)
        firings.append((firing, engine.mark_s, engine.segment_s, wanted_ms))
        return strategy.injection_ms(engine.mark_s, firing, wanted_ms, 1.0, COMPENSATING)

    return Run(*load_steps(settings, engine, injection_ms, hold_s, step_pct), np.array(firings))


def _lookup(label, values):
    if isinstance(values, Lookup):  # a table with other axes than the label's
        return values
    factory = np.array(label.rows(label.default))
    rows = factory if values is None else np.asarray(values, float)
    rows = UNIT_SCALES.get(label.conversion.unit, 1.0) * rows
    if rows.size == 1:
        return Lookup([[rows.item()]])
    if np.atleast_2d(rows).shape != factory.shape:
        raise ValueError(f"{label.name} has the shape {factory.shape}, not {rows.shape}")
    axes = [(AXIS_INPUTS[axis.measurement], axis.points) for axis in label.axes]
    return Lookup(np.atleast_2d(rows).tolist(), axes)
