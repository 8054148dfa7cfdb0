"""The decoder: lost and repeated packets, and the wrap of stamps."""

import math
import random

import pytest

from mixid_drivers.xcp import daq
from mixid_drivers.xcp.daq import DaqDecoder, Entry, RunningList, Timestamp
from mixid_drivers.xcp.daq_layout import Format, pack

MICROSECONDS = Timestamp(2, 1e-6)
STAMPS = [Timestamp(1, 1e-3), MICROSECONDS, Timestamp(4, 1e-9)]


def decoder_of(timestamp, words=1):
    form = Format(
        5 + (timestamp.size if timestamp else 0), timestamp=timestamp, overload_in_pid=True
    )
    layout = pack(tuple(Entry(4 * it, 0, 4) for it in range(words)), form)
    return DaqDecoder([RunningList(layout, it, it * words) for it in range(2)], form)


def packets(timestamp, time_s, value, words=1, list_index=0):
    stamp = b""
    if timestamp:
        ticks = round(time_s / timestamp.tick_s) % 256**timestamp.size
        stamp = ticks.to_bytes(timestamp.size, "little")
    data = value.to_bytes(4, "little")
    return [bytes([list_index * words + it]) + stamp * (it == 0) + data for it in range(words)]


def check_times(timestamp, events):
    """`events` are (list, time, arrival). All must come out, but for the last that may be held."""
    decoder = decoder_of(timestamp)
    for number, (index, time_s, arrived_s) in sorted(enumerate(events), key=lambda it: it[1][2]):
        decoder.feed(*packets(timestamp, time_s + 0.0312, number, 1, index), arrived_s + 500)
    samples = decoder.take()
    offsets_s = [it.time_s - events[int.from_bytes(it.data, "little")][1] for it in samples]
    assert max(offsets_s) - min(offsets_s) <= 1.01 * timestamp.tick_s
    assert len(samples) >= len(events) - 2 and decoder.lost == 0


def two_lists(period_s, arrival, until_s=6.0):
    times = [(0, it * period_s) for it in range(int(until_s / period_s))]
    times += [(1, it * 0.01 + 0.001) for it in range(int(until_s * 100))]
    return [(index, time_s, arrival(index, time_s)) for index, time_s in sorted(times, key=by_time)]


def by_time(event):
    return event[1]


ARRIVALS = {
    "prompt": lambda index, t: t,
    "out of order": lambda index, t: t + 0.012 * index,
    "batches": lambda index, t: (t // 0.05 + 1) * 0.05 + 0.019 * (t // 0.05 % 7 == 3),
    "batches by list": lambda index, t: (t // 0.05 + 1) * 0.05 + 1e-4 * index,
    "stall": lambda index, t: 2.4 if 2 < t < 2.4 else t,
    "stall at the start": lambda index, t: max(t, 0.4),
    "fast clock": lambda index, t: t * 0.99,
    "slow clock": lambda index, t: t * 1.01,
}


@pytest.mark.parametrize("timestamp", STAMPS, ids=str)
@pytest.mark.parametrize("period_s", [0.004, 0.04, 0.1])
@pytest.mark.parametrize("arrival", ARRIVALS)
def test_stamps_are_unwrapped(timestamp, period_s, arrival):
    check_times(timestamp, two_lists(period_s, ARRIVALS[arrival]))


@pytest.mark.parametrize("timestamp", STAMPS, ids=str)
@pytest.mark.parametrize("gap_s", [0.066, 0.3, 5.0, 60.0])
@pytest.mark.parametrize("arrival", ["prompt", "batches"])
def test_gaps_of_many_wraps_keep_their_length(timestamp, gap_s, arrival):
    times_s = [it * 0.005 + gap_s * (it >= 200) for it in range(400)]
    check_times(timestamp, [(0, it, ARRIVALS[arrival](0, it)) for it in times_s])


def test_events_slower_than_the_wrap_keep_their_period():
    check_times(MICROSECONDS, [(0, it * 0.1, it * 0.1 + 0.003 * (it % 3)) for it in range(50)])


def test_stamps_that_wrap_too_fast_give_way_to_the_arrival():
    decoder = decoder_of(timestamp := Timestamp(1, 1e-6))
    decoder.feed(*packets(timestamp, 0.0, 7), 3.0)
    assert not decoder.has_timestamps
    assert decoder.take() == [(0, 3.0, 3.0, b"\7\0\0\0", None)]


@pytest.mark.parametrize("timestamp", [None, MICROSECONDS], ids=str)
@pytest.mark.parametrize("words", [1, 2, 3])
def test_lost_and_repeated_packets_neither_mix_nor_double_samples(timestamp, words):
    chance, decoder, whole = random.Random(3), decoder_of(timestamp, words), []
    for number in range(2000):
        copies = [
            chance.choices([0, 1, 2], [1, 8, 1])[0] if number > 5 else 1 for _ in range(words)
        ]
        whole += [number] * all(copies)
        sent = packets(timestamp, number * 0.01, number, words)
        for odt, packet in enumerate(sent):
            for copy in range(copies[odt]):
                decoder.feed(packet, number * 0.01 + odt * 4e-4 + copy * 2e-4)
    assert [it.data for it in decoder.take()] == [it.to_bytes(4, "little") * words for it in whole]
    assert decoder.lost == pytest.approx(2000 - len(whole), rel=0.2) or words == 1


def test_a_repeated_batch_gives_no_second_samples():
    decoder = decoder_of(MICROSECONDS, 2)
    for batch in range(20):
        for number in [*range(batch * 10, batch * 10 + 10)] * 2:
            for packet in packets(MICROSECONDS, number * 0.001, number, 2):
                decoder.feed(packet, batch * 0.01)
    assert [it.data[0] for it in decoder.take()] == list(range(200))
    assert decoder.lost == 0


def test_equal_values_without_stamps_are_no_repeats():
    decoder = decoder_of(None)
    for number in range(100):
        decoder.feed(*packets(None, 0, 1), math.floor(number / 10) * 0.05)
    assert len(decoder.take()) == 100


def test_overloaded_short_and_surplus_samples_count_as_lost(monkeypatch):
    monkeypatch.setattr(daq, "MAX_QUEUED_SAMPLES", 2)
    decoder = decoder_of(None)
    for packet in (b"\x80over", b"\0cut", b"\x55else", b"\0one.", b"\0two.", b"\0more"):
        decoder.feed(packet, 0.0)
    assert ([it.data for it in decoder.take()], decoder.lost) == ([b"one.", b"two."], 3)
