"""Run the daemon for one bench.

It waits for commands on mixid/<bench>/command, and starts even with no bus or no broker.
SIGTERM or Ctrl-C aborts a run, releases the ECU and ends it.
"""

import argparse

from mixid.cli import EXIT_DONE, add_config_argument

EXIT_CRASHED = 1


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.settings import load_settings

    settings = load_settings(args.config)  # before the slow imports, so that a typo shows at once

    import asyncio
    import logging

    from mixid.daemon.process import favour_control_loop, stop_on_signals
    from mixid.daemon.service import Daemon
    from mixid_drivers.journal import background_logging

    daemon = Daemon(settings)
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
