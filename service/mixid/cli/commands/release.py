"""Send the ECU a release, with no daemon and no broker.

systemd runs this after the daemon has ended, however it ended. To stop a run, use `mixid abort`.
"""

import argparse

from mixid.cli import EXIT_DONE, add_config_argument
from mixid_drivers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.daemon.release import send_release
    from mixid.mapping.bus_map import BusMap
    from mixid.settings import load_settings
    from mixid_drivers.can_bus import BusError, CanBus

    settings = load_settings(args.config)
    bus_map = BusMap(settings)
    if settings.can.listen_only or not bus_map.can_command:
        print("Nothing sent: this bench takes no commands.")
        return EXIT_DONE
    # A channel that is only listened to must not stand in the way.
    command_channel = settings.can.model_copy(update={"extra_channels": []})
    try:
        with CanBus(command_channel, transmit=True) as bus:
            send_release(settings, bus_map, bus)
    except BusError as error:
        raise InputError(f"no release was sent, so the ECU's time-out must act: {error}") from None
    print(f"Release sent on {settings.can.channel}.")
    return EXIT_DONE
