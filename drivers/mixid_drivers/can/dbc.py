"""Loads CAN databases through cantools. "DBC" stands for ARXML, KCD and SYM files too."""

import contextlib
import hashlib
import importlib.util
import inspect
import logging
import pickle
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mixid_drivers import text
from mixid_drivers.can.message import Bits, Field, Message, Page
from mixid_drivers.errors import InputError
from mixid_drivers.user_folders import cache_root

if TYPE_CHECKING:
    from cantools.database import can as cantools_can

MAX_BYTES = 64 << 20
_MAX_SIGNAL_BITS = 64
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
_UNSCALED_METHOD = re.compile(r"<CATEGORY>(SCALE_LINEAR|\w*RAT\w*_FUNC|TAB_\w*INTP)</CATEGORY>")
# cantools takes \" for a quote within a string. In these two places it ends one: after a path in a
# comment, and where the backslash is half of a character in a code page that was not recognised.
_FALSE_ESCAPE = re.compile(r'\\(?=";[ \t]*$)|(?<=[^\0-\x7f])\\(?=")', re.MULTILINE)


class Database(NamedTuple):
    """The content of one DBC file."""

    messages: tuple[Message, ...]
    warnings: tuple[str, ...]


def load_dbc(path: Path, code_page: str | None = None) -> Database:
    """Parse a DBC. If it is unusable, raises InputError, with the line where possible."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot read the DBC: {cause}; check mapping.dbc") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MiB, so not a DBC; check mapping.dbc")
    messages, warnings = _cached(path, text.decode_text(raw, code_page))
    return Database(messages, tuple(f"{path}: {warning}" for warning in warnings))


def _cached(path: Path, content: str) -> Database:
    """The parsed DBC, from a disk cache if possible, which avoids the slow import of cantools."""
    digest = hashlib.sha256(content.encode() + _cantools_stamp())
    for module in (__file__, inspect.getfile(Message), text.__file__):
        digest.update(Path(module).read_bytes())
    entry = cache_root() / "dbc" / digest.hexdigest()[:32]
    with contextlib.suppress(Exception):  # absent, or cut short by a power loss
        return Database(*pickle.loads(zlib.decompress(entry.read_bytes())))
    database = _parse(path, content)
    with contextlib.suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        entry.write_bytes(zlib.compress(pickle.dumps(database)))  # zlib adds a checksum
    return database


def _cantools_stamp() -> bytes:
    """What changes when another cantools is installed. It is quicker to get than the version."""
    spec = importlib.util.find_spec("cantools")
    origin = spec and spec.origin
    return ascii((origin, origin and Path(origin).stat().st_mtime_ns)).encode()


def _parse(path: Path, content: str) -> Database:
    content = content.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if not content.strip():
        raise InputError(f"{path}: is empty; check mapping.dbc")
    head = content[:_HEAD_CHARACTERS]
    kind = next((kind for kind, start in _FORMATS.items() if re.search(start, head)), "dbc")
    try:
        loaded = _load(content, kind)
        messages = tuple(_message(message) for message in loaded)
    except Exception as error:  # cantools lets errors of any type through
        for start, what in _FOREIGN.items():
            if re.search(start, head):
                raise InputError(f"{path}: is {what}; give a DBC, ARXML, KCD or SYM") from None
        cause = _explain(error, content)
        raise InputError(f"{path}: cannot load the {kind.upper()}: {cause}") from None
    if not messages:
        raise InputError(f"{path}: holds no CAN message; check mapping.dbc")
    warnings = list(_warnings(messages))
    if kind == "arxml" and (method := _UNSCALED_METHOD.search(content)):
        warnings.append(f"signals with a conversion of the kind {method[1]} are read unscaled")
    if containers := [message.name for message in loaded if message.is_container]:
        warnings.append(f"the signals in containers, such as {containers[0]}, are not read")
    return Database(messages, tuple(warnings))


def _load(content: str, kind: str) -> list["cantools_can.Message"]:
    import cantools.database  # here, since it takes half a second with python-can

    logging.getLogger("cantools").setLevel(logging.ERROR)  # it warns of repeated names
    if kind == "sym":  # cantools asks for version 6, which adds to version 5 and renames DLC
        content = re.sub(r"(?m)^FormatVersion=[56]\.0.*", "FormatVersion=6.0 // ", content)
        content = content.replace("\nDLC=", "\nLen=") + "\n"
    try:
        loaded = cantools.database.load_string(content, kind, strict=False, sort_signals=None)
    except cantools.database.errors.Error:
        if kind == "dbc" and _FALSE_ESCAPE.search(content):
            return _load(_FALSE_ESCAPE.sub("/", content), kind)
        raise
    assert isinstance(loaded, cantools.database.Database)
    return loaded.messages


def _explain(error: Exception, content: str) -> str:
    """cantools' error with a cure, and with the line number if it names only a message."""
    cause = " ".join(str(error.__cause__ or error).split())[:300].rstrip(".")
    named = re.search(r"in message (\w+)", cause)
    found = named and re.search(rf"^[ \t]*BO_\s+(\d+)\s+{named[1]}\b", content, re.MULTILINE)
    if not found:
        return f"{cause}; correct it there, or export the file again"
    line = content.count("\n", 0, found.start()) + 1
    cure = "correct or delete that message"
    if "more than 11 bits" in cause:
        cure = f"if the identifier has 29 bits, write BO_ {int(found[1]) | 1 << 31}"
    return f"line {line}: {cause}; {cure}"


