"""Decodes chosen signals from batches of frames. The values equal those of cantools."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mixid_drivers.can.batch import (
    CHANNEL,
    KEY,
    LENGTH,
    POSITION,
    START,
    TIME_US,
    Bytes,
    FrameBatch,
    Ints,
)
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.can.message import Field, Message, Selector
from mixid_drivers.damage import Damage
from mixid_drivers.jit import kernel, subkernel
from mixid_drivers.rows import ABSENT, Rows, Slot

# Two buses may use one identifier for different things, so their frames are never mixed:
# a message stays with its channel until that has been silent for this long.
_CHANNEL_KEPT_US = US_PER_S

_EXCLUDED, _ALLOWED, _PREFERRED = range(3)
_USABLE, _SHORT, _SECOND_CHANNEL, _COPY = range(4)
_COPY_WITHIN_US, _COPY_WITHIN_FRAMES = 10_000, 200
_UNSIGNED, _SIGNED, _FLOATING = range(3)
_NO_CHANNEL = -1


class Decoder:
    """Turns frames into rows of values, with one stream per wanted message.

    It keeps state between batches, so the rows do not depend on where a batch ends.
    """

    def __init__(
        self, wanted: Sequence[tuple[Selector, Field]], damage: Damage, home_channel: str = ""
    ) -> None:
        """`home_channel` is preferred if a message with no channel set arrives on several."""
        by_selector: dict[Selector, list[Field]] = defaultdict(list)
        self.slots: list[Slot] = []
        """Where each wanted signal stands in the rows."""
        for selector, field in wanted:
            by_selector[selector].append(field)
            stream = list(by_selector).index(selector)
            self.slots.append(Slot(stream, len(by_selector[selector]) - 1))
        self.selectors = list(by_selector)
        """The selector of each stream."""
        self._tables = _tables(by_selector)
        self._width = max(map(len, by_selector.values()), default=1)
        # Per stream: the channel, the time and the length of its last frame.
        self._state = np.full((len(by_selector), 3), _NO_CHANNEL, np.int64)
        self._damage = damage
        self._home_channel = home_channel
        self._ranked: tuple[str, ...] | None = None
        self._ranks = np.zeros((0, 0), np.int64)

    def decode(self, batch: FrameBatch) -> Rows:
        """A row for each frame that carries a wanted message."""
        streams, fields, scales, pages, page_values = self._tables
        frame, stream, status = _select(batch.headers, streams, self._rank(batch), self._state)
        if status.any():
            _mark_copies(batch.headers, batch.payload, frame, stream, status)
            self._count(batch, frame, stream, status)
            frame, stream = frame[status == _USABLE], stream[status == _USABLE]
        headers = batch.headers.take(frame, axis=0)
        values = np.full((len(frame), self._width), ABSENT)
        status = _extract(
            headers, batch.payload, stream, streams, fields, scales, pages, page_values, values
        )
        if status.any():
            self._count(batch, frame, stream, status)
        return Rows(headers[:, TIME_US].copy(), stream, headers[:, POSITION], values)

    def _rank(self, batch: FrameBatch) -> Ints:
        """A row per channel: its rank for each stream, then a hash of its name."""
        if batch.channels != self._ranked:
            rows = [
                [*(self._rank_of(selector, name) for selector in self.selectors), abs(hash(name))]
                for name in batch.channels
            ]
            self._ranks = np.array(rows, np.int64).reshape(-1, len(self.selectors) + 1)
            self._ranked = batch.channels
        return self._ranks

    def _rank_of(self, selector: Selector, channel: str) -> int:
        if selector.channels and channel not in selector.channels:
            return _EXCLUDED
        return _PREFERRED if channel == self._home_channel else _ALLOWED

    def _count(self, batch: FrameBatch, frame: Ints, stream: Ints, status: Ints) -> None:
        skipped = np.flatnonzero(status)
        kinds = 4 * stream[skipped] + status[skipped]
        _, firsts, counts = np.unique(kinds, return_index=True, return_counts=True)
        for first, count in zip(skipped[firsts], counts.tolist(), strict=True):
            what = (short_frames, second_channel_frames, copied_frames)[status[first] - _SHORT]
            position = int(batch.headers[frame[first], POSITION])
            self._damage.count(what(self.selectors[stream[first]]), position, count)


def short_frames(selector: Selector) -> str:
    """The name under which a message's short frames are counted."""
    return f"frames of {selector.message} skipped as shorter than {selector.message.length} bytes"


