"""Where a bench's results and recordings are kept."""

import hashlib
import os
import re
from pathlib import Path

from mixid.settings import Settings


def state_folder(settings: Settings) -> Path:
    """The bench's own folder, so that several benches can share a PC with no further settings."""
    name = re.sub(r"[^A-Za-z0-9_-]", "_", settings.bench)
    if name != settings.bench:
        name += "." + hashlib.sha256(settings.bench.encode()).hexdigest()[:8]
    return (settings.storage.folder or _default_root()) / name


def _default_root() -> Path:
    if from_systemd := os.environ.get("STATE_DIRECTORY"):
        return Path(from_systemd.partition(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "mixid"
