"""Write a DCM or CDFX file to the ECU's working page over XCP, or take that back.

All is checked before the first write, the old values are saved, and the new ones are read back.
With [calibration], only its tables are written, in ramps that a running engine can follow. Without
it, all labels are written at once. Nothing is flashed. An idle daemon lends the ECU meanwhile.
Ctrl-C restores the old values; after a kill or a lost link, `mixid release` or the daemon does.
"""

import argparse
import contextlib
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE, EXIT_INTERRUPTED
from mixid.cli.arguments import add_config_argument
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

if TYPE_CHECKING:
    from mixid.ecu.xcp.journal import Journal
    from mixid.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("dataset", nargs="?", type=Path, metavar="FILE", help="a DCM or CDFX file")
    parser.add_argument(
        "--undo",
        action="store_true",
        help="take back the last apply or kept proof; repeat it for the one before",
    )


def run(args: argparse.Namespace) -> int:
    if sys.platform == "win32":
        raise InputError("`mixid apply` needs Linux; run it on the bench's computer")
    if args.undo == bool(args.dataset):
        raise InputError("give a DCM or CDFX file, or else --undo")

    import asyncio

    from mixid.ecu.problems import IGNORED
    from mixid.ecu.xcp.apply import Applier
    from mixid.ecu.xcp.dataset_change import DatasetChange
    from mixid.ecu.xcp.description import describe
    from mixid.ecu.xcp.endpoint import Endpoint
    from mixid.ecu.xcp.loan import borrowed
    from mixid.settings import load_settings
    from mixid.settings.calibration import NO_WRITING
    from mixid_drivers.a2l.reader import read_a2l
    from mixid_drivers.datasets.dataset import read_dataset

    settings = load_settings(args.config)
    if settings.calibration.is_of_tune:
        raise InputError(NO_WRITING)
    if not settings.xcp.a2l:
        raise InputError("a dataset is written over XCP; set a2l and the way to the ECU in [xcp]")
    if settings.can.listen_only:
        raise InputError("can.listen_only forbids writing to the ECU")
    a2l, change = read_a2l(settings.xcp.a2l, settings.encoding), None
    ecu = describe(settings, a2l, IGNORED)
    if settings.xcp.transport == "can" and not ecu.can_ids:
        raise InputError("xcp: the A2L has no CAN identifiers; set command_id and response_id")
    if args.dataset:
        change = DatasetChange(settings, a2l, read_dataset(args.dataset, settings.encoding))
    endpoint, journal = Endpoint.of(settings, ecu.timeout_s, ecu.can_ids), _journal_of(settings)

    async def carry_out() -> None:
        for number in (signal.SIGTERM, signal.SIGHUP):  # as for Ctrl-C
            if (task := asyncio.current_task()) and signal.getsignal(number) != signal.SIG_IGN:
                task.get_loop().add_signal_handler(number, task.cancel)
        master = endpoint.new_master(endpoint.new_transport())
        applier = Applier(master, endpoint, journal, args.config, _say)
        await (applier.apply(ecu, change) if change else applier.undo())

    with borrowed(journal):
        try:
            asyncio.run(carry_out())
        except asyncio.CancelledError:
            return EXIT_INTERRUPTED
    if change and settings.xcp.counter_label:
        _say("This ECU has a watchdog, and may disregard its working page while no run counts.")
    return EXIT_DONE


def _say(line: str) -> None:
    """A closed pipe or terminal must not end the writing."""
    with contextlib.suppress(OSError):
        print(printable(line), flush=True)


def _journal_of(settings: "Settings") -> "Journal":
    """That of the bench's daemon. Raises InputError if the ECU is somebody else's."""
    from mixid.check.daemon_presence import daemon_state
    from mixid.ecu.xcp.endpoint import Endpoint
    from mixid.ecu.xcp.journal import Journal, of_ecu
    from mixid.ecu.xcp.loan import is_locked
    from mixid.remote.messages import OFFLINE
    from mixid.results.folders import daemon_folders, folder_to_read
    from mixid_drivers.store import LOCK_NAME

    served = [folder for folder in daemon_folders(settings) if is_locked(folder / LOCK_NAME)]
    if not served and daemon_state(settings) not in (None, OFFLINE):
        raise InputError(
            "the ECU serves one master, and this bench's daemon runs elsewhere or as another user;"
            " run this there and as that user, or stop the daemon"
        )
    journal = Journal(served[0] if served else folder_to_read(settings))
    for other in of_ecu(Endpoint.of(settings, None, None)):
        if other.folder != journal.folder:
            raise InputError(f"{other.path}: a run's values may be in the ECU; run `mixid release`")
    return journal
