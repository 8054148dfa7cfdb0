"""Reads Vector's BLF through python-can, and reports a cut file, which python-can does not."""

import contextlib
import itertools
import re
import struct
import zlib
from collections.abc import Iterator

import can
from can.io.blf import BLFParseError

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.frame import Frame
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.python_can import frame_of, vector_channel
from mixid_drivers.logs.source import Source

_FRAMES_PER_BATCH = 20_000
_PARSE_ERRORS = (BLFParseError, struct.error, zlib.error, ValueError, MemoryError)
# The header of an object CAN_ERROR or CAN_FD_ERROR_64. python-can reads only CAN_ERROR_EXT.
_OTHER_ERROR_FRAME = re.compile(rb"LOBJ[\x20\x28]\0.{6}[\x02\x68]\0\0\0", re.DOTALL)
_OBJECT_HEADER = struct.Struct("<4xH10xL4xQ")  # its size, the unit of time, the time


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
        with contextlib.suppress(struct.error):  # the object goes on in the next container
            yield from super()._parse_data(data)
        for found in _OTHER_ERROR_FRAME.finditer(data, 0, self._position):
            size, unit, ticks = _OBJECT_HEADER.unpack_from(data, found.start())
            channel = int.from_bytes(data[(body := found.start() + size) : body + 1]) - 1
            time_s = ticks * (1e-5 if unit == 1 else 1e-9)
            yield can.Message(time_s, is_error_frame=True, channel=channel)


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
