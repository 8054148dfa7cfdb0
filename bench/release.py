"""The time from the start of `mixid release` to its first frame, against importing python-can.

The adapter is slcan on a pseudo-terminal, so the time includes opening a real driver.
Over XCP the time is from `kill -9` of the process that holds the link to the last restoring write.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from bench.scoring import print_table
from mixid.ecu.dbc.release import prepare_release
from tests.support.adapters import SlcanDevice
from tests.support.broker import wait_for
from tests.support.xcp_cell import EXCITATION, XcpCell

REPEATS = 7


def keeping_bytecode(folder: Path) -> dict[str, str]:
    """The environment in which a command starts as it does in an installation."""
    return os.environ | {
        "NUMBA_CACHE_DIR": str(folder / "cache"),
        "PYTHONPYCACHEPREFIX": str(folder / "bytecode"),
        "PYTHONDONTWRITEBYTECODE": "",
    }


def restoring_s(cell: XcpCell, environment: dict[str, str]) -> float:
    """The slave answers from a thread of this process."""
    cell.kill_in(EXCITATION)
    assert cell.ecu.is_overridden
    assert cell.release(environment=environment).returncode == 0 and cell.is_restored
    return cell.ecu.changed_s - cell.killed_s


def print_xcp() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as name:
        environment = keeping_bytecode(folder := Path(name))
        for slave, minimal in ("UDP", False), ("UDP, mandatory commands only", True):
            cell = XcpCell(folder, sim={"xcp": {"minimal": minimal}})
            with mock.patch.dict(os.environ, environment):  # as the daemon does at its start
                prepare_release(str(cell.config), cell.settings, [cell.folder])
            with cell.serving():
                _, *times_s = (restoring_s(cell, environment) for _ in range(1 + REPEATS))
            rows.append([slave, f"{statistics.median(times_s):.2f} s", f"{max(times_s):.2f} s"])
    print_table(("From `kill -9` to restored memory", f"Median of {REPEATS}", "Longest"), rows)


def print_can() -> None:
    with tempfile.TemporaryDirectory() as name, SlcanDevice(folder := Path(name)) as device:
        config = folder / "mixid.toml"
        settings = f'[can]\ninterface = "slcan"\nchannel = "{device.path}"\nbitrate = 500000\n'
        environment = keeping_bytecode(folder)

        def run(*arguments: object) -> float:
            began_s = time.time()
            command = [sys.executable, *map(str, arguments)]
            subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
            return began_s

        def release_s() -> float:
            before = len(device.heard)
            began_s = run("-m", "mixid", "release", "--config", config)
            wait_for(lambda: len(device.heard) == before + 3, "the frames")
            return device.heard[before].time_s - began_s

        rounds = []
        for index in range(1 + REPEATS):
            config.write_text(f"{settings}# edit {index}")
            edited_s, prepared_s = release_s(), release_s()
            began_s = run("-c", "import can, os; os._exit(0)")
            rounds.append((prepared_s, edited_s, time.time() - began_s))
    medians_s = [statistics.median(times_s) for times_s in zip(*rounds[1:], strict=True)]
    names = (
        "`mixid release`, as the daemon prepared it",
        "`mixid release`, after an edit of the settings",
        '`python -c "import can"`, which imports asammdf if it is installed',
    )
    print_table(
        (f"Median of {REPEATS}", "Time", "Ratio"),
        (
            [name, f"{median_s:.2f} s", f"{median_s / medians_s[-1]:.2f}"]
            for name, median_s in zip(names, medians_s, strict=True)
        ),
    )


def main() -> None:
    print_can()
    print_xcp()


if __name__ == "__main__":
    main()
