"""Write results and their maps as one HTML file.

The file needs no network. It shows every run, converged or not.
"""

import argparse

from mixid.cli import EXIT_DONE, warn
from mixid.cli.arguments import add_map_arguments, parse_axis


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_map_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.cli.output import Output
    from mixid.cli.progress import progress
    from mixid.report.page import render_report
    from mixid.results.load import read_results

    axes = parse_axis(args.speeds, "--speeds"), parse_axis(args.loads, "--loads")
    output = Output(args.output, args.results)
    with progress("reading") as show:
        results, notes = read_results(args.results, show).without_proofs
    with progress("drawing") as show:
        page = render_report(results, notes, *axes, on_progress=show)
    output.write(page)
    for note in notes:
        warn(note)
    warn(f"wrote {output.name}: {len(results)} result(s)")
    return EXIT_DONE
