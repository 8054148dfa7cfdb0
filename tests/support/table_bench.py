"""The virtual XCP ECU with real tables, in virtual time: for `mixid apply` and for proofs."""

import asyncio
import contextlib

import numpy as np

from mixid.ecu.problems import IGNORED
from mixid.ecu.tables import describe_tables
from mixid.ecu.xcp import memory
from mixid.ecu.xcp.apply import Applier
from mixid.ecu.xcp.dataset_change import DatasetChange
from mixid.ecu.xcp.description import describe
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.journal import Journal
from mixid.simulator.xcp import mapping
from mixid.simulator.xcp.bench import XcpBench
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.datasets.dataset import Dataset
from mixid_drivers.datasets.dcm import dcm_text
from tests.support.loop import QUICK_BUS
from tests.support.proof import QUICK_POINT
from tests.support.virtual_time import VirtualLoop
from tests.support.xcp_loop import Wire, xcp_settings

CHANGES = {
    "x-tau": {"WW_X": 1.15, "WW_TAU": 2.0},
    "film-mass": {"WFRL": 1.6, "KFBAKL": 1.2, "KFVAKL": 1.3},
}
"""Factors on the factory's tables."""
GATES = {"x-tau": "WW_X", "film-mass": "KFBAKL"}


def table_sections(strategy, **sections):
    usual = {
        "xcp": {"command": mapping.command_for(strategy)},
        "calibration": mapping.calibration_for(strategy),
        "sim": QUICK_POINT | QUICK_BUS,
        # The ramps of an apply suit the lowest speed, and these tests need not wait for idle's.
        "limits": {"min_speed_rpm": 2300, "max_speed_rpm": 2700},
    }
    merged = sections | {k: v | sections.get(k, {}) for k, v in usual.items()}
    merged["sim"]["xcp"] = {"strategy": strategy} | merged["sim"].get("xcp", {})
    return merged


def present_tables(ecu, tables):
    """From the slave's memory, and not over XCP."""
    image, start = ecu.calibration(), ecu._software.area.address
    return tables.in_memory({it: image[it.address - start :][: it.size] for it in tables.spans})


def scaled(calibration, factors):
    tables = calibration.tables
    return calibration.holding(
        {label: tables[label].rounded(by * tables[label].values) for label, by in factors.items()}
    )


class TableBench:
    """With no daemon and no measurement. The engine runs only if `runs`."""

    def __init__(self, folder, strategy, runs=False, **sections):
        self.settings = xcp_settings(folder, **table_sections(strategy, **sections))
        self.a2l = read_a2l(self.settings.xcp.a2l)
        self.tables = describe_tables(self.settings, self.a2l)
        self.ecu, self.clock = XcpBench(self.settings), VirtualLoop()
        self.original = self.ecu.calibration()
        self.wire = Wire(self.ecu, self.clock)
        if not runs:
            self.wire.catch_up = lambda: None
            self.ecu._calibrating.review = lambda: None
        self.journal = Journal(folder)
        self.endpoint = Endpoint.of(self.settings, None, None)
        self.said = []

    @property
    def calibration(self):
        return self.tables.calibration(present_tables(self.ecu, self.tables))

    @property
    def is_restored(self):
        return self.ecu.calibration() == self.original and not self.journal.exists

    def dcm(self, factors):
        present = present_tables(self.ecu, self.tables)
        return dcm_text(self.tables.entries(scaled(self.calibration, factors), present))

    def applying(self, text, settings=None):
        change = DatasetChange(settings or self.settings, self.a2l, Dataset("new.dcm", text))
        return self._applier().apply(describe(self.settings, self.a2l, IGNORED), change)

    def apply(self, text, settings=None):
        self.clock.run_until_complete(self.applying(text, settings))

    def undoing(self):
        return self._applier().undo()

    def undo(self):
        self.clock.run_until_complete(self.undoing())

    def start(self, work, until):
        """Gives its task as soon as the condition holds."""
        task = self.clock.create_task(work)
        while not until():
            assert not task.done(), task.result()
            self.clock.advance(0.02)
        return task

    def kill(self, task):
        self.wire.is_cut = True
        while not task.done():
            task.cancel()
            self.clock.advance(0.01)
        with contextlib.suppress(asyncio.CancelledError):
            task.exception()
        self.wire.is_cut = False

    def release(self):
        """As `mixid release` does, from the journal alone."""

        async def restore():
            master = self.endpoint.new_master(self.wire)
            await master.connect()
            await memory.restore_in_new_session(master, Journal(self.journal.folder).load())

        self.clock.run_until_complete(restore())
        self.journal.clear()

    def largest_pulse(self, act):
        """How far any cylinder's lambda gets from its own level, as a share."""
        self.run_for(1.0)
        lambdas, count = [], self.settings.engine.cylinders
        self.ecu.bench.engine.on_burn = lambdas.append
        self.run_for(0.2)
        act()
        self.run_for(0.5)
        cycles = np.reshape(lambdas[: len(lambdas) // count * count], (-1, count))
        return abs(cycles / cycles[0] - 1).max()

    def run_for(self, duration_s):
        self.clock.advance(duration_s)
        self.wire.catch_up()

    def _applier(self):
        master = self.endpoint.new_master(self.wire)
        return Applier(master, self.endpoint, self.journal, None, self.said.append)
