"""Write results, their maps and proofs as one HTML file.

The file needs no network. It shows every run, converged or not. With [calibration] it also fits the
ECU's tables, and shows them before and after.
"""

import argparse

from mixid.cli import EXIT_DONE, warn
from mixid.cli.arguments import add_config_argument, add_map_arguments
from mixid.maps.axis_text import parse_axis
from mixid_drivers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_map_arguments(parser)
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.calibration.export import TableFit
    from mixid.calibration.tune_fit import TuneFit
    from mixid.cli.fitting import fit_with_progress, input_files
    from mixid.cli.output import Output
    from mixid.cli.progress import progress
    from mixid.report.page import render_report
    from mixid.results.load import read_results
    from mixid.settings import load_settings

    axes = parse_axis(args.speeds, "--speeds"), parse_axis(args.loads, "--loads")
    settings = load_settings(args.config)
    output = Output(args.output, input_files(args, settings))
    with progress("reading") as show:
        results, proofs, notes = read_results(args.results, show)
    fit: TableFit | TuneFit | InputError | None = None
    if settings.calibration.strategy and results:
        try:
            fit = fit_with_progress(results, settings)
        except InputError as error:
            fit = error
    with progress("drawing") as show:
        page = render_report(results, notes, *axes, on_progress=show, proofs=proofs, fit=fit)
    output.write(page)
    for note in notes:
        warn(note)
    if isinstance(fit, InputError):
        warn(f"no tables were fitted: {fit}")
    shown = [f"{len(results)} result(s)", *[f"{len(proofs)} proof(s)"] * bool(proofs)]
    if isinstance(fit, TableFit | TuneFit):
        shown.append(f"{len(fit.fitted.new.tables)} table(s)")
    warn(f"wrote {output.name}: {', '.join(shown)}")
    return EXIT_DONE
