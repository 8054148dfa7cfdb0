"""What `export` and `report` share to fit the tables that [calibration] names."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mixid.calibration.export import TableFit, require_form
from mixid.calibration.fit import fit_tables
from mixid.calibration.tune_fit import TuneFit, fit_tune
from mixid.check.calibration import present_tables, present_wall
from mixid.cli.progress import progress
from mixid.ecu.tables import engine_of
from mixid.ecu.tune_wall import WRITTEN
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.datasets.tune import read_tune
from mixid_drivers.errors import InputError


def input_files(args: argparse.Namespace, settings: Settings) -> list[str | Path | None]:
    """Those that no output may replace."""
    calibration = settings.calibration
    return [*args.results, args.config, calibration.dataset, calibration.a2l, settings.xcp.a2l]


def fit_present(
    results: Sequence[Result], settings: Settings, kind: str | None = None
) -> TableFit | TuneFit:
    """From the dataset or the ECU. `kind` is a format that must hold them. Raises InputError."""
    if settings.calibration.is_of_tune:
        wall = present_wall(settings)
        with progress("fitting") as show:
            return fit_tune(wall, engine_of(settings), results, settings, on_progress=show)
    tables, present = present_tables(settings)
    if kind:
        require_form(tables, present, kind)
    with progress("fitting") as show:
        fitted = fit_tables(tables.calibration(present), results, settings, on_progress=show)
    return TableFit(fitted, tables, present)


def refuse_whole_tune(name: str) -> None:
    """Raises InputError if a file holds more of a tune than a partial one would."""
    try:
        constants = read_tune(Path(name)).constants
    except InputError:
        return
    if not WRITTEN.issuperset(constants):
        raise InputError(f"{name}: holds a tune, which would be lost; name another file")