def second_channel_frames(selector: Selector) -> str:
    """The name under which a message's frames on a second channel are counted."""
    return f"frames of {selector.message} skipped as they came on a second channel"


def copied_frames(selector: Selector) -> str:
    """The same for those that the first channel has too, as with two interfaces on one bus."""
    return f"frames of {selector.message} logged twice, on two channels, and counted once"


def _whole_length(message: Message) -> int:
    """The length from which a frame counts as whole. Multiplexed pages may differ in length."""
    selectors = [page.bits.bytes_needed for field in message.fields for page in field.pages]
    return min(selectors, default=message.length)


def _tables(by_selector: dict[Selector, list[Field]]) -> tuple[NDArray[Any], ...]:
    """The signal definitions as arrays for the kernels: streams, fields, scales, pages, values.

    A row of streams ends with its range in fields, one of fields with its range in pages, and one
    of pages with its range in the multiplexer values.
    """
    streams: list[tuple[int, ...]] = []
    fields: list[tuple[int, ...]] = []
    scales: list[tuple[float, float]] = []
    pages: list[tuple[int, ...]] = []
    page_values: list[int] = []
    for selector, own in by_selector.items():
        match = (selector.key, selector.key_mask, _whole_length(selector.message))
        streams.append((*match, len(fields), len(fields) + len(own)))
        for field in own:
            kind = _FLOATING if field.floating else _SIGNED if field.signed else _UNSIGNED
            form = (*field.bits, kind, field.bytes_needed)
            fields.append((*form, len(pages), len(pages) + len(field.pages)))
            scales.append((field.scale, field.offset))
            for page in field.pages:
                span = (len(page_values), len(page_values) + len(page.values))
                pages.append((*page.bits, page.bits.bytes_needed, *span))
                page_values += page.values
    return (
        np.array(streams, np.int64).reshape(-1, 5),
        np.array(fields, np.int64).reshape(-1, 7),
        np.array(scales, np.float64).reshape(-1, 2),
        np.array(pages, np.int64).reshape(-1, 6),
        np.array(page_values, np.int64),
    )


@kernel("UniTuple(i8[::1], 3)(i8[:, ::1], i8[:, ::1], i8[:, ::1], i8[:, ::1])")
def _select(headers: Ints, streams: Ints, ranks: Ints, state: Ints) -> tuple[Ints, Ints, Ints]:
    """Match frames to streams. Returns the frame, the stream and the status of each match."""
    matches = 0
    for i in range(len(headers)):
        for s in range(len(streams)):
            matches += headers[i, KEY] & streams[s, 1] == streams[s, 0]
    frame = np.empty(matches, np.int64)
    stream = np.empty(matches, np.int64)
    status = np.empty(matches, np.int64)
    n = 0
    for i in range(len(headers)):
        for s in range(len(streams)):
            if headers[i, KEY] & streams[s, 1] != streams[s, 0]:
                continue
            rank, channel = ranks[headers[i, CHANNEL], s], ranks[headers[i, CHANNEL], -1]
            if rank == _EXCLUDED:
                continue
            owner, heard_us, last_length = state[s, 0], state[s, 1], state[s, 2]
            time_us, length = headers[i, TIME_US], headers[i, LENGTH]
            taken = owner != _NO_CHANNEL and abs(time_us - heard_us) < _CHANNEL_KEPT_US
            if taken and channel != owner and rank != _PREFERRED:
                status[n] = _SECOND_CHANNEL
            else:
                # Some senders always send fewer bytes than their DBC says. So a short frame counts
                # as damaged only if the previous one had another length.
                whole = length >= streams[s, 2] or length == last_length
                status[n] = _USABLE if whole else _SHORT
                state[s, 0], state[s, 1], state[s, 2] = channel, time_us, length
            frame[n], stream[n] = i, s
            n += 1
    return frame[:n], stream[:n], status[:n]


