"""Have a running daemon identify the present operating point.

It shows the progress, waits, and prints a result per bank. Ctrl-C aborts the run.
The exit status is 0 if all banks converged, 1 if not, if the daemon refuses or if the ECU is not
released, and 2 if the daemon or the broker does not answer.
"""

import argparse

from mixid.cli import EXIT_NOT_CONVERGED
from mixid.cli.arguments import add_config_argument
from mixid.cli.streams import printable_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--comment", default="", metavar="TEXT", help="goes into the results")
    parser.add_argument("--json", action="store_true", help="print only results, one per line")


def run(args: argparse.Namespace) -> int:
    from mixid.cli.follow import exit_status, identify
    from mixid.cli.terminal import format_results
    from mixid.results.amendments import checked_text
    from mixid.settings import load_settings
    from mixid_drivers import mqtt

    settings, comment = load_settings(args.config), checked_text(args.comment, "comment")
    results, is_released = mqtt.run(
        identify(settings, args.config, quiet=args.json, comment=comment)
    )
    if args.json:
        for result in results:
            print(printable_json(result.model_dump_json()))
    elif results:
        print(format_results(results))
    return exit_status(results) if is_released else EXIT_NOT_CONVERGED
