"""Writes fitted tables as DCM, CDFX or CSV, and sums them up."""

import csv
import io
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mixid.calibration.outcome import Fitted
from mixid.ecu.tables import EcuTables
from mixid.ecu.tables_entries import entry_of
from mixid.maps.units import Unit
from mixid.model.tables import AxisInput
from mixid.settings.export import ExportSettings
from mixid.signals import Floats
from mixid_drivers.a2l.lookup_table import Contents
from mixid_drivers.datasets.dataset import WRITERS
from mixid_drivers.datasets.entry import Entry, number_text
from mixid_drivers.text import printable

_AXIS_COLUMNS: dict[AxisInput, str] = {
    "speed": "speed [rpm]",
    "load": "load [%]",
    "pressure": "pressure [kPa]",
    "coolant": "coolant [degC]",
}
_FORMULA_STARTS = ("=", "+", "-", "@")


class TableChange(NamedTuple):
    """One table before and after a fit, in the ECU's own units and order."""

    old: Entry
    new: Entry
    reached: list[bool]
    """Like the entries' values."""
    unit: str
    axes: list[str]
    """What each is over, in words."""
    places: Mapping[AxisInput, Floats]
    """Of each cell, in mixid's units."""


class TableFit(NamedTuple):
    """A fit, with what it takes to give it in the ECU's own units and order."""

    fitted: Fitted
    tables: EcuTables
    present: Mapping[str, Contents]

    def changes(self) -> Iterator[TableChange]:
        fitted, tables, present = self
        for label, contents in tables.contents(fitted.new, present).items():
            meant, table = tables.tables[label], fitted.new.tables[label]
            grids = np.meshgrid(*(axis.points for axis in table.axes), indexing="ij")
            *points, reached = (
                tables.as_stored(label, each, present).ravel(order="F")
                for each in (*grids, fitted.reached[label])
            )
            old, new = (entry_of(meant.described, each) for each in (present[label], contents))
            axes = []
            for it, axis in zip(meant.axes, meant.described.axes, strict=True):
                names = [it.input, axis.input, axis.shared.label if axis.shared else None]
                axes.append(f"{', '.join(filter(None, names))} [{it.unit}]")
            places = dict(zip(table.inputs, points, strict=True))
            yield TableChange(old, new, reached.tolist(), meant.unit, axes, places)

    def text(self, settings: ExportSettings, kind: str) -> str:
        """In the format "csv", "dcm" or "cdfx". Raises InputError."""
        if kind == "csv":
            return csv_text(self.changes(), settings)
        entries = self.tables.entries(self.fitted.new, self.present)
        return WRITERS[kind](entries, remarks(self.fitted))


def require_form(tables: EcuTables, present: Mapping[str, Contents], kind: str) -> None:
    """Raises InputError if the format has no form for a table. That is known before the fit."""
    if kind in WRITERS:
        WRITERS[kind](tables.entries(tables.calibration(present), present))


def remarks(fitted: Fitted) -> list[str]:
    """For the top of a file."""
    return [f"Written by mixid: {reach(fitted)}.", *(f"Note: {it}." for it in fitted.notes)]


def csv_text(changes: Iterable[TableChange], settings: ExportSettings) -> str:
    """A row for each cell. The axes are in mixid's units, and the values in the ECU's."""
    file = io.StringIO()
    writer = csv.writer(file, delimiter=";" if settings.decimal_comma else ",")
    writer.writerow(["label", *_AXIS_COLUMNS.values(), "old", "new", "unit", "reached"])
    for old, new, reached, unit, _, places in changes:
        for cell, is_reached in enumerate(reached):
            numbers = [
                Unit("").format(places[name][cell]) if name in places else ""
                for name in _AXIS_COLUMNS
            ]
            numbers += [number_text(float(each.values[cell]), old.label) for each in (old, new)]
            if settings.decimal_comma:
                numbers = [number.replace(".", ",") for number in numbers]
            words = _as_text(unit), "yes" if is_reached else "no"
            writer.writerow([_as_text(old.label), *numbers, *words])
    return file.getvalue()


def reach(fitted: Fitted) -> str:
    """How many cells the results have decided."""
    reached = sum(int(each.sum()) for each in fitted.reached.values())
    count = sum(each.size for each in fitted.reached.values())
    return (
        f"{len(fitted.new.tables)} label(s) of {fitted.new.strategy.name}; the results reach"
        f" {reached} of {count} cells" + ", and the others keep their values" * (reached < count)
    )


def forecast(fitted: Fitted) -> str:
    """What the model expects of the old tables and of the new."""
    peaks_pct = np.array([(each.old.peak, each.new.peak) for each in fitted.predictions])
    old, new = (f"{np.median(each):.1f}% (at most {each.max():.1f}%)" for each in peaks_pct.T)
    return (
        f"predicted peak of lambda's excursion in a load step, as the median of {len(peaks_pct)}"
        f" points and banks: old {old}, new {new}"
    )


def _as_text(text: str) -> str:
    """A spreadsheet must not take an A2L's words for a formula."""
    text = printable(text).strip()
    return f"'{text}" if text.startswith(_FORMULA_STARTS) and text != "-" else text
