"""Print the results that the daemon has stored, as JSON lines.

Oldest first, whether delivered or not. The daemon may be running; no broker is needed.
"""

import argparse

from mixid.cli import EXIT_DONE, add_config_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)


def run(args: argparse.Namespace) -> int:
    from mixid.daemon.folders import folder_to_read
    from mixid.settings import load_settings
    from mixid_drivers.store import stored_payloads

    for payload in stored_payloads(folder_to_read(load_settings(args.config))):
        print(payload)
    return EXIT_DONE
