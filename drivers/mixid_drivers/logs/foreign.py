"""Names the formats that mixid does not read, each with what to export in its place."""

import re
from pathlib import PurePath

from mixid_drivers.errors import InputError
from mixid_drivers.logs.source import Source

_UNPACK = "unpack it first, as only gzip is read directly"
_MATLAB = "is a MATLAB file; save the signals as CSV with writetable, or as MF4"
_TDMS = "is a TDMS file of LabVIEW; export it as CSV with a time column, or record to LVM"
_MOTEC = "is a MoTeC log; export it from i2 as CSV with time stamps, at the highest rate"
_BY_START = {
    b"PK\x03\x04": "is a zip archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is an Office file; save the sheet as CSV",
    b"BZh": f"is a bzip2 archive; {_UNPACK}",
    b"\xfd7zXZ": f"is an xz archive; {_UNPACK}",
    b"\x28\xb5\x2f\xfd": f"is a zstd archive; {_UNPACK}",
    b"7z\xbc\xaf": f"is a 7z archive; {_UNPACK}",
    b"Rar!\x1a": f"is a RAR archive; {_UNPACK}",
    b"\x1f\x8b": "is gzipped twice; unpack it once",
    b"MATLAB 5.0 MAT": _MATLAB,
    b"MATLAB 7.3 MAT": _MATLAB,
    b"TDSm": _TDMS,
    b"TDSh": _TDMS,
    b"\x89HDF\r\n": "is an HDF5 file; export the signals as CSV or MF4",
    b"PAR1\x15": "is a Parquet file; export it as CSV",
    b"|CF,2,": "is an imc FAMOS file; export it as CSV or MF4",
    b"SQLite format 3": "is an SQLite database; export the signals as CSV",
    b"\xd4\xc3\xb2\xa1": "is a pcap capture; convert it to a candump log",
    b"\n\r\r\n": "is a pcapng capture; convert it to a candump log",
}
# These have no documented first bytes. The suffix only words the error for unreadable content.
_BY_SUFFIX = {
    ".ld": _MOTEC,
    ".mat": _MATLAB,
    ".hpl": "is an HP Tuners log; export it from VCM Scanner as CSV, without interpolation",
    ".dbc": "is a CAN database; name it as mapping.dbc, and give a recording here",
    ".a2l": "describes an ECU; give a recording here",
}
_BY_SUFFIX |= dict.fromkeys((".llg", ".llgx"), "is a Link log; export it from PCLink as CSV")
_BY_SUFFIX |= dict.fromkeys((".xrk", ".drk"), "is an AiM log; export it from Race Studio as CSV")
_BY_SUFFIX |= dict.fromkeys((".dxd", ".d7d"), "is a Dewesoft file; export it as MF4 or CSV")
_BY_SUFFIX |= dict.fromkeys(
    (".mfc", ".mfe", ".mfm"), "is a packed or encrypted CANedge log; convert it to MF4"
)
# A log of frames names an identifier and its data in one line, or has bytes in many of its lines.
_FRAME_COLUMNS = re.compile(
    r"(?=.*(?<![a-z])(?:can|msg|message|frame|arb)?(?:id|identifier)(?![a-z]))"
    r".*(?<![a-z])(?:dlc|data(?:bytes)?|payload|b0|(?:d|db|byte) ?[01])(?![a-z])",
    re.IGNORECASE,
)
_BYTES = re.compile(
    r"(?<![\w.-])(?:(?:0x)?[0-9A-F]{2}[ ,;|\t]{0,3})+(?:0x)?[0-9A-F]{2}(?![\w.:-])"
    r"|^t[0-9A-F]{4,}$",  # as an slcan adapter sends it
    re.IGNORECASE,
)
_NOT_DECIMAL = re.compile(r"[A-DF]|E(?!\d+$)|0x", re.IGNORECASE)
_MIN_SHARE_WITH_BYTES = 1 / 3
_LINES_LOOKED_AT, _LINE_CHARACTERS = 300, 200
_ONE_READING_PER_ROW = re.compile(
    r'"?(time\w*|seconds)"?[,;\t].*\b(signal|pid)"?[,;\t](.*[,;\t])?"?(physical )?value\b', re.I
)
_HEADER_CHARACTERS = 4000


def foreign_by_start(head: bytes) -> str | None:
    """What a file with these first bytes is and what to do, if it is one of these formats."""
    return next((advice for start, advice in _BY_START.items() if head.startswith(start)), None)


def foreign_by_suffix(name: str) -> str | None:
    """Likewise, by the name of a file that has turned out to be unreadable."""
    return _BY_SUFFIX.get(PurePath(name.lower().removesuffix(".gz")).suffix)


def foreign_by_columns(text: str) -> str | None:
    """Likewise, for a table whose rows are single readings."""
    if _ONE_READING_PER_ROW.match(text[:_HEADER_CHARACTERS]):
        return "has one reading per row; export it with a column for each signal, or as MF4"
    return None


def refuse_foreign_frames(source: Source) -> None:
    """Raises InputError if text that is of no use as a table looks like a log of frames."""
    if foreign_by_suffix(source.name):
        return
    lines = [line[:_LINE_CHARACTERS] for line in source.head_text.splitlines() if line.strip()]
    lines = lines[:_LINES_LOOKED_AT]
    with_bytes = sum(any(map(_NOT_DECIMAL.search, _BYTES.findall(line))) for line in lines)
    if with_bytes > _MIN_SHARE_WITH_BYTES * len(lines) or any(map(_FRAME_COLUMNS.match, lines)):
        raise InputError(
            f"{source.name}: seems to hold CAN frames in an unknown form; export them as ASC, BLF"
            " or TRC. If it holds signals instead, name one of its columns in [mapping]"
        )
