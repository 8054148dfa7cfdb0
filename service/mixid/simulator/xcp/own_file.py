"""Files that `mixid sim` writes at every start, without ever replacing a user's."""

import hashlib
from pathlib import Path

from mixid_drivers.errors import InputError

_LARGEST_OWN_FILE = 1 << 20


def signed(body: str, comment: str) -> str:
    """The text under a line with its checksum. `comment` is the format's, with {} for the words."""
    digest = hashlib.sha256(body.encode()).hexdigest()[:16]
    words = f"Written by mixid sim, which replaces it unless it is edited. {digest}"
    return f"{comment.format(words)}\n{body}"


def write_own(path: Path, text: str, comment: str) -> None:
    """Write a signed text. Raises InputError rather than replace a file that is not ours."""
    try:
        if path.exists():
            is_small = path.is_file() and path.stat().st_size <= _LARGEST_OWN_FILE
            present = path.read_bytes().decode(errors="replace") if is_small else ""
            if present == text:
                return
            if present != signed(present.partition("\n")[2], comment):
                raise InputError(
                    f"{path} is not as mixid sim wrote it, so it is not replaced;"
                    " set xcp.a2l to a new file for the virtual ECU"
                )
        path.write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
