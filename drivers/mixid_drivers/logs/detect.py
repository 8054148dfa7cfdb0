"""Tells a recording's format from its content, and reads the frames of any CAN log."""

import re
from collections.abc import Iterator
from enum import StrEnum

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs import canhacker
from mixid_drivers.logs.busmaster import read_busmaster
from mixid_drivers.logs.candump_reader import read_candump
from mixid_drivers.logs.foreign import foreign_by_columns, foreign_by_start, foreign_by_suffix
from mixid_drivers.logs.frame_csv import read_frame_csv
from mixid_drivers.logs.source import Source


class Format(StrEnum):
    """What a recording can be."""

    CANDUMP = "candump"
    ASC = "ASC"
    TRC = "TRC"
    BLF = "BLF"
    BUSMASTER = "BusMaster"
    CANHACKER = "CanHacker"
    FRAME_CSV = "CSV of frames"
    MDF = "MDF"
    MLG = "MLG"
    TABLE = "table"


_MAGIC = {
    b"LOGG": Format.BLF,
    b"MDF     ": Format.MDF,
    b"UnFinMF ": Format.MDF,
    b"MLVLG": Format.MLG,
}
_CANDUMP_FRAME = r"\S{1,80}[ \t]+([RT]X \S \S +)?[0-9A-Fa-f]{3,8}(#|[ \t]+\[\d)"
_PATTERNS = {
    Format.CANDUMP: rf"\(\d[-\d :.,]{{2,30}}\)[ \t]+{_CANDUMP_FRAME}",
    Format.TRC: r";\$FILEVERSION|\d+\)[ \t]+\d+([.,]\d+)?[ \t]+\w+[ \t]",
    Format.ASC: r"base (hex|dec)\b|-?\d+[.,]\d+ +(\d+ +\w+ +[RT]x +[dr]\b|CANFD +\d+ +[RT]x)",
    Format.BUSMASTER: r"\*\*\*BUSMASTER|\d+:\d+:\d+:\d+ [RT]x \d+ \w+ [sx]",
    Format.CANHACKER: canhacker.HEADER,
    Format.FRAME_CSV: (
        r'(?i:"?(time stamp\W+id\W+extended|timestampepoch\W+buschannel|timestamp,arbitration_id))'
    ),
}
_MAX_CONTROL_SHARE = 0.02


def detect_format(source: Source) -> Format:
    """The format of an open source. Raises InputError if it is none that can be read."""
    head = source.head
    for magic, found in _MAGIC.items():
        if head.startswith(magic):
            return found
    if advice := foreign_by_start(head):
        raise InputError(f"{source.name}: {advice}")
    text = source.head_text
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
    if advice := foreign_by_columns(text):
        raise InputError(f"{source.name}: {advice}")
    return Format.TABLE


def unknown_format(source: Source) -> InputError:
    """The error for content that no reader knows."""
    if advice := foreign_by_suffix(source.name):
        return InputError(f"{source.name}: {advice}")
    return InputError(
        f"{source.name}: has no CAN frames and no table of numbers; give a log of candump, ASC,"
        " BLF, TRC, MF4, MLG, BusMaster, CanHacker or SavvyCAN, or a CSV with a row of names"
    )


def read_frames(source: Source, found: Format, damage: Damage) -> Iterator[FrameBatch]:
    """The frames of a log in any format but MDF and MLG. python-can is imported only if needed."""
    if found is Format.CANDUMP:
        return read_candump(source.lines(), damage)
    if found is Format.BUSMASTER:
        return read_busmaster(source, damage)
    if found is Format.CANHACKER:
        return canhacker.read_canhacker(source, damage)
    if found is Format.FRAME_CSV:
        return read_frame_csv(source, damage)
    from mixid_drivers.logs import asc, blf, trc

    readers = {Format.ASC: asc.read_asc, Format.TRC: trc.read_trc, Format.BLF: blf.read_blf}
    return readers[found](source, damage)


def _named_patterns() -> Iterator[str]:
    return (f"(?P<{found.name}>{pattern})" for found, pattern in _PATTERNS.items())
