"""The `mixid` command. Commands import what they need inside `run`, so `--help` stays quick."""

import argparse
import importlib
import os
import pkgutil
import sys
from collections.abc import Sequence

from mixid import __version__
from mixid.cli import commands
from mixid.cli.streams import discard_output, is_closed_pipe, prepare_streams
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable

EXIT_DONE = 0
EXIT_NOT_CONVERGED = 1
EXIT_BAD_INPUT = 2
EXIT_INTERRUPTED = 130
EXIT_PIPE_CLOSED = 141


def warn(message: str) -> None:
    """Print one line on standard error."""
    print(f"mixid: {printable(message)}", file=sys.stderr)


def refuse_on_windows(command: str) -> None:
    """For the commands that run the daemon or stand in for an ECU. Raises InputError."""
    if sys.platform == "win32":
        raise InputError(
            f"`mixid {command}` needs Linux; run it on the bench's computer."
            " All commands but run, sim and demo work on Windows"
        )


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    # The matrices are tiny; a pool of BLAS threads would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    prepare_streams()
    try:
        args = _parser().parse_args(argv)
        status: int = args.run(args)
        sys.stdout.flush()
    except InputError as error:
        warn(str(error))
        return EXIT_BAD_INPUT
    except KeyboardInterrupt:
        return EXIT_INTERRUPTED
    except OSError as error:
        if not is_closed_pipe(error):
            raise
        discard_output()
        return EXIT_PIPE_CLOSED
    return status


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mixid",
        description="Identifies an engine's manifold, dead time and wall film on a test bench.",
        epilog="Exit status: 0 all converged or done, 1 some run did not, 2 unusable input.",
    )
    parser.add_argument("--version", action="version", version=f"mixid {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for found in pkgutil.iter_modules(commands.__path__):
        module = importlib.import_module(f"{commands.__name__}.{found.name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        subparser = subparsers.add_parser(found.name, help=summary, description=module.__doc__)
        module.add_arguments(subparser)
        subparser.set_defaults(run=module.run)
    return parser
