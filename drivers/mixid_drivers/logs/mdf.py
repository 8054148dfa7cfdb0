"""MDF files through asammdf: logged CAN frames, or decoded signals."""

import contextlib
import gc
import heapq
import io
import itertools
import logging
import math
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.frame import ID_MASK, MAX_STANDARD_ID, US_PER_S, Frame, error_frame
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.columns import Column
from mixid_drivers.logs.mdf_unfinalised import is_unfinalised, waive_unsafe_repairs
from mixid_drivers.logs.source import Source
from mixid_drivers.rows import Rows, Slot

_RECORDS_PER_READ = 20_000
_FRAMES, _ERROR_FRAMES = "CAN_DataFrame", "CAN_ErrorFrame"
_BUS_RECORD = re.compile(
    r"(CAN_(Data|Remote|Error|Overload)Frame|CAN_(Single_|Chip|Bus)?(State|Status|Statistics?)\..*"
    r"|LIN_(Frame|WakeUp|ChecksumError|TransmissionError|SyncError|ReceiveError|Spike|LongDom)"
    r"|FLX_(Frame|Pdu|FrameHeader|NullFrame|ErrorFrame|Symbol)|ETH_(Frame|ChecksumError))(\..*)?"
)
"""The channels of logged frames. Any other is a signal, even if its name starts with CAN_."""
_MAX_TIME_S = 1e11
_MAX_NAME_LENGTH = 60

Floats = NDArray[np.float64]

Timed = TypeVar("Timed", bound=tuple[Any, ...])


class Raster(NamedTuple):
    """A group of channels that share their timestamps."""

    number: int
    """Counted from 1."""
    name: str
    period_s: float
    """The usual one; infinite if it has no two records."""


@contextlib.contextmanager
def open_mdf(source: Source, damage: Damage) -> Iterator["Mdf"]:
    """Open an MDF file. Raises InputError if it is damaged or the extra is not installed."""
    try:
        import asammdf
    except ImportError:
        raise InputError(
            f"{source.name}: reading MDF needs the extra mdf; run `pip install asammdf`"
        ) from None
    logging.getLogger("asammdf").setLevel(logging.CRITICAL + 1)
    unfinalised = is_unfinalised(source.head)  # asammdf mends such a file in place
    with (
        source.as_file(private=unfinalised) as path,
        path.open("r+b" if unfinalised else "rb") as file,
    ):
        with _as_input_error(source):
            if unfinalised and waive_unsafe_repairs(file):
                damage.remark("the MDF file was not finalised, and its last records may be missing")
        with _load(lambda: asammdf.MDF(file, process_bus_logging=False), source) as mdf:
            with _as_input_error(source):
                opened = Mdf(mdf, source, damage)
            yield opened


def _load(construct: Callable[[], Any], source: Source) -> Any:
    """The file as asammdf opens it. Raises InputError.

    After a failure asammdf leaves a half-built object, whose finaliser prints a traceback. So that
    object is freed here, while such tracebacks are silenced.
    """
    with _asammdf_finalisers_silenced(), _not_printing():
        try:
            return construct()
        except Exception as error:  # asammdf lets errors of any type through
            failure = _damaged(source, error)
        gc.collect()  # after the `except` block, whose traceback keeps the object alive
    raise failure


@contextlib.contextmanager
def _asammdf_finalisers_silenced() -> Iterator[None]:
    previous = sys.unraisablehook

    def hook(unraisable: "sys.UnraisableHookArgs") -> None:
        origin = unraisable.exc_traceback
        module = origin.tb_frame.f_globals.get("__name__", "") if origin else ""
        if module.partition(".")[0] != "asammdf":
            previous(unraisable)

    sys.unraisablehook = hook
    try:
        # The collector may reach the object's temporary file first, and warn as it closes it.
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):
            yield
    finally:
        sys.unraisablehook = previous


