"""The logs of BusMaster, SavvyCAN, CANedge and python-can, and the formats that are only named."""

import gzip

import pytest

from mixid_drivers.can.frame import Frame
from mixid_drivers.errors import InputError
from tests.support.inputs import (
    START_S,
    assert_same_readings,
    bench_traffic,
    frames_in,
    read,
    write_log,
    write_with_python_can,
)

TRAFFIC = [
    frame._replace(time_s=round(frame.time_s - START_S + 59.9, 4)) for frame in bench_traffic(0.3)
]


def busmaster(frames, base="HEX", mode="SYSTEM"):
    lines = ["***BUSMASTER Ver 3.2.2***", "***PROTOCOL CAN***", f"***{base}***"]
    lines += [f"***{mode} MODE***", "***<Time><Tx/Rx><Channel><CAN ID><Type><DLC><DataBytes>***"]
    before = 0
    for frame in frames:
        now = round(frame.time_s * 10_000)
        seconds, tenths = divmod(now - before * (mode == "RELATIVE"), 10_000)
        before = now
        can_id = f"0x{frame.can_id:03X}" if base == "HEX" else frame.can_id
        data = " ".join(f"{byte:02X}" if base == "HEX" else f"{byte:03}" for byte in frame.data)
        time = f"00:{seconds // 60:02}:{seconds % 60:02}:{tenths:04}"
        lines.append(f"{time} Rx 1 {can_id} {'sx'[frame.extended]} {len(frame.data)} {data} ")
    return "\n".join([*lines, "***[STOP LOGGING SESSION]***", ""])


def savvycan(frames, direction=True, spell=lambda time_s: round(time_s * 1e6)):
    header = f"Time Stamp,ID,Extended,{'Dir,' * direction}Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
    return header + "".join(
        f"{spell(frame.time_s)},{frame.can_id:08X},{str(frame.extended).lower()},"
        f"{'Rx,' * direction}1,{len(frame.data)},{frame.data.ljust(8, bytes(1)).hex(',')},\n"
        for frame in frames
    )


def canedge(frames):
    return "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes\n" + "".join(
        f"{frame.time_s:.6f};1;{frame.can_id:X};{frame.extended:d};{len(frame.data)};"
        f"{len(frame.data)};0;0;0;{frame.data.hex().upper()}\n"
        for frame in frames
    )


WRITERS = {
    "busmaster": busmaster,
    "busmaster-decimal": lambda frames: busmaster(frames, "DEC", "ABSOLUTE"),
    "busmaster-relative": lambda frames: busmaster(frames, mode="RELATIVE"),
    "savvycan": savvycan,
    "savvycan-1": lambda frames: savvycan(frames, direction=False),
    "savvycan-seconds": lambda frames: savvycan(frames, spell="{:.6f}".format),
    "canedge": canedge,
}


@pytest.fixture
def log(tmp_path):
    def write(text):
        (path := tmp_path / "recording").write_bytes(text.replace("\n", "\r\n").encode())
        return path

    return write


@pytest.fixture
def expected(tmp_path):
    return read(write_log(tmp_path / "candump", TRAFFIC))[0]


@pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)
def test_the_readings_equal_those_of_candump(log, expected, writer):
    found, notes = read(log(writer(TRAFFIC)))
    assert not notes
    assert_same_readings(found, expected)


def test_the_csv_of_python_can(tmp_path, expected):
    found, notes = read(write_with_python_can(tmp_path / "log.csv", TRAFFIC))
    assert not notes
    assert_same_readings(found, expected)


@pytest.mark.parametrize("writer", WRITERS.values(), ids=WRITERS)
def test_long_identifiers_and_long_frames(log, writer):
    frames = [
        Frame(0.5, 0x18FEF100, bytes(range(8)), extended=True, channel="1"),
        Frame(0.75, 0x10, bytes(range(12)), fd=True, channel="1"),
    ]
    assert frames_in(log(writer(frames))) == (frames, [])


@pytest.mark.parametrize("writer", [busmaster, savvycan, canedge])
def test_a_cut_line_is_never_a_frame(log, writer):
    frames = [Frame(k, 0x100, bytes(range(0xA1, 0xA9)), channel="1") for k in (1, 2)]
    text = writer(frames)
    end = text.upper().rindex("A8") + 2
    for cut in range(text.rindex("\n", 0, end) + 2, end):
        found, notes = frames_in(log(text[:cut]))
        assert found == frames[:1] and notes[0].startswith("damaged lines skipped: 1,")


def test_a_lost_interval_restarts_a_relative_clock(log):
    frames = [Frame(k, 0x100, bytes([k]), channel="1") for k in range(1, 5)]
    found, _ = frames_in(log(busmaster(frames, mode="RELATIVE").replace("s 1 02", "s 1")))
    assert [frame.time_s for frame in found] == [1, 0, 1]


def test_busmaster_as_savvycan_writes_it_has_milliseconds(log):
    (frame,), _ = frames_in(log("***BUSMASTER Ver 3.2.0***\n0:0:1:50 Rx 0 0x100 s 1 07\n"))
    assert frame.time_s == 1.05


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("run", b"MATLAB 5.0 MAT-file, Platform: PCWIN64", "MATLAB file.*CSV"),
        ("run", b"MATLAB 7.3 MAT-file", "MATLAB file"),
        ("run", b"TDSm\x0e\0\0\0", "TDMS.*CSV"),
        ("run", gzip.compress(b"TDSm\x0e\0\0\0"), "TDMS"),
        ("run.LD", b"\x40" + bytes(99) + b"\1", "MoTeC.*i2 as CSV"),
        ("run.hpl", bytes(range(32)), "VCM Scanner as CSV"),
        ("run", b"Timestamp;Type;ID;Data\n01T120000123;0;100;0102\n", "CAN frames.*ASC"),
        ("run", b"TimeStamp,CAN ID,Signal,Raw Value,Physical Value\n", "one reading per row"),
    ],
    ids=range(8),
)
def test_a_format_that_is_not_read_is_named_with_its_export(tmp_path, name, start, message):
    (path := tmp_path / name).write_bytes(start + bytes(64))
    with pytest.raises(InputError, match=message):
        read(path)
