"""Where each system keeps a user's caches and state."""

import os
import sys
from pathlib import Path

SERVICE_ROOT = Path("/var/lib/mixid")
"""The state directory of the shipped systemd unit."""


def cache_root() -> Path:
    """The folder for what mixid can compute again."""
    for variable in ("NUMBA_CACHE_DIR", "CACHE_DIRECTORY"):  # systemd sets the second
        if os.environ.get(variable):
            return Path(os.environ[variable])
    if sys.platform == "win32":
        return _own_folder("LOCALAPPDATA", "~/AppData/Local") / "cache"
    return _own_folder("XDG_CACHE_HOME", "~/.cache")


def state_root() -> Path:
    """The folder for the benches' results, unless the settings name another."""
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.partition(":")[0])
    if sys.platform == "win32":
        return _own_folder("LOCALAPPDATA", "~/AppData/Local") / "state"
    return _own_folder("XDG_STATE_HOME", "~/.local/state")


def _own_folder(variable: str, default: str) -> Path:
    # Path.expanduser would raise for a user with no home.
    return Path(os.environ.get(variable) or os.path.expanduser(default)) / "mixid"  # noqa: PTH111
