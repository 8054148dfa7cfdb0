"""TunerStudio's logs: binary MLG, and MSL."""

import contextlib
import gzip
import random
import tomllib

import numpy as np
import pytest

from mixid.cli import main
from mixid.signals import Signal
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs import mlg
from mixid_drivers.logs.source import Source
from tests.support.inputs import read, settings_from
from tests.support.mlg import header, marker, record

ENGINE = "[engine]\ncylinders = 4\nbanks = 1\n"
MAPPING = """[mapping]
speed = "RPM"
manifold_pressure = "MAP"
injection_time = "Fuel: Last inj pulse width"
lambda_1 = "Lambda"
coolant_temperature = "CLT"
"""
DEAD_TIME = "injector_dead_time_ms = 0.9\n"
SETTINGS = settings_from(ENGINE + MAPPING + DEAD_TIME)
FIELDS = [
    ("Time", "sec", "I", 0.001, 0),
    ("RPM", "RPM", "H"),
    ("MAP", "kPa", "f"),
    ("Fuel: Last inj pulse width", "ms", "h", 0.004, 0),
    ("Lambda", "", "H", 0.0001, 0),
    ("CLT", "°C", "B", 0.5, -80),
    ("Status", "bits", "H", ["Running", "INVALID", "Cut"]),
]
TIMES_US = [7_000_130 + 4_370 * n for n in range(600)]


