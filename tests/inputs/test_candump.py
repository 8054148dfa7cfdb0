import gzip
import io
import sys
import tracemalloc
from datetime import UTC, datetime

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid.ecu.recording import Recording
from mixid.settings.root import Settings
from mixid_drivers.can.frame import Frame
from mixid_drivers.errors import InputError
from mixid_drivers.logs import source
from tests.support.inputs import (
    assert_same_readings,
    bench_traffic,
    frames_in,
    gather,
    log_text,
    read,
    write_log,
)
from tests.support.parts import ROOT

FORMS = ROOT / "tests/data/candump_forms"
KINDS = ("any", "err", "ext", "fd", "rtr", "std")
TIMED = ("capital_L", "L_x", "l", "t_capital_A", "ta", "ta_a", "ta_e", "ta_x", "td", "tz")
UNTIMED = ("default", "a", "e", "x")
TRAFFIC = bench_traffic()
TEXT = log_text(TRAFFIC)


@pytest.mark.parametrize("flags", UNTIMED)
@pytest.mark.parametrize("kind", KINDS)
def test_a_form_with_no_timestamps_says_how_to_record(kind, flags):
    with pytest.raises(InputError, match=r"no timestamps.*candump -l"):
        frames_in(FORMS / kind / f"{flags}.log")


@pytest.mark.parametrize("flags", TIMED)
@pytest.mark.parametrize("kind", KINDS)
def test_every_form_with_timestamps_reads_like_its_log(kind, flags):
    path = FORMS / kind / f"{flags}.log"
    expected, _ = frames_in(path.with_name("l.log"))
    found, notes = frames_in(path)
    assert len(found) == 6 and not notes
    assert [frame[1:] for frame in found] == [frame[1:] for frame in expected]
    start_s = expected[0].time_s if path.stem in ("td", "tz") else 0
    assert [f.time_s + start_s for f in found] == pytest.approx(
        [f.time_s for f in expected], abs=5e-7, rel=0
    )


@pytest.mark.parametrize("kind", ["std", "ext", "fd", "rtr", "any"])
def test_logs_read_as_python_can_reads_them(kind):
    path = FORMS / kind / "l.log"
    with can.CanutilsLogReader(path) as reader:
        expected = [
            (
                m.timestamp,
                m.arbitration_id,
                bytes(m.data),
                m.is_extended_id,
                m.is_fd,
                m.is_remote_frame,
                False,
                m.channel,
            )
            for m in reader
        ]
    assert frames_in(path)[0] == expected


def test_error_frames_are_not_data():
    frames, _ = frames_in(ROOT / "tests/data/candump_forms/err/l.log")
    assert [f.can_id for f in frames if f.error] == [0x04, 0x40, 0x88, 0x20]


@st.composite
def any_frame(draw):
    kind = draw(st.sampled_from(["data", "fd", "remote", "error"]))
    extended = kind != "error" and draw(st.booleans())
    length = draw(st.sampled_from([0, 1, 8, 12, 48, 64] if kind == "fd" else [0, 1, 5, 8]))
    return Frame(
        draw(st.integers(10**9, 4 * 10**15)) / 1e6,
        draw(st.integers(0, 2**29 - 1 if extended else 0x7FF)),
        b"" if kind == "remote" else draw(st.binary(min_size=length, max_size=length)),
        extended,
        *(kind == "fd", kind == "remote", kind == "error"),
        draw(st.sampled_from(["can0", "PCAN_USBBUS1", "239.74.163.2", "prüfstand"])),
    )


@given(st.lists(any_frame(), min_size=1))
def test_frames_read_back_exactly(tmp_path_factory, frames):
    path = tmp_path_factory.mktemp("log") / "log"
    path.write_text(log_text(frames), encoding="utf-8")
    assert frames_in(path) == (frames, [])


