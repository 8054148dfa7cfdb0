"""Where each system keeps a user's caches and state."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import platformdirs

SERVICE_ROOT = Path("/var/lib/mixid")
"""The state directory of the shipped systemd unit."""


def cache_root() -> Path:
    """The folder for what mixid can compute again."""
    for variable in ("NUMBA_CACHE_DIR", "CACHE_DIRECTORY"):  # systemd sets the second
        if os.environ.get(variable):
            return Path(os.environ[variable])
    return _own_folder(platformdirs.user_cache_path, "~/.cache")


def state_root() -> Path:
    """The folder for the benches' results, unless the settings name another."""
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.partition(":")[0])
    root = _own_folder(platformdirs.user_state_path, "~/.local/state")
    return root / "state" if sys.platform == "win32" else root  # there it holds the cache too


def _own_folder(find: Callable[..., Path], with_no_home: str) -> Path:
    try:
        return find("mixid", appauthor=False)
    except RuntimeError:
        return Path(with_no_home, "mixid")
