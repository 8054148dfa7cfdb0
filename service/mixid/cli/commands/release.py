"""Hand the engine back to the ECU, with no daemon and no broker.

It sends a release on CAN, and over XCP restores the values that a run has left in the ECU.
systemd runs this after the daemon has ended, however it ended. To stop a run, use `mixid abort`.
"""

import argparse
import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from mixid.cli import EXIT_DONE
from mixid.cli.arguments import add_config_argument

if TYPE_CHECKING:
    from mixid.ecu.dbc.release import PreparedRelease


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config_argument(parser)
    parser.add_argument(
        "--forget",
        action="store_true",
        help="XCP: write nothing, and give up values that cannot be restored, as after flashing",
    )


def run(args: argparse.Namespace) -> int:
    from mixid.ecu.dbc.release import kept_release

    with _without_asammdf():
        if args.forget:
            _forget(args.config)
        elif release := kept_release(args.config):
            _send(release)
        else:
            _release_all(args.config)
    return EXIT_DONE


def _send(release: "PreparedRelease") -> None:
    if release.repeats:
        release.send()
        print(f"Release sent on {release.channel}.")
    else:
        print("Nothing sent: this bench takes no commands.")


def _release_all(config: str | None) -> None:
    """XCP goes first, since nothing times out there. A failure of one does not stop the other."""
    from mixid.ecu.dbc.release import prepare_release
    from mixid.ecu.problems import STRICT
    from mixid.ecu.xcp.release import restore_as_prepared, restore_now

    with STRICT.together() as problems:
        is_tried = True
        with problems.caught():
            is_tried = _say(restore_as_prepared(config))

        from mixid.daemon.folders import folder_to_read
        from mixid.settings import load_settings

        settings = load_settings(config)
        if settings.xcp.a2l and not is_tried:
            with problems.caught():
                _say(restore_now(settings, folder_to_read(settings)))
        if settings.mapping.command.model_fields_set or not settings.xcp.command.roles:
            with problems.caught():
                _send(prepare_release(config, settings))


def _say(lines: list[str] | None) -> bool:
    for line in lines or ():
        print(line, flush=True)
    return lines is not None


def _forget(config: str | None) -> None:
    from mixid.daemon.folders import folder_to_read
    from mixid.ecu.xcp.release import forget
    from mixid.settings import load_settings

    print(forget(folder_to_read(load_settings(config))))


@contextlib.contextmanager
def _without_asammdf() -> Iterator[None]:
    """Hide that package. python-can imports it if it can, which takes half a second."""
    sys.modules.setdefault("asammdf", None)  # type: ignore[arg-type]
    try:
        yield
    finally:
        if sys.modules["asammdf"] is None:
            del sys.modules["asammdf"]
