"""Identify the parameters from recordings.

Runs the daemon's sampler and estimator, and prints one result per run and bank.
"""

import argparse

from mixid.cli import EXIT_BAD_INPUT, EXIT_DONE, EXIT_NOT_CONVERGED, warn
from mixid.cli.arguments import Files, add_config_argument, with_method, with_profile
from mixid.cli.streams import printable_json
from mixid_drivers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs", nargs="+", action=Files, metavar="LOG", help='a recording; "-" is standard input'
    )
    add_config_argument(parser)
    parser.add_argument("--method", metavar="NAME", help="the estimator (default: adaptive-ekf)")
    parser.add_argument(
        "--profile",
        metavar="FILE",
        help="in place of estimator.profile: a file, the id of one that the daemon has used,"
        ' or "none"',
    )
    parser.add_argument("--json", action="store_true", help="print only results, one per line")
    parser.add_argument("--report", metavar="FILE", help="also write the report, as HTML")


def run(args: argparse.Namespace) -> int:
    from mixid.cli.output import STANDARD_OUTPUT, Output
    from mixid.cli.parallel import replay_all
    from mixid.cli.terminal import format_results
    from mixid.pipeline.profiles.file import configured_profile
    from mixid.settings import load_settings

    settings = with_profile(with_method(load_settings(args.config), args.method), args.profile)
    profile = configured_profile(settings)
    if args.report == STANDARD_OUTPUT:
        raise InputError("standard output is taken by the results; give --report a file's name")
    inputs = [*args.logs, args.config, str(settings.estimator.profile or "")]
    report = None if args.report is None else Output(args.report, inputs)
    results, problems = [], []
    status, separator = EXIT_DONE, ""
    for outcome in replay_all(args.logs, settings, profile):
        if isinstance(outcome, Exception):
            warn(str(outcome))
            problems.append(str(outcome))
            status = EXIT_BAD_INPUT
            continue
        if report or profile:
            results += outcome
        if args.json:
            print(
                "\n".join(printable_json(result.model_dump_json()) for result in outcome),
                flush=True,
            )
        else:
            print(separator + format_results(outcome), flush=True)
            separator = "\n"
        if any(result.status != "converged" for result in outcome):
            status = max(status, EXIT_NOT_CONVERGED)
    if profile:
        from mixid.pipeline.profiles.final_pass import LEARN_AGAIN, misfit_of

        if misfit := misfit_of(profile, results, settings):
            warn(f"{misfit} Do not trust the results that used it. {LEARN_AGAIN}")
            problems.append(misfit)
            status = max(status, EXIT_NOT_CONVERGED)
    if report and results:
        from mixid.report.page import render_report

        report.write(render_report(results, problems))
        warn(f"wrote {report.name}")
    return status
