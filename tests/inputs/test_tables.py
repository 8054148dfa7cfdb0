import re

import numpy as np
import pytest

from mixid.settings.load import load_settings
from mixid_drivers.errors import InputError
from tests.support.inputs import assert_same_readings, read, settings_from
from tests.support.parts import ROOT, shared

MAPPING = """[engine]
cylinders = 4
banks = 1
[mapping]
speed = "n"
air_flow = "air"
lambda_1 = "lambda"
injection_time = "ti"
injector_dead_time_ms = 0
"""
SETTINGS = settings_from(MAPPING)
STEPS = np.arange(40)
EXPECTED = {
    key: np.column_stack((STEPS / 20, values))
    for key, values in {
        "speed": 2000 + STEPS,
        "air_flow": 100 + STEPS / 4,
        "lambda_1": (990 + STEPS) / 1000,
        "injection_time": (4000 + 125 * STEPS) * 1e-3,
    }.items()
}
NAMES, UNITS = "Time,n,air,lambda,ti\n", "s,rpm,kg/h,-,µs\n"
BODY = "".join(
    f"{k / 20:.3f},{2000 + k},{100 + k / 4:.2f},{(990 + k) / 1000:.3f},{4000 + 125 * k}\n"
    for k in STEPS
)
PLAIN = NAMES + UNITS + BODY
GERMAN = PLAIN.replace(",", ";").replace(".", ",")


def timed(spell):
    return NAMES + UNITS + re.sub(r"(?m)^[\d.]+", lambda match: spell(float(match[0])), BODY)


TABLES = {
    "plain": PLAIN.encode(),
    "latin-1": PLAIN.encode("latin-1"),
    "unicode-text": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "german": ("sep=;\n" + GERMAN).encode("utf-8-sig"),
    "thousands": GERMAN.replace(";20", ";2.0").encode(),
    "quoted-commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ",").encode(),
    "padded": PLAIN.replace(",", "  ,\t".strip("\t") + " ").encode(),
    "blanks": PLAIN.replace(",", "   ").encode(),
    "trailing-delimiter": (NAMES + UNITS + BODY.replace("\n", ",\n")).encode(),
    "titles": ("Bench 3, run 7\nRate,20,5\nDate,2026-01-05,,,\n\n" + PLAIN).encode(),
    "aliases": ("t,nmot,ml,lam,te\n" + UNITS + NAMES.replace("Time", "") + BODY).encode(),
    "units-first": (UNITS + NAMES + BODY).encode(),
    "units-in-names": ("# time [s],n (rpm),air[kg/h],lambda,ti [us]\n" + BODY).encode(),
    "empty-rows": PLAIN.replace("\n1.000", "\n\n,,,,\n# pause\n1.000").encode(),
    "repeated-header": PLAIN.replace("\n1.000", f"\n{NAMES}{UNITS}1.000").encode(),
    "no-last-newline": PLAIN.rstrip().encode(),
    "milliseconds": timed(lambda s: f"{1000 * s:.0f}").replace("s,rpm", "ms,rpm").encode(),
    "clock": timed(lambda s: f"14:03:{s:06.3f}").encode(),
    "date": timed(lambda s: f"2026-01-05T14:03:{s:06.3f}Z").encode(),
}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_every_style_of_table_reads_the_same(table, content):
    found, notes = read(table(content), SETTINGS)
    assert not notes
    assert_same_readings(found, EXPECTED)


def test_an_empty_cell_is_no_reading_and_not_available_is_a_gap(table):
    found, notes = read(table(PLAIN.replace("2003", "").replace("2005", "#N/A")), SETTINGS)
    assert not notes and len(found["air_flow"]) == 40
    np.testing.assert_array_equal(found["speed"][2:5], [[0.1, 2002], [0.2, 2004], [0.25, np.nan]])


@pytest.mark.parametrize(
    "row",
    [
        "0.150,2003,100.75,0.993",
        "0.150,2003,100,75,0.993,4375",
        "0.150,2O03,100.75,0.993,4375",
        '0.150,"2003,100.75,0.993,4375',
        ",2003,100.75,0.993,4375",
        "0.150,2_003,100.75,0.993,4375",
    ],
)
def test_a_damaged_row_is_skipped_whole(table, row):
    found, notes = read(table(re.sub(r"(?m)^0\.150.*", row, PLAIN)), SETTINGS)
    assert notes == ["damaged lines skipped: 1, the first at line 6"]
    assert_same_readings(found, {key: np.delete(v, 3, axis=0) for key, v in EXPECTED.items()})


def test_a_number_cut_at_the_end_is_not_read(table):
    found, notes = read(table(PLAIN[:-2]), SETTINGS)
    assert notes == ["damaged lines skipped: 1, the first at line 42"]
    assert_same_readings(found, {key: pairs[:-1] for key, pairs in EXPECTED.items()})


@pytest.mark.parametrize("time", ["10.150", "0.950", "-7.000"])
def test_a_damaged_time_costs_one_row(table, time):
    found, notes = read(table(PLAIN.replace("\n0.150", f"\n{time}")), SETTINGS)
    assert notes == ["damaged timestamps skipped: 1, the first at line 6"]
    assert_same_readings(found, {key: np.delete(v, 3, axis=0) for key, v in EXPECTED.items()})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (NAMES + BODY, 'mapping.speed: n has no unit; write { signal = "n", unit ='),
        (PLAIN.replace("s,rpm", ",rpm"), "mapping.time: Time has no unit"),
        (PLAIN.replace("Time", "x"), "mapping.time: no column is named like a time"),
        (PLAIN.replace("air", "airf"), "no column air; did you mean airf"),
        (PLAIN.replace("air", "n"), "columns 2 and 3 are both n"),
        (BODY, "no row of names was found above the numbers, which start at line 1"),
        (PLAIN.replace("Time,", ""), "line 1 has 4 names, but the rows below it have 5 cells"),
        (
            NAMES + UNITS + BODY.replace(".", ","),
            "line 1 has 5 names, but the rows below it have 8",
        ),
        (PLAIN + "Time,air,n,lambda,ti\n" + BODY, "other columns starts at line 43"),
        (timed(lambda s: f"{s:.0f}"), "timestamps are too coarse"),
        (timed(lambda s: f"{1000 * s:.0f}"), "the unit of time"),
        (GERMAN.replace(";20", ";2.0").replace(";0,9", ";0.9").replace(";1,0", ";1.0"), "two mean"),
    ],
    ids=range(12),
)
def test_an_ambiguous_table_is_refused(table, content, message):
    with pytest.raises(InputError, match=message):
        read(table(content), SETTINGS)


def test_a_table_takes_no_signal_from_the_built_in_bus(table):
    with pytest.raises(InputError, match=r"is a table, and \[mapping\] lacks speed"):
        read(table(PLAIN))


def test_the_real_me7_log():
    found, notes = read(shared("real/me7_road.csv"), load_settings(ROOT / "docs/examples/me7.toml"))
    assert notes == ["damaged lines skipped: 1, the first at line 1055"]  # its last line is cut
    assert len(found["speed"]) == 1030 and found["speed"][:, 1].max() == 5560
    assert found["lambda_1"][0].tolist() == [0, 0.998537]
