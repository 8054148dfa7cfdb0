"""ASC, TRC, BLF and MDF."""

import gc
import gzip
import struct
import sys

import asammdf
import numpy as np
import pytest

from mixid_drivers.can.frame import ERROR_ON_BUS, Frame
from mixid_drivers.errors import InputError
from tests.support.inputs import (
    assert_same_readings,
    bench_traffic,
    frames_in,
    read,
    settings_from,
    write_log,
    write_with_python_can,
)

TRAFFIC = bench_traffic()


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("suffix", ["asc", "trc", "blf", "mf4"])
def test_the_same_readings_under_any_name(tmp_path, suffix, packed):
    # The writers lose microseconds when they subtract a date.
    early = [frame._replace(time_s=round(frame.time_s - 1.7e9 + 1, 6)) for frame in TRAFFIC]
    content = write_with_python_can(
        tmp_path / f"a.{suffix}", TRAFFIC if suffix == "mf4" else early
    ).read_bytes()
    (path := tmp_path / "recording.dat").write_bytes(gzip.compress(content) if packed else content)
    found, notes = read(path)
    assert not notes
    assert_same_readings(found, read(write_log(tmp_path / "log", TRAFFIC))[0])


@pytest.mark.parametrize("suffix", ["asc", "blf"])
def test_every_kind_of_frame(tmp_path, suffix):
    frames = [
        Frame(0.0, 0x18FEF100, b"\1\2", extended=True, channel="1"),
        Frame(0.5, 0x123, bytes(range(48)), fd=True, channel="1"),
        Frame(1.0, 0x124, b"", remote=True, channel="1"),
        Frame(1.5, 0x125, b"", channel="1"),
    ]
    assert frames_in(write_with_python_can(tmp_path / f"a.{suffix}", frames)) == (frames, [])


def brief(tmp_path, text):
    (path := tmp_path / "log").write_text(text)
    frames, notes = frames_in(path)
    return [(f.time_s, f.can_id, f.data.hex(), f.channel) for f in frames], notes


def test_asc_that_python_can_misreads(tmp_path):
    text = """base hex  timestamps absolute
   -0.002000 1  110  Rx   d 2 01 02
    0,001000 2  110  Rx   d 2 03 04  Length = 0 BitCount = 64 ID = 272
    0.002000 1  110  TxRq d 2 05 06
    0.003000 1  Acc  Tx   d 2 05 06  Length = 0 BitCount = 64 ID = 288
    0.004000 1  Statistic: D 0 R 0 XD 0 XR 0 E 0 O 0 B 0.00%
    0.005000 1  ErrorFrame
    0.006000 1  110  Rx   d 2 07
    0.007000 1  110  Rx   d 2 07 0
    0.008000 1  110  Rx   d 2 07 08 09
    0.009000 1  11G  Rx   d 2 07 08
    0.0x0000 1  110  Rx   d 2 07 08
    0.011000 1  110  Rx   d 2 09 0A
    0.012000 1  11"""
    assert brief(tmp_path, text) == (
        [
            (-0.002, 0x110, "0102", "1"),
            (0.001, 0x110, "0304", "2"),
            (0.003, 0x120, "0506", "1"),
            (0.005, ERROR_ON_BUS, "", "1"),
            (0.011, 0x110, "090a", "1"),
        ],
        ["damaged lines skipped: 6, the first at line 8"],
    )


def test_asc_with_relative_times_in_decimal(tmp_path):
    text = """date Mit Okt 14 10:00:00 2026
base dec  timestamps relative
no internal events logged
0.5 1 272 Rx d 2 1 255
0.25 CAN 1 Status:chip status error active
0.25 1 272 Rx d 2 16 17
"""
    assert brief(tmp_path, text) == ([(0.5, 272, "01ff", "1"), (1.0, 272, "1011", "1")], [])


@pytest.mark.parametrize(
    ("version", "line", "event", "channel"),
    [
        (None, "1) 1500 0110 2 01 02", "2) 1600 FFFFFFFF 4 00 00 00 08 -- BUSHEAVY", "1"),
        ("1.1", "1) 1500,0 Rx 0110 2 01 02", "2) 1600.0 Warng FFFFFFFF 4 00 00 00 08", "1"),
        ("1.2", "1) 1500.000 2 Rx 0110 2 01 02", "2) 1600.0 2 Warng FFFFFFFF 4 00 00 00 08", "2"),
        ("1.3", "1) 1500.000 2 Rx 0110 - 2 01 02", "; a comment", "2"),
        ("2.0", "1 1500.000 DT 0110 Rx 2 01 02", "2 1600.000 ST Rx 00 00 00 08", "1"),
        ("2.1", "1 1500.000 DT 2 0110 Rx - 2 01 02", "2 1600.000 EC 2 - Rx - 2 00 08", "2"),
    ],
)
def test_every_version_of_trc(tmp_path, version, line, event, channel):
    head = f";$FILEVERSION={version}" if version else ";####"
    damaged = [line[:-1], line[:-3], line + " 03", line.replace("0110", "01G0"), line[:6]]
    assert brief(tmp_path, "\n".join([head, line, event, *damaged, line])) == (
        [(1.5, 0x110, "0102", channel)] * 2,
        ["damaged lines skipped: 5, the first at line 4"],
    )