def _not_printing() -> contextlib.AbstractContextManager[object]:
    """asammdf prints the errors that it recovers from to standard output, where results go."""
    return contextlib.redirect_stdout(io.StringIO())


@contextlib.contextmanager
def _as_input_error(source: Source) -> Iterator[None]:
    try:
        with _not_printing():
            yield
    except Exception as error:
        raise _damaged(source, error) from None


def _damaged(source: Source, error: Exception) -> InputError:
    cause = " ".join(str(error).split())[:200] or type(error).__name__
    return InputError(f"{source.name}: the MDF file is cut or damaged ({cause}); export it again")


class Mdf:
    """An open MDF file. Unlike in a text table, each signal has its own timestamps."""

    def __init__(self, mdf: Any, source: Source, damage: Damage) -> None:
        self._mdf = mdf
        self._source = source
        self._damage = damage
        self._frame_groups = [group for group, _ in mdf.channels_db.get(_FRAMES, ())]
        self.has_frames = bool(self._frame_groups)
        self.columns: list[Column] = []
        self._addresses: list[tuple[int, int]] = []
        self._middles: dict[int, tuple[Floats, Floats]] = {}
        for number, group in enumerate(mdf.groups):
            for index, channel in enumerate(group.channels):
                if index != mdf.masters_db.get(number) and not _BUS_RECORD.fullmatch(channel.name):
                    name = channel.name.partition("\\")[0]  # INCA appends the device
                    unit = mdf.get_channel_unit(group=number, index=index)
                    self.columns.append(Column(name, unit, (channel.name,)))
                    self._addresses.append((number, index))

    def raster(self, column: int) -> Raster:
        """The group that holds a column."""
        group = self._addresses[column][0]
        block = self._mdf.groups[group].channel_group
        # MDF 3 has only a comment for the name, and MDF 4 wraps its comment in XML.
        name = getattr(block, "acq_name", "") or re.sub(r"<[^>]*>", " ", block.comment or "")
        steps_s = np.diff(self.middle(column)[0])
        period_s = float(np.median(steps_s)) if len(steps_s) else math.inf
        return Raster(group + 1, " ".join(name.split())[:_MAX_NAME_LENGTH], period_s)

    def middle(self, column: int) -> tuple[Floats, Floats]:
        """The times and values of some records from the middle of a column."""
        if column not in self._middles:
            group, index = self._addresses[column]
            offset = max(self._count(group) - _RECORDS_PER_READ, 0) // 2
            with _as_input_error(self._source):
                piece = self._piece(group, offset, index=index, raw=True)
                time_s, values = piece.timestamps.astype(float), _numbers(piece)
            timed = abs(time_s) < _MAX_TIME_S
            self._middles[column] = time_s[timed], values[timed]
        return self._middles[column]

    def frame_ids(self) -> set[int]:
        """The identifiers among the first of the logged frames."""
        with _as_input_error(self._source):
            return {
                frame.can_id
                for group in self._frame_groups
                for frame in itertools.islice(self._frames_of(group), _RECORDS_PER_READ)
            }

    def frames(self) -> Iterator[FrameBatch]:
        """The logged data frames and error frames."""
        self._damage.position_unit = "frame"
        error_groups = [group for group, _ in self._mdf.channels_db.get(_ERROR_FRAMES, ())]
        streams = [*map(self._frames_of, self._frame_groups), *map(self._errors_of, error_groups)]
        for positions, frames in self._merged(streams, self._frame_groups + error_groups):
            yield FrameBatch.of(frames, positions)

    def slots(self, chosen: Sequence[int]) -> list[Slot]:
        """Where `rows` puts each of the chosen columns."""
        return [Slot(stream, 0) for stream in range(len(chosen))]

    def rows(self, chosen: Sequence[int]) -> Iterator[Rows]:
        """The readings of the chosen columns. At equal times, they come in the order chosen."""
        self._damage.position_unit = "sample"
        streams = [self._samples_of(column, stream) for stream, column in enumerate(chosen)]
        groups = [self._addresses[column][0] for column in chosen]
        for positions, samples in self._merged(streams, groups):
            time_s, stream, value = np.array(samples).T
            time_us = np.rint(time_s * US_PER_S).astype(np.int64)
            yield Rows(time_us, stream.astype(np.int64), np.array(positions), value[:, None])

    def _merged(
        self, streams: list[Iterator[Timed]], groups: list[int]
    ) -> Iterator[tuple[range, list[Timed]]]:
        """The streams merged in order of time, in batches, each with its items' positions."""
        total = sum(map(self._count, groups))
        merged = heapq.merge(*streams, key=itemgetter(0))
        done = 0
        while True:
            with _as_input_error(self._source):
                batch = list(itertools.islice(merged, _RECORDS_PER_READ))
            if not batch:
                return
            self._source.set_fraction_read((done + len(batch)) / total)
            yield range(done + 1, done + 1 + len(batch)), batch
            done += len(batch)

    def _count(self, group: int) -> int:
        return int(self._mdf.groups[group].channel_group.cycles_nr)

    def _piece(self, group: int, offset: int, **channel: object) -> Any:
        return self._mdf.get(
            group=group,
            record_offset=offset,
            record_count=_RECORDS_PER_READ,
            ignore_invalidation_bits=True,
            **channel,
        )

    def _pieces(self, group: int, **channel: object) -> Iterator[Any]:
        for offset in range(0, self._count(group), _RECORDS_PER_READ):
            piece = self._piece(group, offset, **channel)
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
            yield from zip(piece.timestamps.tolist(), itertools.repeat(stream), values.tolist())

    def _frames_of(self, group: int) -> Iterator[Frame]:
        for piece in self._pieces(group, name=_FRAMES):
            records = piece.samples
            parts = {name.rpartition(".")[2]: records[name] for name in records.dtype.names}
            # A part with a conversion comes as floats, as in the files of a newer CANedge.
            can_id = parts["ID"].astype(np.int64)
            extended = can_id > MAX_STANDARD_ID  # some loggers set the top bit, and have no IDE
            columns = (
                piece.timestamps,
                can_id & ID_MASK,
                parts["DataLength"].astype(np.int64),
                extended | (parts.get("IDE", 0) != 0),
                np.broadcast_to(parts.get("BusChannel", 1), len(records)).astype(np.int64),
            )
            rows = zip(*(column.tolist() for column in columns), parts["DataBytes"], strict=True)
            for time_s, number, length, is_extended, channel, data in rows:
                payload = data.tobytes()[:length]
                yield Frame(time_s, number, payload, is_extended, length > 8, channel=str(channel))

    def _errors_of(self, group: int) -> Iterator[Frame]:
        for piece in self._pieces(group, name=_ERROR_FRAMES):
            records = piece.samples
            names = [name for name in records.dtype.names or () if name.endswith("BusChannel")]
            channels = records[names[0]].astype(int) if names else np.ones(len(records), int)
            yield from map(error_frame, piece.timestamps.tolist(), map(str, channels.tolist()))


def _numbers(piece: Any) -> Any:
    """Physical values. A flag with named values keeps its numbers; other text is a gap."""
    values = piece.samples if piece.conversion is None else piece.conversion.convert(piece.samples)
    if values.dtype.kind in "SUO":
        named = [isinstance(value, str | bytes) for value in values.tolist()]
        is_flag = all(named) and np.isin(piece.samples, (0, 1)).all()
        values = piece.samples if is_flag else np.where(named, np.nan, values.astype(object))
    values = values.astype(np.float64).reshape(len(piece))
    if piece.invalidation_bits is not None:
        values[np.asarray(piece.invalidation_bits, bool)] = np.nan
    return np.where(np.isinf(values), np.nan, values)
