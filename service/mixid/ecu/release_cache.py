"""What the daemon prepares for `mixid release`, which has no time to load settings and DBCs.

An entry belongs to one settings file, and counts only while that and its other sources stay as they
were. Without one, the release only takes longer.
"""

import contextlib
import hashlib
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mixid_drivers.user_folders import cache_root

Digests = dict[str, str | None]


def digests(files: Iterable[str | Path]) -> Digests:
    """The hash of each file's content. None for what cannot be read again, such as a pipe."""
    found: Digests = {}
    for path in (Path(file).absolute() for file in files):
        found[str(path)] = None
        with contextlib.suppress(OSError, ValueError):
            if path.is_file():
                with path.open("rb") as content:
                    found[str(path)] = hashlib.file_digest(content, "sha256").hexdigest()
    return found


def keep(owner: str, config: str | None, sources: Digests, fields: object) -> None:
    """`owner` is the file of the module that will read the fields back."""
    if all(sources.values()):
        with contextlib.suppress(OSError):
            entry = _entry(owner, config)
            entry.parent.mkdir(parents=True, exist_ok=True)
            entry.write_text(json.dumps([sources, fields]), encoding="utf-8")


def kept(owner: str, config: str | None) -> Any:
    """The fields, or None."""
    with contextlib.suppress(OSError, ValueError, TypeError):  # absent, or cut short
        sources, fields = json.loads(_entry(owner, config).read_bytes())
        if sources and digests(sources) == sources:
            return fields
    return None


def _entry(owner: str, config: str | None) -> Path:
    name = ascii((owner, config and str(Path(config).absolute())))
    return cache_root() / "release" / f"{hashlib.sha256(name.encode()).hexdigest()[:32]}.json"
