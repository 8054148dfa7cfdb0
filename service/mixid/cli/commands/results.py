"""List results, exclude a run, or change its comment.

They are the daemon's stored results, or those in the files given. The daemon may be running, and no
broker is needed. A terminal gets a table. A file or a pipe gets JSON lines, oldest first, and with
the superseded and the excluded ones too.
"""

import argparse
import itertools
import sys
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE, warn
from mixid.cli.arguments import Files, add_config_argument, parse_grid
from mixid.cli.streams import printable_json
from mixid_drivers.errors import InputError

if TYPE_CHECKING:
    from mixid.remote.archive import Archive
    from mixid.remote.filters import Filter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "files", nargs="*", action=Files, metavar="RESULTS", help="in place of the stored ones"
    )
    add_config_argument(parser)
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--json", action="store_true", help="JSON lines, even on a terminal")
    form.add_argument("--table", action="store_true", help="a table, even into a file or a pipe")

    only = parser.add_argument_group("filters")
    only.add_argument("--proofs", action="store_true", help="the proofs' outcomes instead")
    only.add_argument("--campaign", metavar="ID", help="only those of this campaign")
    only.add_argument("--run", dest="run_id", metavar="RUN", help="only those of this run")
    only.add_argument("--date", metavar="DATE", help="as 2026-03-02 or today, in local time")
    only.add_argument("--since", metavar="DATE", help="from this day on, or as 2026-03-02T14:30")
    only.add_argument("--until", metavar="DATE", help="up to and with this day or minute")
    only.add_argument(
        "--point", action="append", default=[], metavar="RPM@PCT", help="as 2000@50 or 2000@30,50"
    )
    only.add_argument(
        "--status",
        action="append",
        default=[],
        metavar="WORD",
        help="a status; or excluded, repeated (it failed, but another try converged) or failed",
    )

    changes = parser.add_argument_group("changes, which delete nothing")
    either = changes.add_mutually_exclusive_group()
    either.add_argument(
        "--exclude", metavar="RUN", help="keep a run out of maps, profiles, tables and proofs"
    )
    either.add_argument("--include", metavar="RUN", help="use an excluded run again")
    either.add_argument("--comment", nargs=2, metavar=("RUN", "TEXT"), help="replace its comment")
    changes.add_argument("--reason", metavar="TEXT", help="why it is excluded")


def run(args: argparse.Namespace) -> int:
    from mixid.cli.result_table import table_lines
    from mixid.remote.archive import FileArchive, StoredArchive
    from mixid.remote.filters import Filter
    from mixid.results.folders import folder_to_read
    from mixid.settings import load_settings

    wanted = _filter(args)
    if (args.exclude is None) != (args.reason is None):
        raise InputError('--exclude and --reason go together, as in --reason "purge was on"')
    archive: Archive
    if args.files:
        archive = FileArchive(args.files)
    else:
        archive = StoredArchive(folder_to_read(load_settings(args.config)))
    if (args.exclude, args.include, args.comment) != (None, None, None):
        if wanted != Filter():
            raise InputError("a change is of the one run that it names, so give no filter")
        warn(_change(archive, args))
        return EXIT_DONE

    as_table = args.table or (sys.stdout.isatty() and not args.json)
    entries = archive.entries(wanted, proofs=args.proofs, superseded=not as_table)
    for note in archive.notes:
        warn(note)
    if not entries:
        _explain_none(archive, args, is_filtered=wanted != Filter())
    elif as_table:
        print(*table_lines(archive, entries), sep="\n")
    else:
        for line in archive.lines(entries):
            print(printable_json(line))
    return EXIT_DONE


def _filter(args: argparse.Namespace) -> "Filter":
    from mixid.remote.filters import VERDICTS, Filter, period

    if args.date is not None and (args.since or args.until):
        raise InputError("give --date, or else --since and --until")
    first, last = (args.since, args.until) if args.date is None else (args.date, args.date)
    since = None if first is None else period(first)[0]
    until = None if last is None else period(last)[1]
    if since and until and since >= until:
        raise InputError("--since is later than --until; swap them")
    grids = map(parse_grid, args.point)
    points = [at for speeds, loads in grids for at in itertools.product(speeds or (), loads or ())]
    words = [word.strip() for each in args.status for word in each.lower().split(",")]
    verdicts = [word.replace(" ", "_").replace("-", "_") for word in words]
    for verdict in verdicts:
        if verdict not in VERDICTS:
            raise InputError(f"--status {verdict}: choose among {', '.join(VERDICTS)}")
    return Filter(args.campaign, args.run_id, since, until, tuple(points), tuple(verdicts))


def _change(archive: "Archive", args: argparse.Namespace) -> str:
    """Make it, and say so."""
    if args.comment:
        archive.comment(*args.comment)
        return f"run {args.comment[0]} has its new comment"
    if args.exclude is None:
        archive.include(args.include)
        return f"run {args.include} is included"
    archive.exclude(args.exclude, args.reason)
    return f"run {args.exclude} is excluded, on all its banks; make anew what was made from it"


def _explain_none(archive: "Archive", args: argparse.Namespace, is_filtered: bool) -> None:
    """An id that nothing has is a mistake. Raises InputError."""
    from mixid.remote.filters import Filter

    what = "proof" if args.proofs else "result"
    for kind, named in (("campaign", Filter(args.campaign)), ("run", Filter(run=args.run_id))):
        name = named.campaign if kind == "campaign" else named.run
        if name is not None and not archive.entries(named, proofs=args.proofs):
            raise InputError(f"no {what} is of {kind} {name}; `mixid results` shows the ids")
    if is_filtered:
        warn(f"no {what} meets these filters")
