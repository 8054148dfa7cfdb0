"""Names the formats that mixid does not read, each with what to export in its place."""

import re
from pathlib import PurePath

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
    b"MLVLG": "is an MLG log of TunerStudio; save it from MegaLogViewer as MSL or CSV",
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
_FRAME_COLUMNS = re.compile(
    r'(?:^|[\r\n])(?=[^\r\n]*(?<![^,;\t\r\n"])(?:can[ _]?|arbitration_)?id(?: ?\(hex\))?[,;\t"])'
    r'[^\r\n]*[,;\t"](?:dlc|data|data[ _]?bytes)(?![^,;\t\r\n"])',
    re.IGNORECASE,
)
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
    """Likewise, for a table whose rows are CAN frames or single readings."""
    if _FRAME_COLUMNS.search(text[:_HEADER_CHARACTERS]):
        return "holds CAN frames in a table of unknown form; export them as ASC, BLF or TRC"
    if _ONE_READING_PER_ROW.match(text[:_HEADER_CHARACTERS]):
        return "has one reading per row; export it with a column for each signal, or as MF4"
    return None
