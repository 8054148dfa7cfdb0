"""Logs and tables of less common tools are read, or called what they are."""

import random

import asammdf
import numpy as np
import pytest

from mixid_drivers.errors import InputError
from tests.support.inputs import (
    assert_same_readings,
    bench_traffic,
    read,
    settings_from,
    write_log,
)

TRAFFIC = [frame._replace(time_s=round(frame.time_s % 1 + 59.9, 3)) for frame in bench_traffic(0.2)]


def test_canhacker_across_the_end_of_its_minute(tmp_path):
    lines = ["Time   ID     DLC Data                    Comment"]
    for frame in TRAFFIC:
        time = f"{frame.time_s % 60:06.3f}".replace(".", ",")
        lines.append(f"{time} {frame.can_id:03X}      {len(frame.data)} {frame.data.hex(' ')} ")
    (path := tmp_path / "run.trc").write_text("\n".join([*lines, "00,100 110      2 D1"]))
    readings, (note,) = read(path)
    assert_same_readings(readings, read(write_log(tmp_path / "run.log", TRAFFIC))[0])
    assert "damaged" in note


def test_an_mdf_whose_frames_have_their_numbers_as_floats(tmp_path):
    parts = {"BusChannel": "f8", "ID": "f8", "IDE": "f8", "DataLength": "f8", "DataBytes": "8u1"}
    records = np.array(
        [(2, f.can_id, 0, len(f.data), list(f.data.ljust(8))) for f in TRAFFIC],
        [(f"CAN_DataFrame.{name}", kind) for name, kind in parts.items()],
    )
    times = np.array([frame.time_s for frame in TRAFFIC])
    with asammdf.MDF(version="4.11") as mdf:
        mdf.append([asammdf.Signal(records, times, name="CAN_DataFrame")])
        path = mdf.save(tmp_path / "run.mf4")
    on_2 = [frame._replace(channel="2") for frame in TRAFFIC]
    settings = settings_from(
        '[mapping]\nextends_default = true\nair_flow = { signal = "AirMassFlow", channel = "2" }'
    )
    expected, _ = read(write_log(tmp_path / "run.log", on_2), settings)
    assert_same_readings(read(path, settings)[0], expected)


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("Zeit Kennung Laenge Inhalt", "{t:.3f} {id:X} {n} {hex}"),
        ("", "{t:.6f} R11 {id:X} {hex}"),
        ("Timestamp;Type;ID;Data", "01T1200{ms:05};0;{id:x};{run}"),
        ("t,address,bus,bytes", "{t:.3f},{id},0,0x{run}"),
        ("Chn Identifier Flg DLC D0...1...2 Time Dir", "0 {id} {n} {decimal} {t:.6f} R"),
        ("Time (ms),CAN ID,Len,B0,B1", "{ms},{id},2,17,203"),
        ("", "t{id:03X}{n}{run}"),
    ],
)
def test_frames_in_an_unknown_form_are_not_called_a_table(tmp_path, header, line):
    dice, lines = random.Random(1), [header]
    for ms in range(100):
        data = dice.randbytes(4)
        forms = {"hex": data.hex(" "), "run": data.hex(), "decimal": " ".join(map(str, data))}
        lines.append(line.format(t=ms / 1000, ms=ms, id=0x110, n=4, **forms))
    (path := tmp_path / "run.txt").write_text("\n".join(lines))
    with pytest.raises(InputError, match="CAN frames in an unknown form"):
        read(path)


def test_a_binary_log_with_a_header_of_text_is_not_called_a_table(tmp_path):
    records = b"".join(bytes([k, 0, 0, 0, 0x10, 1, 2, 0xD1, 0x0E]) for k in range(256))
    (path := tmp_path / "run.bin").write_bytes(b"time,rate\n0,1\n1,2\n" + records)
    with pytest.raises(InputError, match="no CAN frames and no table"):
        read(path)


MAPPING = """[engine]\ncylinders = 4\nbanks = 1\n[mapping]\nspeed = "n"\nair_flow = "air"
lambda_1 = "lambda"\ninjection_time = "ti"\ninjector_dead_time_ms = 0"""


@pytest.mark.parametrize(
    ("names", "units", "more"),
    [
        ("time,n,air,ti,lambda,,,,,", "s, /min, kg/h, ms,,,,,,", ",,,,,"),
        ("time, n,air,ti,lambda,,,", "s,/min,kg/h,ms,,,,", ",,,"),
        ("time,n,air,ti,lambda,ID,Data", "s,/min,kg/h,ms,,,", ",7,0xAB12"),
    ],
)
def test_padding_and_columns_like_a_frames_change_nothing(tmp_path, names, units, more):
    rows = [f"{k / 200},2000,77.5,8.5,1.01{more}" for k in range(50)]
    (path := tmp_path / "run.csv").write_text("\n".join([names, units, *rows, ""]))
    readings, _ = read(path, settings_from(MAPPING))
    found = [readings[key][0, 1] for key in ("speed", "air_flow", "injection_time", "lambda_1")]
    assert found == [2000, 77.5, 8.5, 1.01]
