"""The flags that several commands share, and the parsing of their values."""

import argparse
import glob
import re
import sys
from typing import TYPE_CHECKING, Any, get_args

from mixid.maps.axis_text import parse_axis
from mixid_drivers.errors import InputError

if TYPE_CHECKING:
    from mixid.settings import Settings


class Files(argparse.Action):
    """Stores file names. On Windows it expands * and ?, as the shells there do not."""

    def __call__(self, _parser: object, args: argparse.Namespace, names: Any, *_: object) -> None:
        setattr(args, self.dest, [path for name in names for path in _expanded(name)])


def _expanded(name: str) -> list[str]:
    # No name on Windows holds * or ?, but for the prefix of a long path. Brackets are plain text.
    if sys.platform != "win32" or not re.search("[*?]", name.removeprefix("\\\\?\\")):
        return [name]
    if paths := sorted(glob.glob(name.replace("[", "[[]"))):  # noqa: PTH207
        return paths
    raise InputError(f"{name}: no file matches; check the folder and the pattern")


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    """Add `--config`."""
    parser.add_argument("--config", metavar="FILE", help="settings in TOML (default: built in)")


def add_output_argument(parser: argparse.ArgumentParser) -> None:
    """Add the file that a command writes."""
    parser.add_argument(
        "--output", "-o", required=True, metavar="FILE", help='"-" is standard output'
    )


def add_map_arguments(parser: argparse.ArgumentParser) -> None:
    """Add what `export` and `report` share: the result files, the output file and the axes."""
    parser.add_argument(
        "results",
        nargs="+",
        action=Files,
        metavar="RESULTS",
        help='results as JSON lines; "-" is standard input',
    )
    add_output_argument(parser)
    parser.add_argument(
        "--speeds",
        metavar="RPM",
        help="the maps' axis, as 1500,2000,3000 or 1500:5000:500 (default: as in the results)",
    )
    parser.add_argument("--loads", metavar="PCT", help="likewise, in percent")


def with_method(settings: "Settings", method: str | None) -> "Settings":
    """The settings with the estimator that `--method` names. Raises InputError."""
    if method is None:
        return settings
    from mixid.settings.engine import Method

    if method not in get_args(Method):
        raise InputError(f"unknown method {method!r}; choose {', '.join(get_args(Method))}")
    estimator = settings.estimator.model_copy(update={"method": method})
    return settings.model_copy(update={"estimator": estimator})


def with_profile(settings: "Settings", name: str | None) -> "Settings":
    """The settings with the profile that `--profile` names. Raises InputError."""
    if name is None:
        return settings
    from mixid.results.folders import find_profile

    path = None if name == "none" else find_profile(name, settings)
    estimator = settings.estimator.model_copy(update={"profile": path})
    return settings.model_copy(update={"estimator": estimator})


def parse_grid(item: str) -> tuple[tuple[float, ...] | None, tuple[float, ...] | None]:
    """The speeds and loads of one argument of --points. Raises InputError."""
    speeds, at, loads = item.partition("@")
    if not (speeds and at and loads):
        raise InputError(f"--points {item}: write speed and load as in 2000@50")
    return parse_axis(speeds, "--points"), parse_axis(loads, "--points")
