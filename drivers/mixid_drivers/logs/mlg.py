"""Reads MLG, the binary log of TunerStudio and of rusEFI's SD card, in versions 1 and 2.

After a header with the fields come blocks: a type, a counter and a stamp of 16 bits, then either a
record with the sum of its bytes, or a marker's text. All numbers are big-endian.
"""

import contextlib
import functools
import struct
from collections.abc import Iterator, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.columns import Column
from mixid_drivers.logs.source import Source
from mixid_drivers.rows import Rows, Slot
from mixid_drivers.text import decode_text

DAMAGED = "damaged stretches skipped"

_HEADERS = {1: struct.Struct(">14xIHH"), 2: struct.Struct(">16xIHH")}
"""By version: where the blocks begin, a record's length, and the number of fields."""
_FIELDS = {1: struct.Struct(">B34s10sx9s"), 2: struct.Struct(">B34s10sx9s34x")}
"""A type, a name, a unit, and a scale or the place of its bits' names."""
_NUMBERS = dict(enumerate((">u1", ">i1", ">u2", ">i2", ">u4", ">i4", ">i8", ">f4")))
_BIT_FIELDS = {10: ">u1", 11: ">u2", 12: ">u4"}
_UNUSED_BIT, _MOST_NAME_BYTES, _MOST_COLUMNS = b"INVALID", 128, 100_000
_RECORD, _MARKER = 0, 1
_BLOCK_HEAD_BYTES, _MARKER_BYTES = 4, 54
_STAMP_US, _WRAP_US = 10, 10 << 16
_SAME_CLOCK_US = 2000
"""A field's time has steps of a millisecond. Stamps within this of it only make it finer."""
_MAX_TIME_US = 1e17
_WINDOW_BYTES = 1 << 22

Bytes = NDArray[np.uint8]


class _Field(NamedTuple):
    start: int
    """Within its block."""
    dtype: np.dtype[np.generic]
    scale: float = 1.0
    shift: float = 0.0
    bit: int | None = None

    def values(self, blocks: Bytes) -> NDArray[np.float64]:
        raw = blocks[:, self.start : self.start + self.dtype.itemsize].copy().view(self.dtype)[:, 0]
        if self.bit is not None:
            return (raw.astype(np.int64) >> self.bit & 1).astype(np.float64)
        with np.errstate(all="ignore"):
            values = (raw.astype(np.float64) + self.shift) * self.scale
        return np.where(np.isfinite(values), values, np.nan)


_STAMP = _Field(2, np.dtype(">u2"), _STAMP_US)


