"""Reads Vector's BLF through python-can, and reports a cut file, which python-can does not."""

import itertools
import struct
import zlib
from collections.abc import Iterator

import can
from can.io.blf import BLFParseError

from mixid_drivers.can.frame import Frame, FrameBatch
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.python_can import frame_of, vector_channel
from mixid_drivers.logs.source import Source

_FRAMES_PER_BATCH = 20_000
_PARSE_ERRORS = (BLFParseError, struct.error, zlib.error, ValueError, MemoryError)


def read_blf(source: Source, damage: Damage) -> Iterator[FrameBatch]:
    """The frames, up to the place where the file is cut or damaged."""
    damage.position_unit = "frame"
    with source.as_file() as path, path.open("rb") as file:
        size = path.stat().st_size
        try:
            reader = _Reader(file)
        except _PARSE_ERRORS:
            raise InputError(f"{source.name}: the BLF header is cut; copy the file again") from None
        reader.start_timestamp = 0  # adding the date would round the times
        frames = _frames(reader, size, damage)
        first = 1
        while batch := list(itertools.islice(frames, _FRAMES_PER_BATCH)):
            source.set_fraction_read(1 if file.closed else file.tell() / size)
            yield FrameBatch.of(batch, range(first, first + len(batch)))
            first += len(batch)


class _Reader(can.BLFReader):
    """python-can's reader, which also detects an object of size 0 and an unfinished last one.

    python-can loops for ever on the first and ignores the second. Both lie inside compressed
    containers that its public interface does not show, so this class uses its private parts.
    pyproject.toml bounds its version, and tests/project/test_driver_libraries.py checks each part.
    """

    _position = -1

    @property
    def has_unfinished_object(self) -> bool:
        """Whether bytes other than padding are left after the last whole object."""
        return bool(self._tail.strip(b"\0"))

    @property
    def _pos(self) -> int:
        return self._position

    @_pos.setter
    def _pos(self, position: int) -> None:
        """python-can sets this before each object, so the same value twice means no progress."""
        if position == self._position:
            raise BLFParseError("an object has no size")
        self._position = position

    def _parse_data(self, data: bytes) -> Iterator[can.Message]:
        self._position = -1
        return super()._parse_data(data)


def _frames(reader: _Reader, size: int, damage: Damage) -> Iterator[Frame]:
    count = 0
    broken = False
    try:
        for message in reader:
            count += 1
            if frame := frame_of(message, message.timestamp, vector_channel(message)):
                yield frame
            else:
                damage.count("damaged frames skipped", count)
    except _PARSE_ERRORS:
        broken = True
    cut = size < reader.file_size or (reader.has_unfinished_object and not broken)
    if cut or broken:
        state = "cut short" if cut else "damaged"
        damage.remark(f"the BLF file is {state} after frame {count}; what comes before is used")
