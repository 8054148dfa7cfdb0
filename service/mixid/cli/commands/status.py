"""Show what a running daemon is doing.

The exit status is 0 if the daemon answers, and 2 if it or the broker does not.
"""

import argparse
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE
from mixid.cli.arguments import add_config_argument
from mixid.cli.streams import printable_json
from mixid_drivers.text import printable

if TYPE_CHECKING:
    from mixid.remote.messages import Status


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--json", action="store_true", help="print the status message as it is")


def run(args: argparse.Namespace) -> int:
    from mixid.remote.client import Client
    from mixid.settings import load_settings
    from mixid_drivers import mqtt

    settings = load_settings(args.config)

    async def fetch() -> "Status":
        async with Client(settings) as client:
            return await client.status()

    status = mqtt.run(fetch())
    if args.json:
        print(printable_json(status.model_dump_json()))
    else:
        for label, text in [("bench", settings.bench), *_rows(status)]:
            print(f"{label:<21}{printable(text)}")
    return EXIT_DONE


def _rows(status: "Status") -> list[tuple[str, str]]:
    from mixid.cli.follow import alarm_in, describe_campaign

    rows = [("state", status.state + (", listening only" if status.listen_only else ""))]
    if alarm := alarm_in(status):
        rows.append(("ECU UNATTENDED" if status.ecu_unattended else "ECU", alarm))
    if status.obstacle and not status.listen_only:
        rows.append(("cannot start", status.obstacle))
    if status.run_id:
        rows.append(("run", status.run_id))
    if campaign := status.campaign:
        rows.append(("campaign", f"{campaign.id}: {describe_campaign(campaign)}"))
    if status.profile:
        rows.append(("profile", status.profile))
    engine = "no signal" if status.speed_rpm is None else f"{status.speed_rpm:.0f} rpm"
    if status.load_pct is not None:
        engine += f", {status.load_pct:.0f}% load"
    return [
        *rows,
        ("engine", engine),
        ("version", status.version or "before 0.3.0"),
        ("dropped frames", str(status.dropped_frames)),
        ("late frames", str(status.late_frames)),
        ("short frames", str(status.short_frames)),
        ("undelivered results", str(status.undelivered_results)),
        *(("note", note) for note in status.notes),
        *(("problem", problem) for problem in status.problems),
    ]
