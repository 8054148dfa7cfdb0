"""Write maps over speed and load as CSV, DCM or CDFX.

Only converged results feed the maps. Labels and units are set in [export].
"""

import argparse
from pathlib import Path

from mixid.cli import EXIT_DONE, warn
from mixid.cli.arguments import add_config_argument, add_map_arguments, parse_axis
from mixid_drivers.errors import InputError

FORMATS = ("csv", "dcm", "cdfx")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_map_arguments(parser)
    parser.add_argument(
        "--format", type=str.lower, choices=FORMATS, help="default: by the output's extension"
    )
    parser.add_argument(
        "--smooth", action="store_true", help="smooth the maps, weighted by the error bars"
    )
    parser.add_argument(
        "--tuned", action="store_true", help="add the ECU's values that are best in a load step"
    )
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from collections import Counter

    from mixid.cli.output import Output
    from mixid.cli.progress import progress
    from mixid.maps.build import State, build_maps
    from mixid.maps.export import maps_text
    from mixid.results.load import read_results
    from mixid.settings import load_settings

    kind = args.format or Path(args.output).suffix[1:].lower()
    if kind not in FORMATS:
        raise InputError(f"{args.output}: the name tells no format; add --format csv, dcm or cdfx")
    settings = load_settings(args.config).export
    axes = parse_axis(args.speeds, "--speeds"), parse_axis(args.loads, "--loads")
    output = Output(args.output, [*args.results, args.config])
    with progress("reading") as show:
        results, notes = read_results(args.results, show)
    with progress("mapping") as show:
        maps = build_maps(results, *axes, smooth=args.smooth, tuned=args.tuned, on_progress=show)
    output.write(maps_text(maps, settings, kind))

    for note in (*notes, *maps.notes):
        warn(note)
    if failed := sum(result.status != "converged" for result in results):
        warn(f"{failed} of {len(results)} results did not converge and are left out")
    states = Counter(cell.state() for cells in maps.banks.values() for cell in cells.values())
    warn(
        f"wrote {output.name}: {len(maps.banks)} bank(s) of {len(maps.grid.speeds_rpm)} speed(s) by"
        f" {len(maps.grid.loads_pct)} load(s); cells: "
        + ", ".join(f"{states[state]} {state}" for state in State)
    )
    if states[State.MISSING] and kind != "csv":
        warn(
            f"{kind.upper()} has no empty cells, so the missing ones repeat the nearest cell; they"
            f" are listed at the top of the file and are 0 in the map {settings.labels.state}"
        )
    return EXIT_DONE
