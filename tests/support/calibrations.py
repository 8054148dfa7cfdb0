"""Fits of the virtual ECU's tables, and their load steps on the virtual engine."""

import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from mixid.ecu.tables import describe_tables
from mixid.model.load_step import STANDARD_STEP_PCT, Size
from mixid.model.tables import Axis, EngineState
from mixid.simulator.bench import VirtualBench
from mixid.simulator.ecu.lookup import COOLANT, LOAD, SPEED, Lookup
from mixid.simulator.xcp import mapping
from mixid.simulator.xcp.dcm import dcm_path, write_dcm
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.datasets.dataset import read_dataset
from tests.support.best_tables import best_tables
from tests.support.loop import settings_of
from tests.support.proof import true_plant, true_results
from tests.support.table_steps import run
from tests.support.xcp_loop import xcp_settings

STEADY = {"brake_yield_pct": 0.0, "unregulated_rail": False}
"""The engine as a calibration should find it: at a steady speed, and with the right base fuel."""


def steady_engine(sim, point, strategy=None):
    at = {"speed_rpm": point[0], "load_pct": point[1], "xcp": {"strategy": strategy}}
    return settings_of(sim=sim | STEADY | at)


def perfect_results(sim, points):
    """What identifications with no error would give."""
    found = []
    for number, point in enumerate(points):
        settings = steady_engine(sim, point)
        for result in true_results(
            SimpleNamespace(settings=settings, bench=VirtualBench(settings))
        ):
            found.append(result.model_copy(update={"id": f"{number}-{result.bank}"}))
    return found


def factory_calibration(strategy):
    """The virtual ECU's tables as mixid reads them from its A2L and dataset."""
    with tempfile.TemporaryDirectory() as folder:
        settings = xcp_settings(
            Path(folder),
            sim={"xcp": {"strategy": strategy}},
            xcp={"command": mapping.command_for(strategy)},
            calibration=mapping.calibration_for(strategy),
        )
        write_dcm(settings)
        described = describe_tables(settings, read_a2l(settings.xcp.a2l))
        return described.calibration(described.in_dataset(read_dataset(dcm_path(settings))))


def on_axes(calibration, **points):
    """With other points on the axes of these inputs, and the values interpolated there."""
    tables = {}
    for label, table in calibration.tables.items():
        axes = [Axis(name, np.array(points.get(name, own), float)) for name, own in table.axes]
        grids = dict(
            zip(table.inputs, np.meshgrid(*(a.points for a in axes), indexing="ij"), strict=True)
        )
        shape = tuple(len(axis.points) for axis in axes)
        states = EngineState(
            *(grids.get(name, np.ones(shape)).ravel() for name in EngineState._fields)
        )
        values = table.rounded(table.at(states)).reshape(shape)
        tables[label] = replace(table, axes=tuple(axes), values=values)
    return replace(calibration, tables=tables)


def excursion_pct(calibration, sim, point):
    """Lambda's RMS in a step up and down on the virtual engine, whose ECU has these tables."""
    settings, inputs = (
        steady_engine(sim, point, calibration.strategy.name),
        {"speed": SPEED, "load": LOAD, "coolant": COOLANT},
    )
    tables = {
        label: Lookup(
            np.atleast_2d(table.values.T).tolist(),
            [(inputs[name], points.tolist()) for name, points in table.axes],
        )
        for label, table in calibration.tables.items()
    }
    steps = run(settings, tables, true_plant(settings).hold_s, STANDARD_STEP_PCT)
    return Size.of(steps.departures_pct).rms


def least_excursion_pct(strategy, sim, point):
    """The same with the best values for this point alone."""
    settings = steady_engine(sim, point, strategy)
    return best_tables(settings, true_plant(settings).hold_s).size.rms
