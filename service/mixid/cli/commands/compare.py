"""Set two campaigns, or two files of results, side by side.

It says which parameters moved beyond their error bars, and what that does to lambda in a load step.
The exit status is 1 if they differ, 0 if not, and 2 if they have no point in common.
"""

import argparse
import textwrap
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE, EXIT_NOT_CONVERGED, warn
from mixid.cli.arguments import add_config_argument
from mixid.cli.streams import printable_json
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable, valid_unicode

if TYPE_CHECKING:
    from mixid.maps.comparison import Comparison


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", metavar="A", help="a file of results, or a stored campaign's id")
    parser.add_argument("b", metavar="B", help="likewise; usually the later")
    add_config_argument(parser)
    parser.add_argument("--json", action="store_true", help="print all of it, on one line")
    parser.add_argument("--report", metavar="FILE", help="also write it as HTML, with every point")


def run(args: argparse.Namespace) -> int:
    from mixid.cli.output import STANDARD_OUTPUT, Output
    from mixid.cli.sources import outcomes_named
    from mixid.maps.comparison import compare
    from mixid.settings import load_settings

    if args.report == STANDARD_OUTPUT:
        raise InputError("standard output is taken by the verdict; give --report a file's name")
    settings = load_settings(args.config)
    report = None if args.report is None else Output(args.report, [args.a, args.b, args.config])
    a, b = (outcomes_named([name], settings) for name in (args.a, args.b))
    comparison = compare(a.results, b.results, (valid_unicode(args.a), valid_unicode(args.b)))
    for note in (*a.notes, *b.notes, *comparison.notes):
        warn(note)
    if report:
        from mixid.report.comparison import comparison_section
        from mixid.report.page import document

        report.write(document(comparison_section(comparison)))
        warn(f"wrote {report.name}")
    if args.json:
        print(printable_json(comparison.model_dump_json()))
    else:
        print(*_lines(comparison), sep="\n")
    return EXIT_NOT_CONVERGED if comparison.differs else EXIT_DONE


def _lines(comparison: "Comparison") -> Iterator[str]:
    from mixid.cli.result_table import aligned
    from mixid.cli.terminal import format_excursion

    points, names = comparison.points, comparison.columns
    times = [name for name in names if name.startswith("t")]
    rows = [["rpm", "load", "bank", *(it + "/ms" * (it in times) for it in names), "peak / RMS"]]
    for point in points:
        row = [f"{point.speed_rpm:g}", f"{point.load_pct:g}%", str(point.bank)]
        for name in names:
            factor, form = (1000, "z.1f") if name in times else (1, "z.3f")
            if change := point.changes.get(name):
                step, std = factor * (change.b - change.a), factor * change.std
                row.append(f"{step:+{form}} ± {std:{form}}{' *' * change.moved}")
            else:
                row.append("-")
        rows.append([*row, format_excursion(point.excursion.kept if point.excursion else None)])
    yield from aligned(rows)
    yield "Changes from A to B; * is beyond chance. The excursion is B's, with the ECU tuned to A."
    yield ""
    for sentence in comparison.summary:
        yield textwrap.fill(printable(sentence), 100, subsequent_indent="  ")
