"""What `export` and `report` share to fit the tables that [calibration] names."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mixid.calibration.export import TableFit
from mixid.calibration.tune_fit import TuneFit
from mixid.check.present_fit import fit_present
from mixid.cli.progress import progress
from mixid.ecu.tune_wall import WRITTEN
from mixid.results.result import Result
from mixid.settings import Settings
from mixid_drivers.datasets.tune import read_tune
from mixid_drivers.errors import InputError


def input_files(args: argparse.Namespace, settings: Settings) -> list[str | Path | None]:
    """Those that no output may replace."""
    calibration = settings.calibration
    return [*args.results, args.config, calibration.dataset, calibration.a2l, settings.xcp.a2l]


def fit_with_progress(
    results: Sequence[Result], settings: Settings, kind: str | None = None
) -> TableFit | TuneFit:
    """Raises InputError."""
    with progress("fitting") as show:
        return fit_present(results, settings, kind, show)


def refuse_whole_tune(name: str) -> None:
    """Raises InputError if a file holds more of a tune than a partial one would."""
    try:
        constants = read_tune(Path(name)).constants
    except InputError:
        return
    if not WRITTEN.issuperset(constants):
        raise InputError(f"{name}: holds a tune, which would be lost; name another file")
