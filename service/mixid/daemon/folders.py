"""Where a bench's results and recordings are kept."""

import hashlib
import os
import re
from pathlib import Path

from mixid.settings import Settings

SERVICE_ROOT = Path("/var/lib/mixid")
"""The state directory of the shipped systemd unit."""


def state_folder(settings: Settings) -> Path:
    """The bench's own folder, so that several benches can share a PC with no further settings."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", settings.bench)
    if name != settings.bench:
        name += "." + hashlib.sha256(settings.bench.encode()).hexdigest()[:8]
    return (settings.storage.folder or _default_root()) / name


def folder_to_read(settings: Settings) -> Path:
    """The same, except that a user who has no folder of their own means the service's."""
    own = state_folder(settings)
    if settings.storage.folder or own.exists() or not SERVICE_ROOT.exists():
        return own
    return SERVICE_ROOT / own.name


def _default_root() -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.partition(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "mixid"
