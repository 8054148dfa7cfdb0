"""Says so when the daemon lacks a file because its systemd unit hides it."""

import contextlib
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from pydantic import BaseModel

from mixid.settings import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.systemd import hidden_by

_ABSOLUTE_PATH = re.compile(r"(?<![\w./])/[^\s:;,'\"]+")


class _HiddenError(InputError):
    """Its message names the cause already."""


def require_visible(settings: Settings) -> None:
    """Raises InputError if a path in the settings is hidden.

    Some are opened only later, and a storage folder in a private /tmp would be made, and then be
    deleted with its results when the service stops.
    """
    if reason := _why_hidden(_paths(settings, "")):
        raise _HiddenError(reason)


@contextlib.contextmanager
def explaining_hidden_files() -> Iterator[None]:
    """Add the cause to an InputError that names a hidden file, such as one that an A2L includes."""
    try:
        yield
    except _HiddenError:
        raise
    except InputError as error:
        if reason := _why_hidden(("", Path(it)) for it in _ABSOLUTE_PATH.findall(str(error))):
            raise InputError(f"{error}; {reason}") from None
        raise


def _why_hidden(paths: Iterable[tuple[str, Path]]) -> str | None:
    for key, path in paths:
        if not os.path.exists(path) and (hider := hidden_by(path)):  # noqa: PTH110
            directive, folder = hider
            is_storage = key == "storage.folder"
            return (
                f"{f'{key} {path}: ' if key else ''}the systemd unit's {directive} hides {folder}"
                f" from the daemon; use {'/var/lib/mixid' if is_storage else '/etc/mixid'} instead"
            )
    return None


def _paths(value: object, key: str) -> Iterator[tuple[str, Path]]:
    """Each path in a setting, with its key."""
    if isinstance(value, Path):
        yield key, value
    elif isinstance(value, BaseModel):
        for name, item in value:
            yield from _paths(item, f"{key}.{name}".lstrip("."))
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item, key)
