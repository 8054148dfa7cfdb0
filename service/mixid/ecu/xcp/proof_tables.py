"""The tables of `[calibration]` as a proof over XCP needs them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from mixid.ecu.tables import EcuTables, describe_tables
from mixid.ecu.xcp.originals import TableMemory
from mixid.ecu.xcp.outputs import Output, collide
from mixid.ecu.xcp.table_memory import changeover_memory
from mixid.model.calibration import Calibration
from mixid.model.changeover import ApprovedTables
from mixid.settings.root import Settings
from mixid_drivers.a2l.description import Description
from mixid_drivers.a2l.lookup_table import Stored
from mixid_drivers.errors import InputError
from mixid_drivers.xcp.master import Master

Present = dict[str, Stored]
"""What the tables hold, by label."""


class ProofTables(NamedTuple):
    described: EcuTables
    outputs: list[Output]
    """Those of a run, less the ones that would switch the compensation off."""

    @classmethod
    def of(cls, settings: Settings, a2l: Description, outputs: Sequence[Output]) -> Self:
        """Raises InputError."""
        described = describe_tables(settings, a2l)
        spared = {*described.tables, *settings.xcp.command.compensation}
        used = [
            it for it in outputs if it.role != "disable" or it.characteristic.label not in spared
        ]
        for output in used:
            for label, table in described.tables.items():
                if collide(output.characteristic, table.described):
                    raise output.refuse(f"and {label} of [calibration] share memory; keep one")
        return cls(described, used)

    async def read(self, master: Master) -> Present:
        """Raises XcpError or InputError."""
        spans = self.described.spans
        return self.described.in_memory({it: await master.read(*it, sure=True) for it in spans})


class Staged(NamedTuple):
    """One proof's change of them."""

    tables: ProofTables
    approved: ApprovedTables

    def memory(self, present: Present) -> tuple[TableMemory, ...]:
        """For the journal. Raises InputError, also if the guard has judged other old tables."""
        if not self.holds(present, self.approved.changeover.old):
            raise InputError("its tables have changed since the fit; prove again")
        return changeover_memory(self.tables.described, present, self.approved.changeover)

    def holds(self, present: Present, wanted: Calibration) -> bool:
        """Whether the ECU has these axes, and these values as far as its cells can."""
        described = self.tables.described
        for label, table in described.calibration(present).tables.items():
            pairs = zip(table.axes, wanted.tables[label].axes, strict=True)
            if not all(np.array_equal(one.points, other.points) for one, other in pairs):
                return False
        return all(
            np.array_equal(contents.values, present[label].values)
            for label, contents in described.contents(wanted, present).items()
        )
