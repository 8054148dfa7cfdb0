"""A DCM or CDFX file, whose labels are read on demand. Its content tells its format."""

import re
import stat
from pathlib import Path

from mixid_drivers.datasets.cdfx_reader import index_cdfx
from mixid_drivers.datasets.cdfx_writer import cdfx_text
from mixid_drivers.datasets.dcm import dcm_text, index_dcm
from mixid_drivers.datasets.entry import Entry, LineError, Mention
from mixid_drivers.errors import InputError
from mixid_drivers.nearest import nearest_names
from mixid_drivers.text import decode_text, printable

MOST_MB = 100
WRITERS = {"dcm": dcm_text, "cdfx": cdfx_text}
_EPK = re.compile(
    r"^[ \t]*(?:\*|!|<!--)[ \t]*EPK[ \t]*[:=]([^\n<>]{1,300}?)(?:-->)?[ \t]*$"
    r'|<SD GID="EPK">([^<]*)',
    re.MULTILINE | re.IGNORECASE,
)


class Dataset:
    def __init__(self, name: str, text: str) -> None:
        """`name` stands for it in messages. Raises InputError if the text holds no label."""
        self.name = name
        text = re.sub(r"\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a\0")
        mentions, self._damage = (index_cdfx if re.match(r"\s*<", text) else index_dcm)(text)
        named = _EPK.search(text)
        self.epk = (named[1] or named[2]).strip().strip('"').strip() if named else ""
        """The software that a comment such as `* EPK: text` says it is for; else empty."""
        self._mentions: dict[str, list[Mention]] = {}
        for mention in mentions:
            self._mentions.setdefault(mention.label, []).append(mention)
        if not mentions:
            raise InputError(printable(f"{name} holds no label; it must be a DCM or CDFX file"))

    def __contains__(self, label: str) -> bool:
        return label in self._mentions

    def entry(self, label: str) -> Entry:
        """Raises InputError with the line of its flaw, or with the nearest names."""
        if label not in self:
            nearest = ", ".join(nearest_names(label, self._mentions, 3))
            hint = f"; the nearest: {nearest}" * bool(nearest)
            if self._damage:
                hint += f"; see line {self._damage.line}: {self._damage}"
            raise InputError(printable(f"{self.name} has no label {label}{hint}"))
        first, *others = self._mentions[label]
        try:
            entry = first.read()
            for other in others:
                if other.read() != entry:
                    raise LineError(other.line, f"it has other values at line {first.line}")
        except LineError as error:
            raise self.error(label, str(error), error.line) from None
        return entry

    def entries(self) -> list[Entry]:
        """All, in the order of the file. Raises InputError if any is flawed or may be lost."""
        return [self.entry(label) for label in self.labels()]

    def labels(self) -> list[str]:
        """In the order of the file. Raises InputError if any may be lost."""
        if self._damage:
            raise InputError(printable(f"{self.name}, line {self._damage.line}: {self._damage}"))
        return list(self._mentions)

    def error(self, label: str, cause: str, line: int | None = None) -> InputError:
        """For a label that it has."""
        line = line or self._mentions[label][0].line
        return InputError(printable(f"{self.name}, line {line}: {label}: {cause}"))


def read_dataset(path: Path, code_page: str | None = None) -> Dataset:
    """Raises InputError for a file that is unusable as a whole."""
    raw = read_whole(path, MOST_MB, "export only the labels in question")
    return Dataset(str(path), decode_text(raw, code_page))


def read_whole(path: Path, most_mb: int, advice: str) -> bytes:
    """Raises InputError, with this advice for a file that is too large."""
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):  # a device or a pipe may never end
            raise ValueError("it is not a file")
        if status.st_size > most_mb * 1e6:
            raise ValueError(f"it has more than {most_mb} MB; {advice}")
        return path.read_bytes()
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(printable(f"cannot read {path}: {cause}")) from None
