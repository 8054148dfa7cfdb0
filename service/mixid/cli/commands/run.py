"""Run the daemon for one bench.

It waits for commands on mixid/<bench>/command, and starts even with no bus or no broker.
SIGTERM or Ctrl-C aborts a run, releases the ECU and ends it.
"""

import argparse
import contextlib

from mixid.cli import EXIT_DONE, refuse_on_windows
from mixid.cli.arguments import add_config_argument
from mixid_drivers.errors import InputError

EXIT_CRASHED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    refuse_on_windows("run")

    from mixid.cli.hidden_files import explaining_hidden_files

    with explaining_hidden_files():
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    from mixid.cli.hidden_files import require_visible
    from mixid.ecu.dbc.release import prepare_release
    from mixid.results.folders import state_folder
    from mixid.settings import load_settings

    settings = load_settings(args.config)  # before the slow imports, so that a typo shows at once
    require_visible(settings)
    with contextlib.suppress(InputError):  # Daemon reports a flawed mapping
        prepare_release(args.config, settings, [state_folder(settings)])

    import asyncio
    import logging

    from mixid.daemon.runtime import favour_control_loop, stop_on_signals
    from mixid.daemon.service import Daemon
    from mixid_drivers.systemd import background_logging

    daemon = Daemon(settings, config=args.config)
    favour_control_loop()

    async def serve() -> None:
        await daemon.run(stop_on_signals())

    with background_logging("mixid"):
        try:
            asyncio.run(serve())
        except Exception:
            logging.getLogger(__name__).exception("the daemon failed and must be restarted")
            return EXIT_CRASHED
    return EXIT_DONE
