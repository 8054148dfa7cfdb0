"""Check settings, DBCs, bus, signal rates and ranges, and broker. Writes nothing to the ECU.

Lists every finding, and likely signals for each input that is not mapped. Given a recording, it
looks at that in place of the bus and the broker. With --suggest it prints a whole [mapping] for the
recording instead. With [xcp] it connects and measures, unless the daemon is on the ECU, and
--suggest with no recording prints labels of the A2L.
"""

import argparse
import sys
from pathlib import Path

from mixid.cli import EXIT_BAD_INPUT, EXIT_DONE, warn
from mixid.cli.arguments import add_config_argument
from mixid.cli.streams import output_is_utf8
from mixid_drivers.errors import InputError
from mixid_drivers.text import encodable, printable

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

    from mixid.check.bus import check_bench
    from mixid.check.calibration import check_calibration
    from mixid.check.checklist import Checklist
    from mixid.check.feed import check_recording, mapping_draft
    from mixid.check.xcp import check_xcp_bench, xcp_draft

    if args.suggest:
        if args.recording is not None:
            folder = Path(args.config or "").absolute().parent
            draft, warnings = mapping_draft(settings, folder, args.recording)
        elif settings.xcp.a2l:
            draft, warnings = xcp_draft(settings)
        else:
            raise InputError("--suggest needs a recording; make one with `candump -l CHANNEL`")
        for warning in warnings:
            warn(warning)
        _print_toml(draft)
        return EXIT_DONE
    checklist = Checklist(_print_line, _print_toml)
    checklist.ok(f"settings: {args.config or 'built in'}")
    check_calibration(settings, checklist)
    if args.recording is not None:
        check_recording(settings, args.recording, checklist)
    elif settings.xcp.a2l:
        check_xcp_bench(settings, args.listen, checklist)
    else:
        check_bench(settings, args.listen, checklist)
    checklist.conclude()
    return EXIT_BAD_INPUT if checklist.problem_count else EXIT_DONE


def _print_line(line: str) -> None:
    print(encodable(printable(line), sys.stdout.encoding or "utf-8"), flush=True)


def _print_toml(draft: str) -> None:
    """Print text that may be redirected into a settings file."""
    print(encodable(draft, "utf-8" if output_is_utf8() else "ascii"), end="")


def _seconds(text: str) -> float:
    seconds = float(text)
    if not 0 < seconds <= MAX_LISTEN_S:
        raise argparse.ArgumentTypeError(f"give a time above 0 and up to {MAX_LISTEN_S} s")
    return seconds
