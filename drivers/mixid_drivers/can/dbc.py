"""Loads CAN databases. "DBC" stands for ARXML, KCD and SYM files too."""

import contextlib
import hashlib
import importlib.util
import inspect
import pickle
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

from mixid_drivers.can.dbc_syntax import parse_dbc
from mixid_drivers.can.message import Database, Field, Message
from mixid_drivers.can.other_databases import load_other
from mixid_drivers.errors import InputError
from mixid_drivers.text import decode_text
from mixid_drivers.user_folders import cache_root

MAX_BYTES = 64 << 20
_MESSAGES_NAMED = 3

# How the formats other than DBC begin, by cantools' name for each.
_FORMATS = {
    "arxml": r"<(\w+:)?AUTOSAR[\s>]",
    "kcd": r"<(\w+:)?NetworkDefinition[\s>]",
    "sym": r"(?m)^FormatVersion=\d",
}
_FOREIGN = {
    r"<(\w+:)?FIBEX[\s>]": "a FIBEX file",
    r"BUSMASTER.*Database|\[DATABASE_VERSION\]": "a DBF of BusMaster",
    r"ASAP2_VERSION|/begin PROJECT": "an A2L, which describes memory and not frames",
    r"LIN_description_file": "an LDF, which describes a LIN bus",
}
_HEAD_CHARACTERS = 20_000


def load_dbc(path: Path, code_page: str | None = None) -> Database:
    """Raises InputError if the file is unusable as a whole. Lesser flaws stay with their part."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot read the DBC: {cause}; check mapping.dbc") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MiB, so not a DBC; check mapping.dbc")
    return _cached(path, decode_text(raw, code_page))


def _cached(path: Path, content: str) -> Database:
    """The parsed file, from a disk cache if possible, as a maker's whole database takes seconds."""
    cantools = importlib.util.find_spec("cantools")
    origin = cantools and cantools.origin  # quicker to get than the version
    stamp = ascii((path, origin, origin and Path(origin).stat().st_mtime_ns))
    digest = hashlib.sha256((stamp + content).encode())
    for part in (load_dbc, parse_dbc, load_other, Message):
        digest.update(Path(inspect.getfile(part)).read_bytes())
    entry = cache_root() / "dbc" / digest.hexdigest()[:32]
    with contextlib.suppress(Exception):  # absent, or cut short by a power loss
        return Database(*pickle.loads(zlib.decompress(entry.read_bytes())))
    database = _parse(path, content)
    with contextlib.suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        entry.write_bytes(zlib.compress(pickle.dumps(database)))  # zlib adds a checksum
    return database


def _parse(path: Path, content: str) -> Database:
    content = re.sub(r"\r+\n?", "\n", content).rstrip("\x1a\0")
    if not content.strip():
        raise InputError(f"{path}: is empty; check mapping.dbc")
    head = content[:_HEAD_CHARACTERS]
    if kind := next((kind for kind, start in _FORMATS.items() if re.search(start, head)), None):
        messages, warnings = load_other(path, content, kind)
    else:
        messages, warnings = tuple(parse_dbc(str(path), content)), ()
    if not messages:
        for start, what in _FOREIGN.items():
            if re.search(start, head):
                raise InputError(f"{path}: is {what}; give a DBC, ARXML, KCD or SYM")
        raise InputError(f"{path}: holds no CAN message; check mapping.dbc")
    return Database(messages, tuple(f"{path}: {w}" for w in (*_warnings(messages), *warnings)))


def _warnings(messages: tuple[Message, ...]) -> Iterator[str]:
    overlaps: list[str] = []
    outside: list[str] = []
    for message in messages:
        sound = [field for field in message.fields if not message.flaw_of(field)]
        overlaps += [f"{pair} in {message}"] if (pair := _overlap(sound)) else []
        outside += [f"{f.name} in {message}" for f in sound if f.bytes_needed > message.length]
    for what, cases in (("signals overlap", overlaps), ("signals exceed their frame", outside)):
        if cases:
            more = len(cases) - _MESSAGES_NAMED
            yield (
                f"{what}: " + ", ".join(cases[:_MESSAGES_NAMED]) + f" and {more} more" * (more > 0)
            )


def _overlap(fields: list[Field]) -> str | None:
    """The first two signals that share a bit of one frame."""
    masks = [sum(1 << bit for bit in field.bits.positions) for field in fields]
    for index, field in enumerate(fields):
        for other, mask in zip(fields[:index], masks, strict=False):
            if mask & masks[index] and field.shares_frames_with(other):
                return f"{other.name} and {field.name}"
    return None
