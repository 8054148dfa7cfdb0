"""Check settings, DBCs, bus, signal rates and ranges, and broker. Sends nothing to the ECU.

Lists every finding, and likely signals for each input that is not mapped. Given a recording, it
looks at that in place of the bus and the broker.
"""

import argparse

from mixid.cli import EXIT_BAD_INPUT, EXIT_DONE, add_config_argument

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


def run(args: argparse.Namespace) -> int:
    from mixid.settings.load import load_settings

    settings = load_settings(args.config)

    from mixid.cli.checking.report import Report

    report = Report()
    report.ok(f"settings: {args.config or 'built in'}")
    if args.recording is None:
        from mixid.cli.checking.bench import check_bench

        check_bench(settings, args.listen, report)
    else:
        from mixid.cli.checking.signals import check_recording

        check_recording(settings, args.recording, report)
    report.conclude()
    return EXIT_BAD_INPUT if report.problem_count else EXIT_DONE


def _seconds(text: str) -> float:
    seconds = float(text)
    if not 0 < seconds <= MAX_LISTEN_S:
        raise argparse.ArgumentTypeError(f"give a time above 0 and up to {MAX_LISTEN_S} s")
    return seconds