@given(st.datetimes(datetime(1971, 1, 1), datetime(2200, 1, 1)))
def test_dates_are_counted_right(tmp_path_factory, moment):
    path = tmp_path_factory.mktemp("log") / "log"
    path.write_text(f" ({moment:%Y-%m-%d %H:%M:%S.%f})  can0  110   [1]  01\n")
    assert frames_in(path)[0][0].time_s == pytest.approx(
        moment.replace(tzinfo=UTC).timestamp(), abs=1e-6, rel=0
    )


SAVED = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "joined-boms": lambda text: text.replace("\n(", "\n\ufeff(", 3).encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-unmarked": lambda text: text.encode("utf-16-be"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip-members": lambda text: b"".join(
        gzip.compress(t.encode()) for t in (text[:999], text[999:])
    ),
    "gzip-utf-16": lambda text: gzip.compress(text.encode("utf-16")),
    "comments": lambda text: ("# Prüfstand 3\n\n" + text.replace("\n", "\n; x\n", 2)).encode(
        "cp1252"
    ),
    "no-last-newline": lambda text: text.rstrip().encode(),
    "lower-case": lambda text: text.lower().encode(),
    "nanoseconds": lambda text: text.replace(")", "000)").encode(),
}


@pytest.mark.parametrize("block_bytes", [601, source.BLOCK_BYTES])
@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_any_encoding_and_line_end_reads_the_same(tmp_path, monkeypatch, save, block_bytes):
    monkeypatch.setattr(source, "BLOCK_BYTES", block_bytes)
    (path := tmp_path / "any name.txt").write_bytes(save(TEXT))
    assert frames_in(path) == (TRAFFIC, [])


def test_standard_input(tmp_path, monkeypatch):
    piped = io.BufferedReader(io.BytesIO(gzip.compress(TEXT.encode())))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(piped))
    recording = Recording("-", Settings())
    assert_same_readings(gather(recording), read(write_log(tmp_path / "log", TRAFFIC))[0])
    assert recording.fraction_read is None


@pytest.mark.parametrize(
    "line",
    [
        "(1700000000.001000) can0 110#112",
        "(nan) can0 110#1122",
        "(1700000000.001000) can0 110#11G2",
        "(1700000000.001000) can0 110#112233445566778899",
        "(1700000000.001000) can0 10#1122",
        "(1700000000.001000) can0 110##0112233445566778899",
        "(1700000000.001000) can0 110#11(1700000000.002000) can0 110#1122",
        "(1700000000.001000) can0  110  [2]  11",
        "(1700000000.001000) can0  110  [2]  11 22 33",
        "(1700000000.0",
        "\0\0\0\0",
    ],
)
def test_a_damaged_line_is_counted_and_named(tmp_path, line):
    lines = TEXT.splitlines()
    (path := tmp_path / "log").write_text("\n".join([*lines[:4], line, *lines[4:], line]))
    assert frames_in(path) == (TRAFFIC, ["damaged lines skipped: 2, the first at line 5"])


def test_dropcount_is_reported(tmp_path):
    line = "DROPCOUNT: dropped 3 CAN frames on 'can0' socket (total drops 3)\n"
    (path := tmp_path / "log").write_text(TEXT.replace("\n", "\n" + line, 2))
    frames, (note,) = frames_in(path)
    assert frames == TRAFFIC and "dropped (DROPCOUNT): 6, the first at line 2" in note


def test_a_line_cut_between_bytes_gives_no_reading(tmp_path):
    (path := tmp_path / "log").write_text(TEXT + "(1700000001.000207) can0 120#1027")
    readings, (note,) = read(path)
    assert_same_readings(readings, read(write_log(tmp_path / "whole", TRAFFIC))[0])
    assert "shorter than 5 bytes: 1" in note and f"line {len(TRAFFIC) + 1}" in note