class Mlg:
    """Each named bit of a bit field is a column too. Any `use_time` comes before `rows`."""

    def __init__(
        self, source: Source, file: BinaryIO, damage: Damage, code_page: str | None
    ) -> None:
        """Reads the header. Raises InputError."""
        self._source, self._file, self._damage = source, file, damage
        self._size = file.seek(0, 2)
        self._time: tuple[_Field, float] | None = None
        self._fields: list[_Field] = []
        version = int.from_bytes(self._header(6, 2))
        if version not in _HEADERS:
            raise self._error(f"has version {version} of MLG, and 1 and 2 are read")
        header, entry = _HEADERS[version], _FIELDS[version]
        self._begin, length, count = header.unpack(self._header(0, header.size))
        texts, start = list[bytes](), _BLOCK_HEAD_BYTES
        entries = self._header(header.size, count * entry.size)
        for kind, name, unit, rest in entry.iter_unpack(entries):
            if kind not in _NUMBERS | _BIT_FIELDS:
                raise self._error(f"has a field of the unknown type {kind}")
            field = _Field(start, np.dtype((_NUMBERS | _BIT_FIELDS)[kind]))
            start += field.dtype.itemsize
            if kind in _NUMBERS:
                # As they were typed: 0.001 as a float of 32 bits would stretch the time.
                scale, shift = (float(str(it)) for it in np.frombuffer(rest, ">f4", 2))
                field = field._replace(scale=scale, shift=shift)
            self._fields.append(field)
            texts += [name, unit]
            for bit, bit_name in self._bits(field, rest) if kind in _BIT_FIELDS else ():
                self._fields.append(field._replace(bit=bit))
                texts += [bit_name, b""]
            if len(self._fields) > _MOST_COLUMNS:
                raise self._error(f"has more than {_MOST_COLUMNS} fields and bits")
        is_whole = count and start == _BLOCK_HEAD_BYTES + length
        if not is_whole or self._begin < header.size + len(entries):
            raise self._error("has a damaged header, whose sizes do not suit its fields")
        self._block_bytes = start + 1
        lines = (text.partition(b"\0")[0].replace(b"\n", b" ") + b"\n" for text in texts)
        words = [word.strip() for word in decode_text(b"".join(lines), code_page).split("\n")]
        if len(words) <= len(texts):
            raise self._error("has a damaged header, whose names are no text")
        self.columns = list(map(Column, words[: len(texts) : 2], words[1::2]))
        damage.position_unit = "record"

    def use_time(self, column: int, us_per_unit: float) -> None:
        """With no such column the stamps give the time, and they wrap every 0.66 s."""
        self._time = self._fields[column], us_per_unit

    def first_values(self, column: int) -> NDArray[np.float64]:
        return self._fields[column].values(self._first_blocks)

    def slots(self, chosen: Sequence[int]) -> list[Slot]:
        """Where `rows` puts each of the chosen columns."""
        return [Slot(0, index) for index in range(len(chosen))]

    def rows(self, chosen: Sequence[int]) -> Iterator[Rows]:
        """The readings of the chosen columns. Raises InputError if no record is intact."""
        if not len(self._first_blocks):
            raise self._error("has no intact record")
        if not self._time:
            self._damage.remark(
                "the log has no field Time, so a pause of more than 0.65 s would go unnoticed"
            )
        count, last_us = 0, 0.0
        for blocks in self._blocks(self._damage):
            if self._time:
                time_us, skew_us = self._times_us(blocks)
                if self._are_stamps_finer:
                    time_us += np.where(abs(skew_us) <= _SAME_CLOCK_US, skew_us, 0.0)
            else:
                steps_us = np.diff(_STAMP.values(blocks), prepend=last_us) % _WRAP_US
                time_us = last_us + np.cumsum(steps_us)
                last_us = time_us[-1]
            numbers = count + 1 + np.arange(len(blocks))
            count += len(blocks)
            if not (has_time := abs(time_us) <= _MAX_TIME_US).all():
                untimed = numbers[~has_time]
                self._damage.count("records with no time skipped", untimed[0], len(untimed))
            values = np.column_stack([self._fields[column].values(blocks) for column in chosen])
            kept_us = np.rint(time_us[has_time]).astype(np.int64)
            yield Rows(kept_us, np.zeros_like(kept_us), numbers[has_time], values[has_time])

    @functools.cached_property
    def _first_blocks(self) -> Bytes:
        return next(self._blocks(Damage()), np.empty((0, self._block_bytes), np.uint8))

    @functools.cached_property
    def _are_stamps_finer(self) -> bool:
        """Whether they are of the clock that the time's field has."""
        return bool(np.mean(abs(self._times_us(self._first_blocks)[1]) <= _SAME_CLOCK_US) > 0.9)

    def _times_us(self, blocks: Bytes) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """By the field, and how much later the nearest time with each block's stamp is."""
        assert self._time
        field, us_per_unit = self._time
        time_us = field.values(blocks) * us_per_unit
        return time_us, (_STAMP.values(blocks) - time_us + _WRAP_US / 2) % _WRAP_US - _WRAP_US / 2

    def _blocks(self, damage: Damage) -> Iterator[Bytes]:
        """The intact records, a row for each. After damage, two in a row show where they resume."""
        size, first, count = self._block_bytes, self._begin, 0
        is_lost = is_counted = False
        while first < self._size:
            raw = self._read(first, _WINDOW_BYTES + 2 * size)
            data, end = np.frombuffer(raw, np.uint8), min(len(raw), _WINDOW_BYTES)
            if not end:  # the file has shrunk
                return
            is_record = _record_starts(data, size)
            resumptions, starts, at = None, list[int](), 0
            while at < end:
                if is_lost:
                    if resumptions is None:
                        resumptions = np.append(_pair_starts(data, is_record, size), len(raw))
                    found = int(resumptions[np.searchsorted(resumptions, at)])
                    # An SD card's file is made ahead, and may end in zeros where nothing is lost.
                    if not is_counted and (found < end or raw[at:end].strip(b"\0")):
                        damage.count(DAMAGED, count + len(starts) + 1)
                        is_counted = True
                    at, is_lost = min(found, end), found >= end
                elif is_record[at]:
                    starts.append(at)
                    at += size
                elif raw[at] == _MARKER:
                    at += _MARKER_BYTES
                else:
                    is_lost, is_counted = True, False
            first, count = first + at, count + len(starts)
            self._source.set_fraction_read(min(first / self._size, 1.0))
            if starts:
                yield np.lib.stride_tricks.sliding_window_view(data, size)[starts]

    def _bits(self, field: _Field, rest: bytes) -> Iterator[tuple[int, bytes]]:
        """From the lowest, each that has a name."""
        place, count = struct.unpack_from(">xIB", rest)
        count = min(count, 8 * field.dtype.itemsize) if 0 < place < self._begin else 0
        names = self._read(place, min(count * _MOST_NAME_BYTES, max(self._begin - place, 0)))
        for bit, name in enumerate(names.split(b"\0")[:count]):
            if name and name != _UNUSED_BIT:
                yield bit, name

    def _header(self, start: int, count: int) -> bytes:
        if len(raw := self._read(start, count)) < count:
            raise self._error("is cut off within its header")
        return raw

    def _read(self, start: int, count: int) -> bytes:
        try:
            self._file.seek(start)
            return self._file.read(count)
        except OSError as error:
            raise InputError(f"{self._source.name}: cannot read it: {error.strerror}") from None

    def _error(self, cause: str) -> InputError:
        return InputError(
            f"{self._source.name}: this MLG log {cause}; if MegaLogViewer opens it, save it from"
            " there as MSL or CSV"
        )


@contextlib.contextmanager
def open_mlg(source: Source, damage: Damage, code_page: str | None = None) -> Iterator[Mlg]:
    """Raises InputError."""
    with source.as_file() as path, path.open("rb") as file:
        yield Mlg(source, file, damage, code_page)


def _record_starts(data: Bytes, size: int) -> NDArray[np.bool_]:
    """At which bytes a record could begin. Zeros have the right sum, but are none."""
    found, count = np.zeros(len(data), bool), max(len(data) - size + 1, 0)

    def at(offset: int, values: Bytes = data) -> Bytes:
        return values[offset : offset + count]

    sums, stated = np.cumsum(data, dtype=np.uint8), at(size - 1)
    is_summed = at(size - 2, sums) - at(_BLOCK_HEAD_BYTES - 1, sums) == stated
    found[:count] = (at(0) == _RECORD) & is_summed & (at(1) | at(2) | at(3) | stated != 0)
    return found


def _pair_starts(data: Bytes, is_record: NDArray[np.bool_], size: int) -> NDArray[np.intp]:
    """Where a record is followed by the one with the next count."""
    starts = np.flatnonzero(is_record[:-size] & is_record[size:])
    return np.extract(data[starts + size + 1] - data[starts + 1] == 1, starts)
