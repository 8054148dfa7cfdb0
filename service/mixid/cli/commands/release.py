"""Hand the engine back to the ECU, with no daemon and no broker.

It sends a release on CAN, and over XCP restores the values that a run has left in the ECU, even if
the settings have changed since. The exit status is 0 only if the ECU is as it was before the run.
systemd runs this after the daemon has ended, however it ended. To stop a run, use `mixid abort`.
"""

import argparse
import contextlib
import functools
import sys
from collections.abc import Iterator

from mixid.cli import EXIT_DONE, warn
from mixid.cli.arguments import add_config_argument


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "--forget",
        action="store_true",
        help="XCP: write nothing, and accept the ECU's values as they are, as after flashing",
    )


def run(args: argparse.Namespace) -> int:
    from mixid.ecu.release import Release

    release = Release(args.config, functools.partial(print, flush=True))
    with _without_asammdf():
        if args.forget:
            release.forget()
        else:
            release.carry_out()
    if release.settings_problem:
        warn(f"done without the settings: {release.settings_problem}")
    return EXIT_DONE


@contextlib.contextmanager
def _without_asammdf() -> Iterator[None]:
    """Hide that package. python-can imports it if it can, which takes half a second."""
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if sys.modules["asammdf"] is None:
            del sys.modules["asammdf"]
