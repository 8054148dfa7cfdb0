"""Where a daemon takes aborts on its own computer, and the line that it takes there."""

import hashlib
import os
from pathlib import Path

from mixid.settings import Settings

ABORT = b"abort\n"

_LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")


def addresses(config: str | None, settings: Settings | None) -> list[str]:
    """Where a bench's daemon listens, the surest first. `settings` is None if they do not load.

    A file that now names another bench does not lead to the daemon that was started with it.
    """
    file = _identity(config) if config else None
    if settings is None:
        return [_address(file)] if file else []
    host = settings.mqtt.host.lower()
    broker = ("localhost" if host in _LOOPBACK_NAMES else host, settings.mqtt.port)
    return [_address(key, settings.bench) for key in (file, broker) if key]


def _identity(config: str) -> tuple[str, int, int] | None:
    """The path, and which folder that is: containers on one network may each have an /etc/mixid.

    The file's own inode would not do, since editors replace it.
    """
    try:
        path = Path(os.path.realpath(config))
        folder = path.parent.stat()
    except (OSError, ValueError):
        return None
    return str(path), folder.st_dev, folder.st_ino


def _address(*key: object) -> str:
    return f"\0mixid-abort-{hashlib.sha256(ascii(key).encode()).hexdigest()[:32]}"
