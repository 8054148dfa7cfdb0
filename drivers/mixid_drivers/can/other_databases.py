"""Reads the CAN databases that are not DBCs through cantools: ARXML, KCD and SYM."""

import logging
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from mixid_drivers.can.message import Bits, Database, Field, Message, Page
from mixid_drivers.errors import InputError

if TYPE_CHECKING:
    from cantools.database import can as cantools_can

_UNSCALED_METHOD = re.compile(r"<CATEGORY>(SCALE_LINEAR|\w*RAT\w*_FUNC|TAB_\w*INTP)</CATEGORY>")


def load_other(path: Path, content: str, kind: str) -> Database:
    """`kind` is cantools' name for the format. Raises InputError."""
    try:
        loaded = _load(content, kind)
        messages = tuple(_message(message) for message in loaded)
    except Exception as error:  # cantools lets errors of any type through
        cause = " ".join(str(error.__cause__ or error).split())[:300].rstrip(".")
        raise InputError(
            f"{path}: cannot load the {kind.upper()}: {cause}; correct it, or export it again"
        ) from None
    warnings = []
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
    loaded = cantools.database.load_string(content, kind, strict=False, sort_signals=None)
    assert isinstance(loaded, cantools.database.Database)
    return loaded.messages


def _message(message: "cantools_can.Message") -> Message:
    return Message(
        name=message.name,
        can_id=message.frame_id,
        extended=message.is_extended_frame,
        fd=message.is_fd or message.length > 8,
        length=message.length,
        fields=tuple(_field(signal, message) for signal in message.signals),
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
