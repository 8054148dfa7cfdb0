"""Fits of the virtual ECU's tables, and their load steps on the virtual engine."""

import tempfile
from pathlib import Path
from types import SimpleNamespace

from mixid.calibration.fit import fit_tables
from mixid.ecu.tables import describe_tables
from mixid.simulator.bench import VirtualBench
from mixid.simulator.xcp import mapping
from mixid.simulator.xcp.dcm import dcm_path, write_dcm
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.datasets.dataset import read_dataset
from tests.support.loop import settings_of
from tests.support.proof import true_results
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


def fitted_tables(strategy, results):
    """The fit from the factory values, and its tables by label as a DCM has them."""
    with tempfile.TemporaryDirectory() as folder:
        settings = xcp_settings(
            Path(folder),
            sim={"xcp": {"strategy": strategy}},
            xcp={"command": mapping.command_for(strategy)},
            calibration=mapping.calibration_for(strategy),
        )
        write_dcm(settings)
        described = describe_tables(settings, read_a2l(settings.xcp.a2l))
        present = described.in_dataset(read_dataset(dcm_path(settings)))
    fitted = fit_tables(described.calibration(present), results, settings)
    contents = described.contents(fitted.new, present)
    return fitted, {label: each.values.T for label, each in contents.items()}
