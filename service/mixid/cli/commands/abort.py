"""Have a running daemon abort its run, proof or campaign, and wait until the ECU is released.

On the daemon's computer it needs no broker, and finds the daemon by its settings file even if that
no longer loads. The exit status is 0 if no run is left, 1 if the ECU may still hold a run's values
or the run is not the daemon's to stop, and 2 if no daemon answers.
"""

import argparse

from mixid.cli import EXIT_DONE, EXIT_NOT_CONVERGED, warn
from mixid.cli.arguments import add_config_argument
from mixid_drivers.text import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.cli.follow import alarm_in, describe_campaign
    from mixid.remote.aborting import abort, settings_for_abort
    from mixid_drivers import mqtt

    reply, status = mqtt.run(abort(args.config, settings_for_abort(args.config)))
    if alarm := alarm_in(status):
        warn("; ".join((alarm, *status.problems)))
        return EXIT_NOT_CONVERGED
    if status.listen_only and not reply.accepted:
        warn(str(reply.reason))
        return EXIT_NOT_CONVERGED
    if reply.run_id or not reply.accepted:
        print(printable(reply.reason or f"Aborted run {reply.run_id}; the ECU is released."))
    if reply.accepted and (campaign := status.campaign) and campaign.state == "aborted":
        print(printable(f"Campaign {campaign.id}: {describe_campaign(campaign)}"))
    elif reply.accepted and not reply.run_id:
        print("Withdrew a command that had not started yet.")
    return EXIT_DONE
