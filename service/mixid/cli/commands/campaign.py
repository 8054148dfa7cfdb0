"""Have a running daemon identify many operating points, or prove the ECU's tables at them.

The daemon asks the test cell for each. This command shows the progress and prints each result.
Ctrl-C pauses the campaign, or aborts it if the broker is away. `mixid abort` ends it. The exit
status is 0 if all points converged, or were proved as asked and none did worse; 1 if not, or if it
is paused or refused; and 2 if the daemon or the broker does not answer.
"""

import argparse
import itertools
from typing import TYPE_CHECKING

from mixid.cli.arguments import add_config_argument, parse_grid
from mixid.maps.axis_text import parse_axis
from mixid_drivers.errors import InputError

if TYPE_CHECKING:
    from mixid.campaign.route import Point


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "verb",
        nargs="?",
        choices=("pause", "resume", "watch"),
        help="what to do with the present campaign; without it, a new one starts",
    )
    parser.add_argument("--speeds", metavar="RPM", help="as 1500,2000,3000 or 1500:5000:500")
    parser.add_argument("--loads", metavar="PCT", help="likewise, in percent")
    parser.add_argument(
        "--points",
        nargs="+",
        action="extend",
        default=[],
        metavar="RPM@PCT",
        help="single points or further grids, as 2000@50 or 4500,5000@20:60:10",
    )
    parser.add_argument(
        "--prove",
        action="store_true",
        help="prove the fitted tables over XCP (default points: those of the latest campaign)",
    )
    parser.add_argument(
        "--keep",
        action="store_true",
        help="with --prove: keep the tables at the end, if no point did worse and some did better",
    )
    parser.add_argument("--comment", default="", metavar="TEXT", help="goes into every result")
    parser.add_argument("--json", action="store_true", help="print results as JSON lines")


def run(args: argparse.Namespace) -> int:
    from mixid.campaign.route import MAX_POINTS
    from mixid.cli.follow import campaign
    from mixid.results.amendments import checked_text
    from mixid.settings import load_settings
    from mixid.settings.calibration import NO_WRITING
    from mixid_drivers import mqtt

    settings, points = load_settings(args.config), _points(args)
    if args.keep and not args.prove:
        raise InputError("--keep needs --prove")
    if args.prove and settings.calibration.is_of_tune:
        raise InputError(NO_WRITING)
    if bool(args.verb) == bool(points or args.prove):
        raise InputError("give --speeds and --loads, or --points; or else pause, resume or watch")
    if len(points) > MAX_POINTS:
        raise InputError(f"{len(points)} points are more than {MAX_POINTS}; split the campaign")
    comment = checked_text(args.comment, "comment")
    if args.verb and comment:
        raise InputError("--comment is for a new campaign; `mixid results --comment` changes one")
    if args.verb:
        action = None if args.verb == "watch" else args.verb
        return mqtt.run(campaign(settings, args.config, action, args.json))
    wanted = [{"speed_rpm": speed, "load_pct": load} for speed, load in points]
    keys = {"points": wanted or None, "prove": args.prove or None, "keep": args.keep or None}
    return mqtt.run(campaign(settings, args.config, "campaign", args.json, comment=comment, **keys))


def _points(args: argparse.Namespace) -> list["Point"]:
    """The points that the flags name, each once even if grids overlap."""
    if (args.speeds is None) != (args.loads is None):
        raise InputError("a grid needs both --speeds and --loads")
    grids = [(parse_axis(args.speeds, "--speeds"), parse_axis(args.loads, "--loads"))]
    grids += map(parse_grid, args.points)
    points = (p for speeds, loads in grids for p in itertools.product(speeds or (), loads or ()))
    return list(dict.fromkeys(points))
