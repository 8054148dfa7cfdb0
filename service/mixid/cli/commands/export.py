"""Write the ECU's own tables, or maps over speed and load, as CSV, DCM, CDFX or a partial tune.

With [calibration] it fits the tables that this names; for rusEFI it writes them as a partial tune
(msqpart or msq). Without, it writes maps with the labels and units of [export]. Only converged
results feed either.
"""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE, warn
from mixid.cli.arguments import add_config_argument, add_map_arguments
from mixid.maps.axis_text import parse_axis
from mixid_drivers.errors import InputError

if TYPE_CHECKING:
    from mixid.calibration.export import TableFit
    from mixid.calibration.tune_fit import TuneFit
    from mixid.cli.output import Output
    from mixid.results.load import Reading
    from mixid.results.result import Result
    from mixid.settings import Settings

TUNE_FORMATS = ("msqpart", "msq")
FORMATS = ("csv", "dcm", "cdfx", *TUNE_FORMATS)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_map_arguments(parser)
    parser.add_argument(
        "--format", type=str.lower, choices=FORMATS, help="default: by the output's extension"
    )
    parser.add_argument(
        "--smooth", action="store_true", help="smooth the maps, weighted by the error bars"
    )
    parser.add_argument(
        "--tuned",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="the five maps that belong in an ECU, as they are best in a load step",
    )
    parser.add_argument("--report", metavar="FILE", help="also write the report, as HTML")
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.cli.fitting import input_files, refuse_whole_tune
    from mixid.cli.output import Output
    from mixid.cli.progress import progress
    from mixid.results.load import BULKY, Reading, read_results
    from mixid.settings import load_settings

    kind = args.format or Path(args.output).suffix[1:].lower()
    if kind not in FORMATS:
        raise InputError(
            f"{args.output}: the name tells no format; add --format csv, dcm, cdfx or msqpart"
        )
    settings = load_settings(args.config)
    if kind != "csv" and settings.calibration.is_of_tune != (kind in TUNE_FORMATS):
        raise InputError(
            'a partial tune needs [calibration] with strategy = "rusefi", and your tune as dataset'
            if kind in TUNE_FORMATS
            else f"TunerStudio reads no {kind.upper()}; for rusEFI write a partial tune, as in"
            " --output wall.msqpart, or CSV"
        )
    inputs = input_files(args, settings)
    output, report = Output(args.output, inputs), args.report and Output(args.report, inputs)
    refuse_whole_tune(args.output)
    if report and os.path.realpath(args.report) == os.path.realpath(args.output):
        raise InputError(f"{args.report}: is the output too; name another file for the report")
    for flag in ("speeds", "loads", "smooth"):
        if getattr(args, flag) and settings.calibration.strategy:
            raise InputError(
                f"--{flag} makes no sense with [calibration]: the tables keep the ECU's axes, and"
                " the fit keeps them smooth; remove it"
            )
    axes = parse_axis(args.speeds, "--speeds"), parse_axis(args.loads, "--loads")
    with progress("reading") as show:
        outcomes = read_results(args.results, show, without=() if report else BULKY)
    results, proofs, notes = outcomes
    reading, fit = Reading(results, notes) if report else outcomes.without_proofs, None
    if settings.calibration.strategy:
        fit = _export_tables(reading, settings, output, kind)
    else:
        _export_maps(args, reading, axes, settings, output, kind)
    if report:
        from mixid.report.page import render_report

        with progress("drawing") as show:
            page = render_report(results, notes, *axes, on_progress=show, proofs=proofs, fit=fit)
        report.write(page)
        warn(f"wrote {report.name}")
    return EXIT_DONE


def _export_tables(
    reading: "Reading", settings: "Settings", output: "Output", kind: str
) -> "TableFit | TuneFit":
    from mixid.calibration.export import forecast, reach
    from mixid.calibration.tune_fit import TuneFit
    from mixid.cli.fitting import fit_with_progress

    results, notes = reading
    fit = fit_with_progress(results, settings, kind)
    fitted = fit.fitted
    output.write(fit.text(settings.export, kind))

    _tell([*notes, *fitted.notes], results)
    warn(f"wrote {output.name}: {reach(fitted)}")
    warn(forecast(fitted))
    if isinstance(fit, TuneFit):
        warn(str(fit.clamp))
    return fit


def _export_maps(
    args: argparse.Namespace,
    reading: "Reading",
    axes: tuple[Sequence[float] | None, Sequence[float] | None],
    settings: "Settings",
    output: "Output",
    kind: str,
) -> None:
    from collections import Counter

    from mixid.calibration.export_labels import check_labels
    from mixid.cli.progress import progress
    from mixid.maps.build import build_maps
    from mixid.maps.catalogue import WHICH_SET
    from mixid.maps.cells import State
    from mixid.maps.export import entries_of, maps_text
    from mixid.settings.export import Labels
    from mixid_drivers.a2l.reader import read_a2l

    results, notes = reading
    # With mixid's own labels, a bench's settings also serve on a computer that lacks its A2L.
    path, is_renamed = settings.xcp.a2l, settings.export.labels != Labels()
    a2l = None
    if path and kind != "csv" and (is_renamed or path.is_file()):
        a2l = read_a2l(path, settings.encoding)
    with progress("mapping") as show:
        maps = build_maps(
            results,
            *axes,
            smooth=args.smooth,
            tuned=args.tuned,
            over_coolant=kind == "csv",
            on_progress=show,
        )
    if a2l:
        check_labels(entries_of(maps, settings.export), settings, a2l)
    output.write(maps_text(maps, settings.export, kind))

    _tell([*notes, *maps.notes], results)
    states = Counter(cell.state() for cells in maps.banks.values() for cell in cells.values())
    warn(
        f"wrote {output.name}: {len(maps.banks)} bank(s) of {len(maps.grid.speeds_rpm)} speed(s) by"
        f" {len(maps.grid.loads_pct)} load(s); cells: "
        + ", ".join(f"{states[state]} {state}" for state in State)
    )
    if rows := len(maps.over_coolant):
        warn(f"{rows} more row(s) are of other coolant temperatures")
    if maps.tuned:
        warn(WHICH_SET)
    if states[State.MISSING] and kind != "csv":
        warn(
            f"{kind.upper()} has no empty cells, so the missing ones repeat the nearest cell; they"
            " are listed at the top of the file and are 0 in the map"
            f" {settings.export.labels.state}"
        )


def _tell(notes: list[str], results: "list[Result]") -> None:
    from mixid.maps.tries import repeated

    for note in notes:
        warn(note)
    results = [result for result in results if not result.excluded]
    made_good = repeated(results)
    if failed := [it for it in results if it.status != "converged" and it.id not in made_good]:
        but = ", but for the windows that did" * any(each.checks.warm_up for each in failed)
        warn(f"{len(failed)} of {len(results)} results did not converge and are left out{but}")
