"""Writes MLG logs, with none of the reader's code."""

import struct

CODES = dict(zip("BbHhIiqf", range(8), strict=True))


def header(fields, version=2, info=b""):
    """A field: name, unit, letter of `struct`; then a scale and a shift, or the names of bits."""
    first = (20 + 2 * version) + len(fields) * (55 + 34 * (version - 1))
    entries, names = b"", b""
    for name, unit, letter, *rest in fields:
        kind = CODES[letter]
        if rest and isinstance(rest[0], list):
            kind = 10 + "BHI".index(letter)
            tail = struct.pack(">BIB3x", 4, first + len(names), len(rest[0]))
            names += b"".join(each.encode() + b"\0" for each in rest[0])
        else:
            tail = struct.pack(">ffb", *(rest or (1, 0)), 2)
        entries += struct.pack(">B34s10sB", kind, name.encode(), unit.encode("latin-1"), 0) + tail
        entries += bytes(34 * (version - 1))
    length = struct.calcsize(">" + "".join(field[2] for field in fields))
    places = (first + len(names)) * bool(info), first + len(names) + len(info)
    start = struct.pack(
        f">6sHI{' HI'[version]}IHH", b"MLVLG", version, 0, *places, length, len(fields)
    )
    return start + entries + names + info


def record(fields, number, time_us, *raw):
    data = struct.pack(">" + "".join(field[2] for field in fields), *raw)
    return _head(0, number, time_us) + data + bytes([sum(data) % 256])


def marker(number, time_us):
    return _head(1, number, time_us) + b"MARK 000 - by a key".ljust(50, b"\0")


def _head(kind, number, time_us):
    return struct.pack(">BBH", kind, number % 256, time_us // 10 % 65536)
