"""Fits the tables that [calibration] names, from what the dataset or the ECU holds now."""

from collections.abc import Callable, Sequence

from mixid.calibration.export import TableFit, require_form
from mixid.calibration.fit import fit_tables
from mixid.calibration.tune_fit import TuneFit, fit_tune
from mixid.check.calibration import present_tables, present_wall
from mixid.ecu.tables import engine_of
from mixid.results.result import Result
from mixid.settings import Settings


def fit_present(
    results: Sequence[Result],
    settings: Settings,
    kind: str | None = None,
    on_progress: Callable[[float], object] = lambda _: None,
) -> TableFit | TuneFit:
    """`kind` is a format that must hold them. Raises InputError."""
    if settings.calibration.is_of_tune:
        return fit_tune(present_wall(settings), engine_of(settings), results, settings, on_progress)
    tables, present = present_tables(settings)
    if kind:
        require_form(tables, present, kind)
    fitted = fit_tables(tables.calibration(present), results, settings, on_progress)
    return TableFit(fitted, tables, present)
