"""Loads DBC files through cantools."""

import contextlib
import hashlib
import logging
import pickle
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from mixid_drivers import layout, text
from mixid_drivers.errors import InputError
from mixid_drivers.jit import cache_root
from mixid_drivers.layout import Bits, Field, Message, Page

if TYPE_CHECKING:
    from cantools.database import can as cantools_can

MAX_BYTES = 64 << 20
_MAX_SIGNAL_BITS = 64
_MESSAGES_NAMED = 3


class Database(NamedTuple):
    """The content of one DBC file."""

    messages: tuple[Message, ...]
    warnings: tuple[str, ...]


def load_dbc(path: Path) -> Database:
    """Raises InputError, naming the place, if the file cannot be used."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: cannot read the DBC: {cause}; check mapping.dbc") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over {MAX_BYTES >> 20} MiB, so not a DBC; check mapping.dbc")
    messages, warnings = _cached(path, raw)
    return Database(messages, tuple(f"{path}: {warning}" for warning in warnings))


def _cached(path: Path, raw: bytes) -> Database:
    """Kept on disk beside the kernels, which spares most commands the import of cantools."""
    digest = hashlib.sha256(raw)
    for module in (__file__, layout.__file__, text.__file__):
        digest.update(Path(module).read_bytes())
    entry = cache_root() / "dbc" / digest.hexdigest()[:32]
    with contextlib.suppress(Exception):  # absent, or cut short by a power loss
        return Database(*pickle.loads(zlib.decompress(entry.read_bytes())))
    database = _parse(path, text.decode_text(raw))
    with contextlib.suppress(OSError):
        entry.parent.mkdir(parents=True, exist_ok=True)
        entry.write_bytes(zlib.compress(pickle.dumps(database)))  # for its checksum
    return database


def _parse(path: Path, content: str) -> Database:
    import cantools.database  # half a second, with python-can

    content = content.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    logging.getLogger("cantools").setLevel(logging.ERROR)  # it warns of repeated names
    try:
        loaded = cantools.database.load_string(content, "dbc", strict=False, sort_signals=None)
        assert isinstance(loaded, cantools.database.Database)
        messages = tuple(_message(message) for message in loaded.messages)
    except Exception as error:  # cantools lets errors of any type through
        raise InputError(f"{path}: cannot load the DBC: {_explain(error, content)}") from None
    if not messages:
        raise InputError(f"{path}: holds no message (BO_); check mapping.dbc")
    return Database(messages, tuple(_warnings(messages)))


def _explain(error: Exception, content: str) -> str:
    """cantools' words, with the line where it names only a message."""
    cause = " ".join(str(error.__cause__ or error).split())[:300].rstrip(".")
    named = re.search(r"in message (\w+)", cause)
    found = named and re.search(rf"^[ \t]*BO_\s+(\d+)\s+{named[1]}\b", content, re.MULTILINE)
    if not found:
        return f"{cause}; correct it there, or export the DBC again"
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
        labels=tuple((raw, str(label)) for raw, label in (signal.choices or {}).items()),
        pages=tuple(_pages(signal, message)),
        initial_raw=signal.raw_initial or 0,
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
