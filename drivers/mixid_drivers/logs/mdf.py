"""MDF files through asammdf: logged CAN frames, or decoded signals."""

import contextlib
import heapq
import itertools
import logging
import traceback
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any, TypeVar

import numpy as np

from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.frame import Frame
from mixid_drivers.frame_batch import ID_MASK, MAX_STANDARD_ID, US_PER_S, FrameBatch
from mixid_drivers.logs.columns import Column
from mixid_drivers.logs.source import Source
from mixid_drivers.rows import Cell, Rows

_RECORDS_PER_READ = 20_000
_FRAMES = "CAN_DataFrame"
_MAX_TIME_S = 1e11

Timed = TypeVar("Timed", bound=tuple[Any, ...])


@contextlib.contextmanager
def open_mdf(source: Source, damage: Damage) -> Iterator["Mdf"]:
    """Raises InputError if the file is damaged or the extra is not installed."""
    try:
        import asammdf
    except ImportError:
        raise InputError(
            f"{source.name}: reading MDF needs the extra mdf; run `pip install asammdf`"
        ) from None
    logging.getLogger("asammdf").setLevel(logging.CRITICAL + 1)
    with source.as_file() as path, path.open("rb") as file:
        with _worded(source), _quietly_discarded():
            mdf = asammdf.MDF(file, process_bus_logging=False)
        with mdf:
            with _worded(source):
                opened = Mdf(mdf, source, damage)
            yield opened


@contextlib.contextmanager
def _worded(source: Source) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # asammdf lets errors of any type through
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"{source.name}: the MDF file is cut or damaged ({cause}); export it again"
        ) from None


@contextlib.contextmanager
def _quietly_discarded() -> Iterator[None]:
    """What asammdf leaves of a file that it fails to open prints a traceback when it is freed."""
    try:
        yield
    except Exception as error:
        for frame, _ in traceback.walk_tb(error.__traceback__):
            remains = frame.f_locals.get("self")
            if type(remains).__module__.startswith("asammdf.blocks.mdf_"):
                with contextlib.suppress(Exception):
                    remains.close()  # type: ignore[union-attr]
                vars(remains)["close"] = lambda: None
        raise


class Mdf:
    """An open file. Each signal has its own times."""

    def __init__(self, mdf: Any, source: Source, damage: Damage) -> None:
        self._mdf = mdf
        self._source = source
        self._damage = damage
        self._frame_groups = [group for group, _ in mdf.channels_db.get(_FRAMES, ())]
        self.has_frames = bool(self._frame_groups)
        self.columns: list[Column] = []
        self._addresses: list[tuple[int, int]] = []
        for number, group in enumerate(mdf.groups):
            for index, channel in enumerate(group.channels):
                if index != mdf.masters_db.get(number) and not channel.name.startswith("CAN_"):
                    name = channel.name.partition("\\")[0]  # INCA appends the device
                    unit = mdf.get_channel_unit(group=number, index=index)
                    self.columns.append(Column(name, unit, (channel.name,)))
                    self._addresses.append((number, index))

    def frames(self) -> Iterator[FrameBatch]:
        """The logged data frames."""
        self._damage.place = "frame"
        groups = self._frame_groups
        for places, frames in self._merged([self._frames_of(group) for group in groups], groups):
            yield FrameBatch.of(frames, places)

    def cells(self, chosen: Sequence[int]) -> list[Cell]:
        """Where `rows` puts each of some columns."""
        return [Cell(stream, 0) for stream in range(len(chosen))]

    def rows(self, chosen: Sequence[int]) -> Iterator[Rows]:
        """The readings of some columns. At equal times, they come in the order chosen."""
        self._damage.place = "sample"
        streams = [self._samples_of(column, stream) for stream, column in enumerate(chosen)]
        groups = [self._addresses[column][0] for column in chosen]
        for places, samples in self._merged(streams, groups):
            time_s, stream, value = np.array(samples).T
            time_us = np.rint(time_s * US_PER_S).astype(np.int64)
            yield Rows(time_us, stream.astype(np.int64), np.array(places), value[:, None])

    def _merged(
        self, streams: list[Iterator[Timed]], groups: list[int]
    ) -> Iterator[tuple[range, list[Timed]]]:
        """Batches in order of time, each with the numbers of its items."""
        total = sum(map(self._count, groups))
        merged = heapq.merge(*streams, key=itemgetter(0))
        done = 0
        while True:
            with _worded(self._source):
                batch = list(itertools.islice(merged, _RECORDS_PER_READ))
            if not batch:
                return
            self._source.set_fraction_read((done + len(batch)) / total)
            yield range(done + 1, done + 1 + len(batch)), batch
            done += len(batch)

    def _count(self, group: int) -> int:
        return int(self._mdf.groups[group].channel_group.cycles_nr)

    def _pieces(self, group: int, **channel: object) -> Iterator[Any]:
        for offset in range(0, self._count(group), _RECORDS_PER_READ):
            piece = self._mdf.get(
                group=group,
                record_offset=offset,
                record_count=_RECORDS_PER_READ,
                ignore_invalidation_bits=True,
                **channel,
            )
            if len(piece) < min(_RECORDS_PER_READ, self._count(group) - offset):
                self._damage.remark("the MDF file has fewer records than it announces")
            timed = abs(piece.timestamps) < _MAX_TIME_S
            if not timed.all():
                position = offset + int(timed.argmin()) + 1
                self._damage.count("records with no time skipped", position, int((~timed).sum()))
                piece = piece[timed]
            yield piece

    def _samples_of(self, column: int, stream: int) -> Iterator[tuple[float, int, float]]:
        group, index = self._addresses[column]
        for piece in self._pieces(group, index=index, raw=True):
            values = _numbers(piece)
            if piece.invalidation_bits is not None:
                values[np.asarray(piece.invalidation_bits, bool)] = np.nan
            values[np.isinf(values)] = np.nan
            yield from zip(piece.timestamps.tolist(), itertools.repeat(stream), values.tolist())

    def _frames_of(self, group: int) -> Iterator[Frame]:
        for piece in self._pieces(group, name=_FRAMES):
            records = piece.samples
            parts = {name.rpartition(".")[2]: records[name] for name in records.dtype.names}
            can_id = parts["ID"].astype(np.int64)
            extended = can_id > MAX_STANDARD_ID  # some loggers set the top bit, and have no IDE
            columns = (
                piece.timestamps,
                can_id & ID_MASK,
                parts["DataLength"],
                extended | (parts.get("IDE", 0) != 0),
                np.broadcast_to(parts.get("BusChannel", 1), len(records)),
            )
            rows = zip(*(column.tolist() for column in columns), parts["DataBytes"], strict=True)
            for time_s, number, length, is_extended, channel, data in rows:
                payload = data.tobytes()[:length]
                yield Frame(time_s, number, payload, is_extended, length > 8, channel=str(channel))


def _numbers(piece: Any) -> Any:
    """Physical values. A flag with named values keeps its numbers; other text is a gap."""
    values = piece.samples if piece.conversion is None else piece.conversion.convert(piece.samples)
    if values.dtype.kind in "SUO":
        named = [isinstance(value, str | bytes) for value in values.tolist()]
        is_flag = all(named) and np.isin(piece.samples, (0, 1)).all()
        values = piece.samples if is_flag else np.where(named, np.nan, values.astype(object))
    return values.astype(np.float64).reshape(len(piece))
