"""MF4 files that a logger never closed, as after a loss of power.

Flags in the header say which lengths and counts are stale. asammdf mends those in place, but it
loops for ever on a chain of data lists, and fails on compressed data or overwrites it.
"""

import struct
from typing import BinaryIO

_MARK = b"UnFinMF "
_FLAGS_AT, _HEADER_AT = 60, 64
_STALE_LAST_LENGTH, _STALE_LAST_LIST = 0x04, 0x10
_BLOCK_HEAD = struct.Struct("<4s4xQQ")
_MAX_LINKS = 1 << 20


def is_unfinalised(head: bytes) -> bool:
    """Of a file that starts with these bytes."""
    return head.startswith(_MARK) or any(head[_FLAGS_AT : _FLAGS_AT + 2])


def waive_unsafe_repairs(file: BinaryIO) -> bool:
    """Clears the flags whose repair asammdf would get wrong. True if that may cost data."""
    file.seek(_FLAGS_AT)
    flags = int.from_bytes(file.read(2), "little")
    unsafe, may_be_short, seen = 0, False, {0}
    group = _block(file, _HEADER_AT)[1][0]
    while group not in seen:
        seen.add(group)
        group, _, data, *_ = _block(file, group)[1]
        kind, links = _block(file, data) if data else (b"", [])
        if kind == b"##HL":
            kind, links = _block(file, links[0])
        if kind == b"##DL" and links[0]:
            unsafe, may_be_short = _STALE_LAST_LENGTH | _STALE_LAST_LIST, True
        elif kind == b"##DL" and (last := next(filter(None, reversed(links)), 0)):
            kind = _block(file, last)[0]
        may_be_short |= kind == b"##DT"
        if data and kind != b"##DT":
            unsafe |= _STALE_LAST_LENGTH
    file.seek(_FLAGS_AT)
    file.write((flags & ~unsafe).to_bytes(2, "little"))
    file.seek(0)
    return bool(flags & unsafe) and may_be_short


def _block(file: BinaryIO, address: int) -> tuple[bytes, list[int]]:
    """A block's kind and its links. Raises struct.error where the file ends."""
    file.seek(address)
    kind, _, count = _BLOCK_HEAD.unpack(file.read(_BLOCK_HEAD.size))
    count = min(count, _MAX_LINKS)
    return kind, list(struct.unpack(f"<{count}Q", file.read(8 * count)))
