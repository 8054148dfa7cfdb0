"""Tells a recording's format from its content, and reads the frames of any CAN log."""

import re
from collections.abc import Iterator
from enum import StrEnum

from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.frame_batch import FrameBatch
from mixid_drivers.logs.candump_reader import read_candump
from mixid_drivers.logs.source import Source
from mixid_drivers.text import decode_text


class Format(StrEnum):
    """What a recording can be."""

    CANDUMP = "candump"
    ASC = "ASC"
    TRC = "TRC"
    BLF = "BLF"
    MDF = "MDF"
    TABLE = "table"


_MAGIC = {b"LOGG": Format.BLF, b"MDF     ": Format.MDF, b"UnFinMF ": Format.MDF}
_UNPACK = "unpack it first, as only gzip is read directly"
_FOREIGN = {
    b"PK\x03\x04": "is a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is an Office file; save the sheet as CSV",
    b"BZh": f"is a bzip2 archive; {_UNPACK}",
    b"\xfd7zXZ": f"is an xz archive; {_UNPACK}",
    b"\x28\xb5\x2f\xfd": f"is a zstd archive; {_UNPACK}",
    b"7z\xbc\xaf": f"is a 7z archive; {_UNPACK}",
    b"\x1f\x8b": "is gzipped twice; unpack it once",
}
_CANDUMP_FRAME = r"\S{1,80}[ \t]+([RT]X \S \S +)?[0-9A-Fa-f]{3,8}(#|[ \t]+\[\d)"
_PATTERNS = {
    Format.CANDUMP: rf"\(\d[-\d :.,]{{2,30}}\)[ \t]+{_CANDUMP_FRAME}",
    Format.TRC: r";\$FILEVERSION|\d+\)[ \t]+\d+([.,]\d+)?[ \t]+\w+[ \t]",
    Format.ASC: r"base (hex|dec)\b|-?\d+[.,]\d+ +(\d+ +\w+ +[RT]x +[dr]\b|CANFD +\d+ +[RT]x)",
}
_MAX_CONTROL_SHARE = 0.02


def detect_format(source: Source) -> Format:
    """The format of an open source. Raises InputError if it is none that can be read."""
    head = source.head
    for magic, found in _MAGIC.items():
        if head.startswith(magic):
            return found
    for magic, problem in _FOREIGN.items():
        if head.startswith(magic):
            raise InputError(f"{source.name}: {problem}")
    text = decode_text(head)
    if not text.strip():
        raise InputError(f"{source.name}: is empty; record with `candump -l CHANNEL`")
    start = r"(?:^|[\r\n])[ \t]*"
    first = re.search(start + "(?:" + "|".join(_named_patterns()) + ")", text)
    if first:
        return next(found for found in _PATTERNS if first[found.name])
    if re.search(start + _CANDUMP_FRAME, text):
        raise InputError(
            f"{source.name}: this candump output has no timestamps, so it cannot be replayed;"
            " record with `candump -l CHANNEL` or `candump -ta CHANNEL`"
        )
    text = text.rstrip("\0") or text
    if len(re.findall(r"[\0-\x08\x0e-\x19]", text)) > _MAX_CONTROL_SHARE * len(text):
        raise unknown_format(source)
    return Format.TABLE


def unknown_format(source: Source) -> InputError:
    """The error for content that no reader knows."""
    return InputError(
        f"{source.name}: has no CAN frames and no table of numbers; give a log of candump, ASC,"
        " BLF, TRC or MF4, or a CSV with a row of names"
    )


def read_frames(source: Source, found: Format, damage: Damage) -> Iterator[FrameBatch]:
    """The frames of a log in any format but MDF. Only candump's avoids importing python-can."""
    if found is Format.CANDUMP:
        return read_candump(source.lines(), damage)
    from mixid_drivers.logs import asc, blf, trc

    readers = {Format.ASC: asc.read_asc, Format.TRC: trc.read_trc, Format.BLF: blf.read_blf}
    return readers[found](source, damage)


def _named_patterns() -> Iterator[str]:
    return (f"(?P<{found.name}>{pattern})" for found, pattern in _PATTERNS.items())
