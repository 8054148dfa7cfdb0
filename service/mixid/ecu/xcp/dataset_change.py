"""What a dataset would change in an ECU, with all that can be checked before a write. No I/O.

With `[calibration]` only its tables are written, since only their effect on the engine is known.
Without it all labels are, as a calibration tool would.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from mixid.ecu.problems import STRICT
from mixid.ecu.tables import EcuTables, describe_tables
from mixid.ecu.tables_entries import cells_from, contents_in
from mixid.ecu.xcp.originals import Pace, TableMemory
from mixid.ecu.xcp.outputs import collide
from mixid.ecu.xcp.table_memory import changeover_memory, table_memory
from mixid.model.changeover import Changeover
from mixid.settings.root import Settings
from mixid_drivers.a2l.description import Description
from mixid_drivers.a2l.lookup_table import LookupTable, Memory, Span, Stored
from mixid_drivers.datasets.dataset import Dataset
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

NO_RAMPS = (
    "With no [calibration] there is no check of stability and no ramp, so a film table that changes"
    " on a running engine gives a fuel pulse."
)
_NAMED = 8


class Change(NamedTuple):
    tables: tuple[TableMemory, ...]
    pace: Pace


class DatasetChange:
    """Its methods raise InputError, and so does creating it."""

    def __init__(self, settings: Settings, a2l: Description, dataset: Dataset) -> None:
        if dataset.epk and a2l.epk and dataset.epk != a2l.epk.text.strip():
            raise InputError(
                f"{dataset.name} is for other software: its EPK is {dataset.epk!a}, and that of"
                f" the A2L is {a2l.epk.text!a}"
            )
        self._dataset = dataset
        self._calibrated: EcuTables | None = None
        self._tables: dict[str, LookupTable] = {}
        labels = dataset.labels()
        if settings.calibration.strategy:
            self._calibrated = describe_tables(settings, a2l)
            self._tables = {label: it.described for label, it in self._calibrated.tables.items()}
            if not any(label in dataset for label in self._tables):
                raise InputError(
                    printable(f"{dataset.name} has none of {_listed([*self._tables])}")
                    + ", which [calibration] names"
                )
            kind = "not in [calibration.labels]"
        else:
            with STRICT.together() as problems:
                for label in labels:
                    with problems.caught():
                        if dataset.entry(label).kind not in ("COM_AXIS", "ASCII"):
                            self._tables[label] = a2l.table(label)
            kind = "axes or texts"
        axes = (axis.shared for table in self._tables.values() for axis in table.axes)
        checked = {*self._tables, *(axis.label for axis in axes if axis)}
        skipped = [label for label in labels if label not in checked]
        self.notes = [f"Skipped, as {kind}: {_listed(skipped)}."] if skipped else []
        """What the user should know, a sentence each."""
        self.notes += [NO_RAMPS] * (not self._calibrated)

    @property
    def spans(self) -> set[Span]:
        """What to read from the ECU."""
        return {span for table in self._tables.values() for span in table.spans}

    def given(self, memory: Memory) -> Change:
        """From the bytes of `spans`."""
        if self._calibrated:
            return self._of_calibration(self._calibrated, memory)
        changed = []
        with STRICT.together() as problems:
            for table in self._tables.values():
                with problems.caught():
                    stored = table.read(memory)
                    if (cells := self._cells(table, stored)) != stored.cells:
                        changed.append((table, table_memory(table, stored, cells)))
            for (one, _), (other, _) in combinations(changed, 2):
                if collide(one, other):
                    problems.add(f"{one.label} and {other.label} share memory; keep one")
        return Change(tuple(it for _, it in changed), Pace())

    def _of_calibration(self, tables: EcuTables, memory: Memory) -> Change:
        present, after = tables.in_memory(memory), dict(memory)
        with STRICT.together() as problems:
            for label, table in tables.tables.items():
                with problems.caught():
                    if label in self._dataset:
                        units = [table.unit, *(axis.unit for axis in table.axes)]
                        stored, span = present[label], table.described.spans[0]
                        cells = self._cells(table.described, stored, units)
                        at, record = stored.span.address - span.address, after[span]
                        after[span] = record[:at] + cells + record[at + len(cells) :]
        # What is judged is what the cells will hold, after their rounding.
        old, new = tables.calibration(present), tables.calibration(tables.in_memory(after))
        changeover = Changeover(old, new)
        if changeover.flaw:
            raise InputError(printable(f"{self._dataset.name}: {changeover.flaw}"))
        pace = Pace(*changeover.times_anywhere_s)
        return Change(changeover_memory(tables, present, changeover), pace)

    def _cells(self, table: LookupTable, stored: Stored, units: list[str] | None = None) -> bytes:
        """A read-only label passes if the dataset has the ECU's values."""
        if table.is_read_only:
            values = contents_in(
                self._dataset, table, stored=stored, meant_units=units or ()
            ).values
            if np.array_equal(table.raw(values), table.raw(stored.values)):
                return stored.cells
        return cells_from(self._dataset, table, stored, units or ())


def _listed(labels: list[str]) -> str:
    more = len(labels) - _NAMED
    return ", ".join(labels[:_NAMED]) + f" and {more} more" * (more > 0)
