"""Serve the web page: the bench, its campaign, results and calibration.

It follows the daemon over MQTT, and starts with no broker and no daemon too. It shows the stored
results, or those in the files that are named. By default only this computer can open it, and it
starts no run; see [web].
"""

import argparse
import importlib.util

from mixid.cli import EXIT_DONE
from mixid.cli.arguments import Files, add_config_argument
from mixid_drivers.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "results",
        nargs="*",
        action=Files,
        metavar="RESULTS",
        help="results as JSON lines (default: those that the daemon has stored)",
    )
    add_config_argument(parser)
    parser.add_argument(
        "--port", type=int, metavar="N", help="0 takes a free one (default: web.port)"
    )


def require_web_extra() -> None:
    """Raises InputError unless the page's libraries are installed."""
    if not all(map(importlib.util.find_spec, ("starlette", "uvicorn"))):
        raise InputError(
            'the web page needs Starlette and uvicorn; in the clone, run: pip install ".[web]"'
        )


def run(args: argparse.Namespace) -> int:
    require_web_extra()

    from mixid.cli.hidden_files import explaining_hidden_files
    from mixid.settings import load_settings
    from mixid.web.server import serve

    if "-" in args.results:
        raise InputError("the page cannot read standard input; save the results in a file")
    if not 0 <= (args.port or 0) <= 65535:
        raise InputError(f"--port {args.port}: give 1 to 65535, or 0 for a free one")
    with explaining_hidden_files():
        settings = load_settings(args.config)
    if args.port is not None:
        web = settings.web.model_copy(update={"port": args.port})
        settings = settings.model_copy(update={"web": web})

    def announce(url: str) -> None:
        print(f"The page is at {url}{'results' * bool(args.results)} (Ctrl+C stops)", flush=True)

    serve(settings, args.config, args.results, announce)
    return EXIT_DONE
