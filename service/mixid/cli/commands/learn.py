"""Learn a bench profile from several runs, for the setting estimator.profile.

The profile holds what belongs to the bench and not to the operating point, such as the lags of its
sensors. Give runs at different speeds and loads. With no LOG, the daemon's stored runs are used.
"""

import argparse

from mixid.cli import EXIT_BAD_INPUT, EXIT_DONE, warn
from mixid.cli.arguments import Files, add_config_argument
from mixid_drivers.errors import InputError

LAST_RUNS = 100


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "logs",
        nargs="*",
        action=Files,
        metavar="LOG",
        help="a recording, or a file of results as JSON lines",
    )
    add_config_argument(parser)
    parser.add_argument(
        "--output", "-o", required=True, metavar="FILE", help='"-" is standard output'
    )
    parser.add_argument("--campaign", metavar="ID", help="of the stored runs, only this campaign's")
    parser.add_argument(
        "--last",
        type=_count,
        metavar="N",
        help=f"of the stored runs, only the latest N with values (default: {LAST_RUNS})",
    )


def run(args: argparse.Namespace) -> int:
    from mixid.settings import load_settings

    settings = load_settings(args.config)
    if args.logs and (args.campaign is not None or args.last):
        raise InputError("--campaign and --last choose among the stored runs, so give no LOG")

    from mixid.cli.learn import Learner, profile_output
    from mixid.cli.profile_table import print_learnt
    from mixid.pipeline.profiles.file import format_profile
    from mixid.pipeline.profiles.remarks import remarks_on

    output = profile_output(args.output, [*args.logs, args.config], settings)
    learner = Learner(settings)
    if args.logs:
        learnt = learner.from_files(args.logs)
    else:
        learnt = learner.from_store(args.campaign, args.last or LAST_RUNS)
    for line in learnt.left_out:
        warn(f"left out {line}")
    for remark in remarks_on(learnt, settings):
        warn(remark)
    output.write(format_profile(learnt.profile))
    print_learnt(learnt, output.name)
    return EXIT_BAD_INPUT if learner.had_bad_input else EXIT_DONE


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 1_000_000:
        raise argparse.ArgumentTypeError("give a number of runs, from 1 up")
    return int(text)