def test_trc_with_fd_and_of_an_unknown_version(tmp_path):
    for version, line in (("2.0", "1 1.0 FD 0110 Rx 12"), ("2.1", "1 1.0 FB 1 0110 Rx - 9")):
        text = f";$FILEVERSION={version}\n{line}{' AB' * 12}\n"
        assert brief(tmp_path, text) == ([(0.001, 0x110, "ab" * 12, "1")], [])
    with pytest.raises(InputError, match=r"version 9\.0"):
        brief(tmp_path, text.replace("2.1", "9.0"))


def test_a_cut_or_damaged_blf_says_so(tmp_path):
    traffic = bench_traffic(9)
    content = write_with_python_can(path := tmp_path / "a.blf", traffic).read_bytes()
    middle = len(content) // 2
    for state, broken in (
        ("cut short", content[:middle]),
        ("damaged", content[:middle] + bytes(99) + content[middle + 99 :]),
    ):
        path.write_bytes(broken)
        frames, (note,) = frames_in(path)
        assert f"{state} after frame {len(frames)}" in note and len(frames) > 2000
        assert [f.data for f in frames] == [f.data for f in traffic[: len(frames)]]


def test_a_blf_object_of_no_size_does_not_hang(tmp_path):
    head = write_with_python_can(path := tmp_path / "a.blf", []).read_bytes()
    hollow = struct.pack("<4sHHLL", b"LOBJ", 32, 1, 0, 999) + bytes(32)
    container = struct.pack("<4sHHLLH6xL4x", b"LOBJ", 16, 1, 32 + len(hollow), 10, 0, len(hollow))
    path.write_bytes(head + container + hollow)
    assert frames_in(path) == (
        [],
        ["the BLF file is damaged after frame 0; what comes before is used"],
    )


SIGNALS = """[engine]
cylinders = 4
banks = 1
[mapping]
speed = "nmot"
air_flow = "mshfm"
lambda_1 = "lamsoni"
injection_time = "te"
injector_dead_time_ms = 0
purge_active = "B_te"
lambda_1_valid = "ready"
"""


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_mdf_of_signals_at_their_own_rates(tmp_path, version):
    fast, slow = np.arange(30_000) / 1000, np.arange(300) / 10
    states = {"val_0": 0, "text_0": "off", "val_1": 1, "text_1": "on"}
    invalid = np.arange(300) == 7 if version > "4" else None
    with asammdf.MDF(version=version) as mdf:
        mdf.append([asammdf.Signal(25 + fast, fast, name="mshfm\\ETKC:1", unit="g/s")])
        mdf.append(
            [
                asammdf.Signal(np.full(300, 8000), slow, "rpm", "nmot", {"a": 0.25, "b": 0}),
                asammdf.Signal(np.ones(300), slow, name="lamsoni", invalidation_bits=invalid),
                asammdf.Signal(np.full(300, 4.0), slow, name="te", unit="ms"),
                asammdf.Signal(1.0 * (np.arange(300) != 9), slow, name="ready"),
                asammdf.Signal(np.arange(300) % 2, slow, name="B_te", conversion=states),
            ]
        )
        path = mdf.save(tmp_path / "a")
    found, notes = read(path, settings_from(SIGNALS))
    assert not notes
    np.testing.assert_allclose(found["air_flow"], np.column_stack((fast, 3.6 * (25 + fast))))
    np.testing.assert_allclose(found["speed"], np.column_stack((slow, np.full(300, 2000))))
    assert found["purge_active"][:3, 1].tolist() == [0, 1, 0]
    assert np.flatnonzero(np.isnan(found["lambda_1"][:, 1])).tolist() == [7] * (version > "4") + [9]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", ["3.30", "4.10"])
@pytest.mark.parametrize("bytes_left", [20, 100, 4000])
def test_a_cut_mdf_is_refused_with_no_traceback(tmp_path, monkeypatch, capfd, version, bytes_left):
    with asammdf.MDF(version=version) as mdf:
        mdf.append([asammdf.Signal(np.ones(1000), np.arange(1000.0), name="nmot")])
        path = mdf.save(tmp_path / "a")
    path.write_bytes(path.read_bytes()[:bytes_left])
    unraisable = []
    monkeypatch.setattr(sys, "unraisablehook", unraisable.append)
    with pytest.raises(InputError, match="cut or damaged"):
        read(path)
    gc.collect()
    assert unraisable == [] and sys.unraisablehook == unraisable.append
    assert capfd.readouterr() == ("", "")


def test_mdf_without_the_extra_says_what_to_install(tmp_path, monkeypatch):
    path = write_with_python_can(tmp_path / "a.mf4", TRAFFIC)
    monkeypatch.setitem(sys.modules, "asammdf", None)
    with pytest.raises(InputError, match="pip install asammdf"):
        read(path)
