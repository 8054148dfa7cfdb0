"""Print the results that the daemon has stored, as JSON lines.

Oldest first, whether delivered or not, and superseded ones too.
The daemon may be running; no broker is needed.
"""

import argparse

from mixid.cli import EXIT_DONE
from mixid.cli.arguments import add_config_argument
from mixid.cli.streams import printable_json
from mixid_drivers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument("--campaign", metavar="ID", help="only those of this campaign")
    parser.add_argument("--proofs", action="store_true", help="the proofs' outcomes instead")


def run(args: argparse.Namespace) -> int:
    import json

    from mixid.remote.messages import RESULT_TOPICS
    from mixid.results.folders import folder_to_read
    from mixid.settings import load_settings
    from mixid_drivers.store import stored_payloads

    topics, is_empty = ["proof"] if args.proofs else RESULT_TOPICS, True
    for payload in stored_payloads(folder_to_read(load_settings(args.config)), topics):
        if args.campaign is None or json.loads(payload).get("command_id") == args.campaign:
            print(printable_json(payload))
            is_empty = False
    if is_empty and args.campaign is not None:
        what = "proof" if args.proofs else "result"
        raise InputError(f"no {what} is of campaign {args.campaign}; `mixid status` shows its id")
    return EXIT_DONE