def test_a_cut_archive_gives_the_frames_before_the_cut(tmp_path):
    packed = gzip.compress(TEXT.encode())
    (path := tmp_path / "log").write_bytes(packed[: len(packed) // 2])
    frames, notes = frames_in(path)
    assert len(frames) > len(TRAFFIC) / 3 and frames[:-1] == TRAFFIC[: len(frames) - 1]
    assert any("cut short" in note for note in notes)


def test_a_corrupt_archive_is_refused(tmp_path):
    packed = bytearray(gzip.compress(TEXT.encode()))
    packed[-6] ^= 1
    (path := tmp_path / "log").write_bytes(packed)
    with pytest.raises(InputError, match="corrupt"):
        read(path)


def as_deltas(frames):
    return [
        f" ({frame.time_s - before.time_s:010.6f})  can0  {frame.can_id:03X}"
        f"   [{len(frame.data)}]  {frame.data.hex(' ')}\n"
        for before, frame in zip([frames[0], *frames], frames, strict=False)
    ]


def test_a_coarse_clock_from_zero_is_not_added_up(tmp_path):
    frames = [frame._replace(time_s=index // 20 / 100) for index, frame in enumerate(TRAFFIC[:60])]
    assert frames_in(write_log(tmp_path / "log", frames)) == (frames, [])


def test_a_lost_delta_is_a_clock_jump_and_not_a_shift(tmp_path):
    expected, _ = read(write_log(tmp_path / "log", TRAFFIC))
    lines = as_deltas(TRAFFIC)
    (path := tmp_path / "td").write_text("".join(lines))
    assert_same_readings(read(path)[0], expected)

    status = next(i for i in range(400, 500) if TRAFFIC[i].can_id == 0x130)
    lines[status] = lines[status][:30] + "\n"
    path.write_text("".join(lines))
    assert_same_readings({"air": read(path)[0]["air_flow"]}, {"air": expected["air_flow"]})

    lines[status] = " (000.0\n"
    path.write_text("".join(lines))
    assert sum(batch.clock_jumped for batch in Recording(path, Settings())) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n", "is empty"),
        (gzip.compress(b""), "is empty"),
        (b"Dear colleague,\nthe log follows.\n", "no CAN frames and no table"),
        (bytes(range(256)) * 9, "no CAN frames and no table"),
        (bytes(1 << 21), "no CAN frames and no table"),
        (b"PK\x03\x04", "zip archive"),
        (b"(1.5) can0 7E8#11\n", "none of the mapped frames.*0x7E8"),
        (b"(1.5) can0 00000110#1122\n", "none of the mapped frames.*0x00000110"),
        (b"(1.5) can0 110#1\n", "has no frames; damaged lines skipped: 1"),
        (b"(1.5) can0 110#1122\n" + b"x" * (3 << 20), "line 2 is longer than 1 MiB"),
        (b"(1.5) can0 110#8813\n", r"has air_flow 100 kg/h, but no speed \(.*injection_time"),
    ],
    ids=range(12),
)
def test_what_is_no_recording_gets_one_line(tmp_path, content, message):
    (path := tmp_path / "log").write_bytes(content)
    with pytest.raises(InputError, match=message) as error:
        read(path)
    assert str(error.value).startswith(f"{path}: ") and "\n" not in str(error.value)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        Recording(tmp_path / "absent", Settings())
    with pytest.raises(InputError, match="is a folder"):
        Recording(tmp_path, Settings())


def test_a_longer_log_takes_no_more_memory(tmp_path):
    def peak_bytes(seconds):
        path = tmp_path / "log.gz"
        text = "".join(TEXT.replace("1700000000", str(1700000000 + s)) for s in range(seconds))
        path.write_bytes(gzip.compress(text.encode(), 1))
        recording = Recording(path, Settings())
        tracemalloc.start()
        try:
            assert sum(len(b.series["air_flow"].value) for b in recording) == 500 * seconds
            assert recording.fraction_read == 1
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(600) < 1.3 * peak_bytes(60)
