"""What `export` and `report` share to fit the tables that [calibration] names."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mixid.calibration.export import TableFit, require_form
from mixid.calibration.fit import fit_tables
from mixid.check.calibration import present_tables
from mixid.cli.progress import progress
from mixid.results.result import Result
from mixid.settings import Settings


def input_files(args: argparse.Namespace, settings: Settings) -> list[str | Path | None]:
    """Those that no output may replace."""
    calibration = settings.calibration
    return [*args.results, args.config, calibration.dataset, calibration.a2l, settings.xcp.a2l]


def fit_present(results: Sequence[Result], settings: Settings, kind: str | None = None) -> TableFit:
    """From the dataset or the ECU. `kind` is a format that must hold them. Raises InputError."""
    tables, present = present_tables(settings)
    if kind:
        require_form(tables, present, kind)
    with progress("fitting") as show:
        fitted = fit_tables(tables.calibration(present), results, settings, on_progress=show)
    return TableFit(fitted, tables, present)
