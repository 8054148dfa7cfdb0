"""Identify the parameters from recordings.

Runs the daemon's sampler and estimator, and prints one result per run and bank.
"""

import argparse

from mixid.cli import EXIT_BAD_INPUT, EXIT_DONE, EXIT_NOT_CONVERGED, add_config_argument, warn
from mixid_drivers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG", help='a recording; "-" is standard input')
    add_config_argument(parser)
    parser.add_argument("--method", metavar="NAME", help="the estimator (default: adaptive-ekf)")
    parser.add_argument("--json", action="store_true", help="print only results, one per line")
    parser.add_argument("--report", metavar="FILE", help="also write the report, as HTML")


def run(args: argparse.Namespace) -> int:
    from mixid.calibration.output import STANDARD_OUTPUT, Output
    from mixid.cli.replaying import replay_all, with_method
    from mixid.cli.table import format_results
    from mixid.settings import load_settings

    settings = with_method(load_settings(args.config), args.method)
    if args.report == STANDARD_OUTPUT:
        raise InputError("standard output is taken by the results; give --report a file's name")
    report = None if args.report is None else Output(args.report, [*args.logs, args.config])
    results, problems = [], []
    status, separator = EXIT_DONE, ""
    for outcome in replay_all(args.logs, settings):
        if isinstance(outcome, Exception):
            warn(str(outcome))
            problems.append(str(outcome))
            status = EXIT_BAD_INPUT
            continue
        if report:
            results += outcome
        if args.json:
            print("\n".join(result.model_dump_json() for result in outcome), flush=True)
        else:
            print(separator + format_results(outcome), flush=True)
            separator = "\n"
        if any(result.status != "converged" for result in outcome):
            status = max(status, EXIT_NOT_CONVERGED)
    if report and results:
        from mixid.report.page import render_report

        report.write(render_report(results, problems))
        warn(f"wrote {report.name}")
    return status