@kernel("void(i8[:, ::1], u1[::1], i8[::1], i8[::1], i8[::1])")
def _mark_copies(headers: Ints, payload: Bytes, frame: Ints, stream: Ints, status: Ints) -> None:
    """Of the frames on a second channel, mark those whose bytes a usable one near them has."""
    for n in range(len(frame)):
        if status[n] != _SECOND_CHANNEL:
            continue
        own = headers[frame[n]]
        for m in range(max(n - _COPY_WITHIN_FRAMES, 0), min(n + _COPY_WITHIN_FRAMES, len(frame))):
            if stream[m] != stream[n] or status[m] != _USABLE:
                continue
            other = headers[frame[m]]
            same = abs(other[TIME_US] - own[TIME_US]) <= _COPY_WITHIN_US
            same &= other[LENGTH] == own[LENGTH]
            for at in range(own[LENGTH] * same):
                same &= payload[own[START] + at] == payload[other[START] + at]
            if same:
                status[n] = _COPY
                break


@subkernel
def _raw(payload: Bytes, at: int, start: int, length: int, big_endian: int) -> int:
    """A run of bits of the frame that begins at `payload[at]`."""
    at += start >> 3
    if big_endian:
        have = (start & 7) + 1
        value = np.int64(payload[at]) & ((1 << have) - 1)
        if have >= length:
            return int(value >> (have - length))
        while have < length:
            at += 1
            take = min(8, length - have)
            value = (value << take) | (np.int64(payload[at]) >> (8 - take))
            have += take
        return int(value)
    have = 8 - (start & 7)
    value = np.int64(payload[at]) >> (start & 7)
    while have < length:
        at += 1
        value |= np.int64(payload[at]) << have
        have += 8
    return int(value if length == 64 else value & ((1 << length) - 1))


@subkernel
def _number(raw: int, length: int, kind: int) -> float:
    if kind == _SIGNED:
        return float((raw << (64 - length)) >> (64 - length))
    if kind == _UNSIGNED:
        return float(np.uint64(raw))
    if length == 32:
        return float(np.int32(raw).view(np.float32))
    return float(np.int64(raw).view(np.float64))


@kernel(
    "i8[::1](i8[:, ::1], u1[::1], i8[::1], i8[:, ::1], i8[:, ::1], f8[:, ::1], i8[:, ::1],"
    " i8[::1], f8[:, ::1])"
)
def _extract(
    headers: Ints,
    payload: Bytes,
    stream: Ints,
    streams: Ints,
    fields: Ints,
    scales: NDArray[np.float64],
    pages: Ints,
    page_values: Ints,
    values: NDArray[np.float64],
) -> Ints:
    """Fill in `values`. Returns each frame's status: short if its page ends before any signal."""
    status = np.empty(len(headers), np.int64)
    for i in range(len(headers)):
        at, length, first_field = headers[i, START], headers[i, LENGTH], streams[stream[i], 3]
        any_read = any_cut = False
        for f in range(first_field, streams[stream[i], 4]):
            on_page = True
            for p in range(fields[f, 5], fields[f, 6]):
                on_page &= length >= pages[p, 3]
                if on_page:
                    page = _raw(payload, at, pages[p, 0], pages[p, 1], pages[p, 2])
                    on_page = False
                    for v in range(pages[p, 4], pages[p, 5]):
                        on_page |= page == page_values[v]
            if on_page and length < fields[f, 4]:
                any_cut |= fields[f, 6] > fields[f, 5]
            elif on_page:
                any_read = True
                raw = _raw(payload, at, fields[f, 0], fields[f, 1], fields[f, 2])
                value = _number(raw, fields[f, 1], fields[f, 3]) * scales[f, 0] + scales[f, 1]
                values[i, f - first_field] = value if np.isfinite(value) else np.nan
        status[i] = _SHORT if any_cut and not any_read else _USABLE
    return status