def _message(message: "cantools_can.Message") -> Message:
    return Message(
        name=message.name,
        can_id=message.frame_id,
        extended=message.is_extended_frame,
        fd=message.is_fd or message.length > 8,
        length=message.length,
        fields=tuple(
            _field(signal, message)
            for signal in message.signals
            if 0 < signal.length <= _MAX_SIGNAL_BITS  # longer ones are byte strings, not numbers
        ),
    )


def _field(signal: "cantools_can.Signal", message: "cantools_can.Message") -> Field:
    low, high = signal.minimum, signal.maximum
    return Field(
        name=signal.name,
        bits=_bits(signal),
        signed=signal.is_signed,
        floating=signal.is_float,
        scale=float(signal.scale),
        offset=float(signal.offset),
        unit=signal.unit or "",
        limits=(low, high) if low is not None and high is not None and low < high else None,
        labels=tuple((int(raw), str(label)) for raw, label in (signal.choices or {}).items()),
        pages=tuple(_pages(signal, message)),
        initial_raw=signal.raw_initial if isinstance(signal.raw_initial, int | float) else 0,
        comment=signal.comment or "",
    )


def _bits(signal: "cantools_can.Signal") -> Bits:
    return Bits(signal.start, signal.length, signal.byte_order == "big_endian")


def _pages(signal: "cantools_can.Signal", message: "cantools_can.Message") -> Iterator[Page]:
    """The chain of multiplexers above a signal."""
    multiplexers = {other.name: other for other in message.signals if other.is_multiplexer}
    while signal.multiplexer_ids and signal.multiplexer_signal in multiplexers:
        values = tuple(signal.multiplexer_ids)
        signal = multiplexers.pop(signal.multiplexer_signal)
        yield Page(_bits(signal), values)


def _warnings(messages: tuple[Message, ...]) -> Iterator[str]:
    overlaps = [f"{pair} in {message}" for message in messages if (pair := _overlap(message))]
    outside = [
        f"{field.name} in {message}"
        for message in messages
        for field in message.fields
        if field.bytes_needed > message.length
    ]
    for what, cases in (("signals overlap", overlaps), ("signals exceed their frame", outside)):
        if cases:
            more = len(cases) - _MESSAGES_NAMED
            yield (
                f"{what}: " + ", ".join(cases[:_MESSAGES_NAMED]) + f" and {more} more" * (more > 0)
            )


def _overlap(message: Message) -> str | None:
    """The first two signals that share a bit of one frame."""
    masks = [set(field.bits.positions) for field in message.fields]
    for index, field in enumerate(message.fields):
        for other, mask in zip(message.fields[:index], masks, strict=False):
            if mask & masks[index] and field.shares_frames_with(other):
                return f"{other.name} and {field.name}"
    return None