def blocks(times_us=TIMES_US, fields=FIELDS, stamp=lambda time_us: time_us):
    rows = (
        (t // 1000, 2000 + n, 40 + n / 8, 900, 9900 + n % 2, 250, n % 8)
        for n, t in enumerate(times_us)
    )
    return [
        record(fields, n, stamp(time_us), *row[-len(fields) :])
        for n, (time_us, row) in enumerate(zip(times_us, rows, strict=True))
    ]


def speeds(path, settings=SETTINGS):
    """The times in µs from the first, the records' numbers, and the notes."""
    readings, notes = read(path, settings)
    time_s, speed = readings[Signal.SPEED_RPM].T
    return np.rint(1e6 * (time_s - time_s[0])).tolist(), (speed - 2000).tolist(), notes


def elapsed(times_us):
    return [each - times_us[0] for each in times_us]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_scaled_values_at_the_stamps_fine_times_and_past_markers(table, version, packed):
    body = blocks()
    body[100:100] = [marker(100, TIMES_US[100])] * 2
    start = header(FIELDS, version, b'"a tune"\0') + marker(0, 0)
    path = table(packed(start + b"".join(body) + marker(0, 0)))
    assert speeds(path) == (elapsed(TIMES_US), [*range(600)], [])
    readings, _ = read(path, SETTINGS)
    assert readings[Signal.MANIFOLD_PRESSURE_KPA][:, 1].tolist() == [40 + n / 8 for n in range(600)]
    assert readings[Signal.COOLANT_C][:, 1] == pytest.approx(85)
    assert readings[Signal.LAMBDA_1][:, 1] == pytest.approx([0.99, 0.9901] * 300, abs=1e-12)


def test_every_type_and_each_named_bit(table):
    fields = [(it, "", it) for it in "BbHhIiqf"] + [(f"Of {it}", "", it, [it * 2]) for it in "BHI"]
    raw = [255, -128, 65535, -300, 2**32 - 1, -70000, -(2**40), 1.5, 2, 257, 2**31]
    fields, raw = [*fields, FIELDS[-1]], [*raw, 0b110]
    source = Source(table(header(fields) + record(fields, 1, 10, *raw)), Damage())
    with source.open(), mlg.open_mlg(source, Damage()) as log:
        found = {it.name: log.first_values(n).item() for n, it in enumerate(log.columns)}
    bits = {"BB": 0, "HH": 1, "II": 0, "Running": 0, "Cut": 1}
    assert found == {field[0]: value for field, value in zip(fields, raw, strict=True)} | bits


def test_the_field_gives_the_time_across_a_pause_and_with_stamps_of_another_clock(table):
    paused = [each + 3_000_000 * (n >= 300) for n, each in enumerate(TIMES_US)]
    assert speeds(table(header(FIELDS) + b"".join(blocks(paused))))[0] == elapsed(paused)
    content = header(FIELDS) + b"".join(blocks(stamp=lambda time_us: time_us // 100))
    assert speeds(table(content))[0] == elapsed([each // 1000 * 1000 for each in TIMES_US])


def test_with_no_field_the_stamps_are_unwrapped_unless_another_is_named(table, monkeypatch):
    monkeypatch.setattr(mlg, "_WINDOW_BYTES", 1000)
    fields = [("Clock", "ms", "I"), *FIELDS[1:]]
    path = table(header(fields) + b"".join(blocks(fields=fields)))
    times_us, _, (note,) = speeds(path)
    assert times_us == elapsed(TIMES_US) and "no field Time" in note
    named = settings_from(ENGINE + MAPPING + DEAD_TIME + 'time = "Clock"')
    assert speeds(path, named) == (elapsed(TIMES_US), [*range(600)], [])


@pytest.mark.parametrize("window_bytes", [97, 1 << 22])
def test_damage_loses_only_its_records(table, monkeypatch, window_bytes):
    monkeypatch.setattr(mlg, "_WINDOW_BYTES", window_bytes)
    body = blocks()
    body[50] = body[50][:9] + bytes([body[50][9] ^ 1]) + body[50][10:]
    body[200] = body[200][:7]
    body[300] = bytes(5000)
    body[400] = b"\xff" + random.Random(1).randbytes(5000)
    body[599] = body[599][:-1]
    _, numbers, notes = speeds(table(header(FIELDS) + b"".join(body)))
    assert numbers == [n for n in range(600) if n not in (50, 200, 300, 400, 599)]
    assert notes == ["damaged stretches skipped: 5, the first at record 51"]


def test_the_zeros_that_end_a_file_of_an_sd_card_are_no_records(table):
    content = header(FIELDS) + b"".join(blocks()) + bytes(100_000)
    assert speeds(table(content)) == (elapsed(TIMES_US), [*range(600)], [])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"MLVLG\0\0\3" + bytes(99), "version 3 of MLG"),
        (header(FIELDS)[:200], "cut off within its header"),
        (header(FIELDS), "no intact record"),
        (header(FIELDS)[:21] + b"\1" + header(FIELDS)[22:], "damaged header"),
        (header(FIELDS)[:24] + b"\x09" + header(FIELDS)[25:], "unknown type 9"),
    ],
    ids=range(5),
)
def test_a_log_with_nothing_to_read_is_refused(table, content, words):
    with pytest.raises(InputError, match=words):
        read(table(content), SETTINGS)


def test_no_changed_byte_gives_a_traceback(table):
    whole, rng, outcomes = header(FIELDS) + b"".join(blocks()[:5]), random.Random(2), set()
    for _ in range(150):
        content = bytearray(whole)
        for _ in range(12):
            content[rng.randrange(5, len(whole))] = rng.choice([0, 1, 127, 255, rng.randrange(256)])
        with contextlib.suppress(InputError):
            outcomes.add(len(read(table(bytes(content)), SETTINGS)[0]))
    assert len(outcomes) > 0


def msl():
    lines = ['"rusEFI test.2026.01.01: a board"', '"Capture Date: Thu Jan 01 10:00:00 CET 2026"']
    lines += ["\t".join(field[part] for field in FIELDS) for part in (0, 1)]
    for n, time_us in enumerate(TIMES_US):
        lines += ["MARK 000 - Manual - Thu Jan 01 10:00:01 CET 2026"] * (n in (0, 100, 400))
        lines.append(
            f"{time_us / 1e6:.5f}\t{2000 + n}\t{40 + n / 8}\t3.600\t0.99{n % 2}\t85.0\t{n % 8}"
        )
    return "\r\n".join([*lines, ""]).encode("cp1252")


def test_a_text_log_with_its_titles_and_marks(table):
    assert speeds(table(msl())) == (elapsed(TIMES_US), [*range(600)], [])


@pytest.mark.parametrize(
    "content", [header(FIELDS) + b"".join(blocks()), msl()], ids=["mlg", "msl"]
)
def test_check_drafts_their_mapping(table, tmp_path, capsys, content):
    (config := tmp_path / "bench.toml").write_text(ENGINE)
    assert main(["check", "--config", str(config), str(table(content)), "--suggest"]) == 0
    assert tomllib.loads(capsys.readouterr().out) == tomllib.loads(MAPPING)
