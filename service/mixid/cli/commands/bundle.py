"""Write one zip from which a colleague repeats some results on another computer.

It holds the results, their report and tables, the settings with the files that they name, and the
profiles and recordings that exist. It holds no password or key, and nothing to reach the bench by.
"""

import argparse
from pathlib import Path

from mixid.cli import EXIT_DONE, warn
from mixid.cli.arguments import Files, add_config_argument, add_output_argument
from mixid_drivers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results",
        nargs="+",
        action=Files,
        metavar="RESULTS",
        help="results as JSON lines, or the id of a stored campaign",
    )
    add_output_argument(parser)
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.cli.fitting import fit_with_progress, input_files
    from mixid.cli.output import Output
    from mixid.cli.sources import outcomes_named
    from mixid.report.bundle import Fit, write_bundle
    from mixid.settings import load_settings

    settings = load_settings(args.config)
    inputs = [*input_files(args, settings), *settings.mapping.dbc, settings.estimator.profile]
    output = Output(args.output, inputs)
    outcomes = outcomes_named(args.results, settings)
    fit: Fit = None
    if settings.calibration.strategy and outcomes.results:
        try:
            fit = fit_with_progress(outcomes.results, settings)
        except InputError as error:
            fit = error
    beside = (Path(name).parent for name in [*args.results, args.config] if name)
    folders, notes = list(dict.fromkeys([Path(), *beside])), outcomes.notes
    output.fill(lambda file: notes.extend(write_bundle(file, outcomes, settings, fit, folders)))
    for note in notes:
        warn(note)
    warn(f"wrote {output.name}: {len(outcomes.results)} result(s)")
    return EXIT_DONE
