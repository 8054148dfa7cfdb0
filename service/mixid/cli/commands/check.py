"""Check settings, DBCs, bus, signal rates and ranges, and broker. Writes nothing to the ECU.

Lists every finding, and likely signals for each input that is not mapped. Given a recording, it
looks at that in place of the bus and the broker. With --suggest it prints a whole [mapping] for the
recording instead. With [xcp] it connects and measures, unless the daemon is on the ECU, and
--suggest with no recording prints labels of the A2L.
"""

import argparse
from pathlib import Path

from mixid.cli import EXIT_BAD_INPUT, EXIT_DONE
from mixid.cli.arguments import add_config_argument
from mixid_drivers.errors import InputError

LISTEN_S = 2.0
MAX_LISTEN_S = 3600


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("recording", nargs="?", metavar="RECORDING", help="a log or a table")
    add_config_argument(parser)
    parser.add_argument(
        "--listen",
        type=_seconds,
        default=LISTEN_S,
        metavar="SECONDS",
        help="how long to listen to the bus (default: %(default)g)",
    )
    parser.add_argument(
        "--suggest", action="store_true", help="print only settings to start from, in TOML"
    )


def run(args: argparse.Namespace) -> int:
    from mixid.settings.load import load_settings

    settings = load_settings(args.config)

    from mixid.cli.check import check_bench, check_recording, print_draft
    from mixid.cli.check_xcp import check_xcp_bench, print_xcp_draft
    from mixid.cli.checklist import Checklist

    if args.suggest:
        if args.recording is not None:
            print_draft(settings, Path(args.config or "").absolute().parent, args.recording)
        elif settings.xcp.a2l:
            print_xcp_draft(settings)
        else:
            raise InputError("--suggest needs a recording; make one with `candump -l CHANNEL`")
        return EXIT_DONE
    checklist = Checklist()
    checklist.ok(f"settings: {args.config or 'built in'}")
    if args.recording is not None:
        check_recording(settings, args.recording, checklist)
    elif settings.xcp.a2l:
        check_xcp_bench(settings, args.listen, checklist)
    else:
        check_bench(settings, args.listen, checklist)
    checklist.conclude()
    return EXIT_BAD_INPUT if checklist.problem_count else EXIT_DONE


def _seconds(text: str) -> float:
    seconds = float(text)
    if not 0 < seconds <= MAX_LISTEN_S:
        raise argparse.ArgumentTypeError(f"give a time above 0 and up to {MAX_LISTEN_S} s")
    return seconds
