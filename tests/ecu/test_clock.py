"""Disorder, damaged timestamps, jumps and gaps, in recordings and live."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.recording import Recording
from mixid.settings.root import Settings
from tests.support.inputs import assert_same_readings, bench_traffic, gather, read, write_log

TRAFFIC = bench_traffic(3)
MIDDLE = next(i for i in range(1400, 1500) if TRAFFIC[i].can_id == 0x110)


def shifted(frames, by_s):
    return [frame._replace(time_s=round(frame.time_s + by_s, 6)) for frame in frames]


def live(frames, size):
    codec = BusCodec(Settings())
    return [codec.decode(frames[at : at + size]) for at in range(0, len(frames), size)]


def test_live_and_replay_read_the_same(tmp_path):
    expected, notes = read(write_log(tmp_path / "log", TRAFFIC))
    assert not notes
    assert_same_readings(gather(live(TRAFFIC, 7)), expected)


def test_an_orderly_bus_is_not_held_back():
    codec = BusCodec(Settings())
    for frame in TRAFFIC[:50]:
        batch = codec.decode([frame])
        assert batch.series and batch.end_s == frame.time_s


@pytest.mark.parametrize("lambda_lag_s", [0, 0.4])
def test_disorder_is_sorted_out(tmp_path, lambda_lag_s):
    dice = random.Random(1)

    def arrival_s(frame):
        return frame.time_s + dice.uniform(0, 0.008) + lambda_lag_s * (frame.can_id == 0x120)

    found, notes = read(write_log(tmp_path / "mixed", sorted(TRAFFIC, key=arrival_s)))
    assert not notes
    assert_same_readings(found, read(write_log(tmp_path / "log", TRAFFIC))[0])


def test_live_disorder_costs_a_few_frames_and_shifts_none():
    dice = random.Random(1)
    mixed = sorted(TRAFFIC, key=lambda frame: frame.time_s + dice.uniform(0, 0.004))
    found = gather(live(mixed, 10))["air_flow"]
    sound = gather(live(TRAFFIC, 10))["air_flow"]
    assert set(map(tuple, found)) <= set(map(tuple, sound))
    assert len(found) >= len(sound) - 10


@pytest.mark.parametrize("index", [0, MIDDLE, len(TRAFFIC) - 1])
@pytest.mark.parametrize("error_s", [7e9, 100, 2])
def test_a_timestamp_far_ahead_costs_one_frame(tmp_path, index, error_s):
    assert_costs_one_frame(tmp_path, index, error_s)


@pytest.mark.parametrize("error_s", [0.1, -0.1, -3, -1.6e9])
def test_any_damaged_timestamp_in_the_middle_costs_one_frame(tmp_path, error_s):
    assert_costs_one_frame(tmp_path, MIDDLE, error_s)


def assert_costs_one_frame(tmp_path, index, error_s):
    before, after = TRAFFIC[:index], TRAFFIC[index + 1 :]
    damaged = before + shifted([TRAFFIC[index]], error_s) + after
    found, notes = read(write_log(tmp_path / "damaged", damaged))
    assert notes == [f"damaged timestamps skipped: 1, the first at line {index + 1}"]
    assert_same_readings(found, read(write_log(tmp_path / "log", before + after))[0])


@pytest.mark.parametrize("error_s", [3600, -3600])
def test_live_a_damaged_timestamp_is_no_jump(error_s):
    damaged = TRAFFIC[:MIDDLE] + shifted([TRAFFIC[MIDDLE]], error_s) + TRAFFIC[MIDDLE + 1 :]
    batches = live(damaged, 1)
    assert not any(batch.clock_jumped for batch in batches)
    assert len(gather(batches)["air_flow"]) == 1499


@pytest.mark.parametrize("back_s", [0.05, 0.5, 3600])
def test_a_clock_that_goes_back(tmp_path, back_s):
    frames = TRAFFIC[:MIDDLE] + shifted(TRAFFIC[MIDDLE:], -back_s)
    recording = Recording(write_log(tmp_path / "log", frames), Settings())
    for batches in (list(recording), live(frames, 64), live(frames, 1)):
        assert sum(batch.clock_jumped for batch in batches) == 1
        times_s = gather(batches)["air_flow"][:, 0]
        assert times_s.tolist() == [frame.time_s for frame in frames if frame.can_id == 0x110]
    assert recording.notes == [
        f"places where the clock goes back: 1, the first at line {MIDDLE + 1}"
    ]


def test_a_long_gap_stays_a_gap(tmp_path):
    frames = TRAFFIC[:MIDDLE] + shifted(TRAFFIC[MIDDLE:], 86400)
    found, notes = read(write_log(tmp_path / "log", frames))
    assert len(found["air_flow"]) == 1500
    assert np.diff(found["air_flow"][:, 0]).max() == pytest.approx(86400.002)
    assert notes == [f"gaps of over 1 s: 1, the first at line {MIDDLE + 1}"]


@settings(max_examples=25)
@given(
    st.lists(st.tuples(st.integers(1, 150), st.sampled_from([-9, -0.004, 0.003, 9])), max_size=5),
    st.integers(2, 40),
)
def test_where_frames_are_cut_into_batches_changes_nothing(errors, size):
    frames = TRAFFIC[:320]
    for index, error_s in dict(errors).items():
        frames[2 * index] = shifted([frames[2 * index]], error_s)[0]
    frames += [frames[-1]._replace(can_id=0x7FF)] * 200  # lets what follows a jump come out
    found, expected = gather(live(frames, size)), gather(live(frames, 1))
    assert_same_readings(found, expected)
