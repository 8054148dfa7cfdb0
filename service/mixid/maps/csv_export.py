"""Writes the maps as CSV, with the ECU's labels and units."""

import csv
import io
import math

from mixid.maps.build import Maps
from mixid.maps.cells import Row
from mixid.maps.units import Unit, unit_of
from mixid.results.result import Kind
from mixid.settings.export import ExportSettings


def to_csv(maps: Maps, settings: ExportSettings) -> str:
    """One row per bank, cell and temperature, the coldest first; a missing value is empty.

    The labels are the only text from the user, and the settings allow none that starts a formula.
    """
    units = {name: unit_of(name, settings.units) for name in ("speed", "load", *maps.quantities)}
    units["coolant"] = Unit("degC")
    labels = {name: label for name in maps.quantities if (label := getattr(settings.labels, name))}
    columns = [
        (name, field, label + ending)
        for name, label in labels.items()
        for field, ending in (("value", ""), ("std", "_std"))
        if field == "value" or not name.startswith(("one_film", "tuned"))
    ]

    def number(name: str, value: float | None) -> str:
        text = "" if value is None else units[name].format(value)
        return text.replace(".", ",") if settings.decimal_comma else text

    def titled(name: str, title: str) -> str:
        return title if units[name].text == "-" else f"{title} [{units[name].text}]"

    file = io.StringIO()
    writer = csv.writer(file, delimiter=";" if settings.decimal_comma else ",")
    first = ["bank", titled("speed", "speed"), titled("load", "load"), settings.labels.state]
    titles = [titled(name, title) for name, _, title in columns]
    writer.writerow(
        [
            *first,
            titled("coolant", "coolant"),
            *titles,
            "runs",
            "failed_runs",
            "film_structure",
            *Kind._fields,
        ]
    )
    for bank, (speed, load), cell, structure in _rows(maps):
        place = [str(bank), number("speed", speed), number("load", load), cell.state()]
        place.append(number("coolant", cell.coolant_c and round(cell.coolant_c, 1)))
        values = [number(name, getattr(cell.entries.get(name), f, None)) for name, f, _ in columns]
        runs = [str(cell.runs), str(cell.failed_runs), structure]
        writer.writerow([*place, *values, *runs, *(cell.kind or ("", ""))])
    return file.getvalue()


def _rows(maps: Maps) -> list[Row]:
    rows = [
        Row(bank, point, cell, maps.film_structure)
        for bank, cells in maps.banks.items()
        for point, cell in cells.items()
    ]
    return sorted(
        (*rows, *maps.over_coolant),
        key=lambda row: (*row[:2], math.inf if row.cell.coolant_c is None else row.cell.coolant_c),
    )
