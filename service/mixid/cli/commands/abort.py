"""Have a running daemon abort its run, proof or campaign, and wait until the ECU is released.

The exit status is 0 if no run is left, 1 if the ECU has not confirmed the release or the run is
not the daemon's to stop, and 2 if the daemon or the broker does not answer.
"""

import argparse
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE, EXIT_NOT_CONVERGED, warn
from mixid.cli.arguments import add_config_argument
from mixid_drivers.text import printable

if TYPE_CHECKING:
    from mixid.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.settings import load_settings
    from mixid_drivers import mqtt

    return mqtt.run(_abort(load_settings(args.config)))


async def _abort(settings: "Settings") -> int:
    from mixid.cli.client import Client
    from mixid.cli.follow import describe_campaign

    async with Client(settings) as client:
        reply = await client.ask("abort")
        status = client.last_status or await client.status()
        while status.run_id and not status.listen_only and status.state != "fault":
            status = await client.status()
    if status.state == "fault":
        warn("the ECU has not confirmed the release; check the engine, the ECU and the bus now")
        return EXIT_NOT_CONVERGED
    if status.listen_only and not reply.accepted:
        warn(str(reply.reason))
        return EXIT_NOT_CONVERGED
    if reply.run_id or not reply.accepted:
        print(reply.reason or f"Aborted run {reply.run_id}; the ECU is released.")
    if reply.accepted and (campaign := status.campaign) and campaign.state == "aborted":
        print(printable(f"Campaign {campaign.id}: {describe_campaign(campaign)}"))
    return EXIT_DONE
