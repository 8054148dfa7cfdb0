"""Identify the parameters from recordings.

Runs the daemon's sampler and estimator, and prints one result per run and bank.
"""

import argparse

from mixid.cli import EXIT_BAD_INPUT, EXIT_DONE, EXIT_NOT_CONVERGED, add_config_argument, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG", help='a recording; "-" is standard input')
    add_config_argument(parser)
    parser.add_argument("--method", metavar="NAME", help="the estimator (default: adaptive-ekf)")
    parser.add_argument("--json", action="store_true", help="print only results, one per line")


def run(args: argparse.Namespace) -> int:
    from mixid.cli.replaying import replay_all, with_method
    from mixid.cli.table import format_results
    from mixid.settings import load_settings

    settings = with_method(load_settings(args.config), args.method)
    status, separator = EXIT_DONE, ""
    for outcome in replay_all(args.logs, settings):
        if isinstance(outcome, Exception):
            warn(str(outcome))
            status = EXIT_BAD_INPUT
            continue
        if args.json:
            print("\n".join(result.model_dump_json() for result in outcome), flush=True)
        else:
            print(separator + format_results(outcome), flush=True)
            separator = "\n"
        if any(result.status != "converged" for result in outcome):
            status = max(status, EXIT_NOT_CONVERGED)
    return status
