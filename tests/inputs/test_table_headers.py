"""Tables shaped like those of loggers and calibration tools. All hold the same readings."""

import re

import numpy as np
import pytest

from mixid_drivers.errors import InputError
from tests.inputs.test_tables import (
    BODY,
    EXPECTED,
    MAPPING,
    NAMES,
    PLAIN,
    SETTINGS,
    STEPS,
    UNITS,
)
from tests.support.inputs import assert_same_readings, read, settings_from

TITLES = "time [s],n [rpm],air [kg/h],lambda [-],ti [µs]"


def tabs(text):
    return text.replace(",", "\t")


def appended(text, cells):
    return text.replace("\n", f"{cells}\n")


def with_column(text, cell):
    """With one more column after the first."""
    return re.sub(r"(?m)^[^,\n]*,", rf"\g<0>{cell},", text)


def motec(more_columns):
    title = """Format,MoTeC CSV File,,,Workbook,\nVenue,Dyno,,,Worksheet,\nDevice,M1
Log Date,14/03/2024,,,Origin Time,0.000,s\nLog Time,2:03:07 PM,,,Start Time,0.000,s
Sample Rate,200.000,Hz,,End Time,25.000,s\nDuration,25.000,s,,Start Distance,0,m
Range,entire outing,,,End Distance,0,m\nBeacon Markers,12.300\n\n\n"""
    names = appended(NAMES, "".join(f",X{k}" for k in range(more_columns)))
    units, body = appended(UNITS, ",C" * more_columns), appended(BODY, ",1" * more_columns)
    return re.sub(r"[^,\n]+", r'"\g<0>"', f"{title}{names}{units}\n\n{body}")


def labview(body=BODY, start="0"):
    return f"""Channels,4,,,,\nSamples,40,40,40,40,\nDate{",2024/03/14" * 4},
Time{",14:03:07.25" * 4},\nY_Unit_Label,rpm,kg/h,,µs,\nX_Dimension,Time,Time,Time,Time,
X0{f",{start}.0E+0" * 4},\nDelta_X{",0.050000" * 4},\n***End_of_Header***,,,,,
X_Value,n,air,lambda,ti,Comment\n{body}"""


LABVIEW = "LabVIEW Measurement,\nWriter_Version,2\nTime,14:03:07.25\n***End_of_Header***,\n,\n"
FIRST_HALF, SECOND_HALF = BODY[: BODY.index("1.000,2020")], BODY[BODY.index("1.000,2020") :]
HP_TUNERS = "HP Tuners CSV Log File\nVersion: 1.0\n\n[Channel Information]\n0,12,16,52,6210,40\n"
ONE_PER_LINE = list(zip(NAMES.strip().split(","), UNITS.strip().split(","), strict=True))


def listed(form):
    return "".join(form.format(k + 1, *pair) + "\n" for k, pair in enumerate(ONE_PER_LINE))


COMMA_IN_DOUBT = with_column(NAMES, "Oil,sump") + with_column(UNITS, "C") + with_column(BODY, 90)
HEADERS = {
    **{f"motec-{5 + more}": motec(more) for more in range(5)},
    "inca": tabs(
        "ETASAsciiItemFile,record,CrLf,Tab\nsampleCount,40\n"
        + "time,n\\ETKC:1,air\\ETKC:1,lambda\\ES630 / LA:1,ti/XCP:1\nf8,f8,f8,f8,f8\n"
        + '"s","1/min","kg/h","","µs"\n'
        + BODY
    ),
    "canape": ("t[s],Ecu::n[rpm],Ecu::air[kg/h],LA4.lambda[],Ecu::ti[us]\n" + BODY).replace(
        ",", ";"
    ),
    "hp-tuners": HP_TUNERS
    + "Offset,AEM 30-(03x0,2340,5130),n (SAE),air (SAE),lambda,ti\ns,V,rpm,kg/h,λ,µs\n"
    + "\n[Channel Data]\n"
    + with_column(BODY, 2.5),
    "labview": tabs(LABVIEW + labview()),
    "labview-commas": LABVIEW + labview(),
    "labview-decimal-commas": tabs(LABVIEW + labview()).replace(".", ","),
    "labview-comment": tabs(LABVIEW + labview(BODY.replace(",4375\n", ",4375,step 1\n"))),
    "labview-segments": tabs(LABVIEW + labview(FIRST_HALF) + ",\n" + labview(SECOND_HALF, "1")),
    "title-as-wide-as-the-data": "Bench,three,Operator,Miller,warm\n" + PLAIN,
    "title-with-a-table": "Point,Speed,Load,Step,Length\n1,2000,50,6,15\n2,3000,50,6,15\n" + PLAIN,
    "title-lists-300-channels": "".join(f"{k},s{k},0.25\n" for k in range(300)) + PLAIN,
    "title-with-other-delimiter": "Rate\tFilter\n20\t5\n" + PLAIN,
    "numbers-before-a-section": NAMES + UNITS + "0,1,2,3,4\n[Data]\n" + BODY,
    "second-time-with-its-unit": with_column(NAMES, "t_ms") + with_column(UNITS + BODY, ""),
    "comment-never-filled": f"{TITLES},Comment\n{BODY}",
    "column-never-filled": appended(NAMES + UNITS, ",V") + BODY,
    "comment-with-no-name": NAMES + UNITS + appended(BODY, ",steady"),
    "comment-in-one-row": PLAIN.replace(",4375\n", ",4375,step 1, up\n"),
    "comment-in-most-rows": appended(PLAIN, ",ok").replace("375,ok\n", "375\n"),
    "comma-in-a-name": with_column(TITLES + "\n", "Oil, sump [°C]") + with_column(BODY, 90),
    "comma-in-a-name-and-at-the-end": with_column(TITLES + "\n", "Oil, sump [°C]")
    + appended(with_column(BODY, 90), ","),
    "comma-before-the-unit": with_column(TITLES + "\n", "Oil,sump [°C]") + with_column(BODY, 90),
    "comma-in-a-number": with_column(NAMES, "LSU 4,9") + with_column(UNITS + BODY, ""),
    "comment-with-a-longer-name": appended(NAMES, ",User comment") + UNITS + BODY,
    "units-end-early": appended(NAMES, ",flag") + UNITS + appended(BODY, ",1"),
    "labelled-rows": f"Name,{NAMES}Unit,{UNITS}{BODY}",
    "labelled-comments": f"# Columns: {NAMES}# Units: {UNITS}{BODY}",
    "blanks-and-brackets": f"# {TITLES}\n{BODY}".replace(",", " "),
    "units-after-slashes": "Time/s,n/rpm,air / kg/h,lambda,ti/us\n" + BODY,
    "units-in-a-block": f"[Names]\n{NAMES}\n[Units]\n{UNITS}\n[Data]\n{BODY}",
    "units-by-name": f"[Units]\n{listed('{1} = {2}')}\n{NAMES}{BODY}",
    "units-by-name-and-last-delimiter": f"{listed('{1}: {2}')}\n{appended(NAMES + BODY, ',')}",
    "units-one-per-line": f"[Units]\n{listed('{2}')}\n{NAMES}{BODY}",
    "numbered-names": listed("# Column {0}: {1} [{2}]") + BODY,
    "names-and-units-in-turn": listed("Channel = {1}\nUnit = {2}") + BODY,
    "list-of-channels": f"Bench 3\n\nNo,Name,Unit\n{listed('{0},{1},{2}')}\n{BODY}",
    "two-lists": f"[header]\n{listed('{1}')}\n[channel units]\n{listed('{2}')}\n[data]\n{BODY}",
}


@pytest.mark.parametrize("content", HEADERS.values(), ids=HEADERS)
def test_every_header_gives_the_same_readings(table, content):
    found, notes = read(table(content), SETTINGS)
    assert not notes
    assert_same_readings(found, EXPECTED)


@pytest.mark.parametrize(
    "row",
    [
        "#DIV/0!,2000,100.00,0.990,4000",
        "0.000,2000,1",
        "0.000,2000,Err:502,x,4000",
        "0,0,0,0,0,0,0",
    ],
)
def test_a_damaged_first_row_is_skipped_and_counted(table, row):
    found, notes = read(table(re.sub(r"(?m)^0\.000.*", row, PLAIN)), SETTINGS)
    assert notes == ["damaged lines skipped: 1, the first at line 3"]
    assert_same_readings(found, {key: pairs[1:] for key, pairs in EXPECTED.items()})


def test_a_row_that_lost_a_cell_is_not_made_up_by_its_comment(table):
    found, notes = read(table(appended(PLAIN, ",ok").replace(",2003,", ",")), SETTINGS)
    assert notes == ["damaged lines skipped: 1, the first at line 6"]
    assert_same_readings(found, {key: np.delete(v, 3, axis=0) for key, v in EXPECTED.items()})


@pytest.mark.parametrize(
    "content",
    [
        appended(PLAIN, ",").replace(",4375,", ",43"),
        "".join(f"x,{line}" for line in PLAIN.splitlines(True)).replace(",2003,", ","),
    ],
    ids=["cut-before-the-last-delimiter", "time-in-the-second-column"],
)
def test_a_short_row_is_damaged(table, content):
    found, notes = read(table(content), SETTINGS)
    assert notes == ["damaged lines skipped: 1, the first at line 6"]
    assert_same_readings(found, {key: np.delete(v, 3, axis=0) for key, v in EXPECTED.items()})


@pytest.mark.parametrize("header", ["two-lists", "numbered-names", "units-in-a-block"])
@pytest.mark.parametrize("line", ["[Pause]", "paused,by,operator"])
def test_rows_above_an_early_line_of_text_are_data(table, header, line):
    found, (note,) = read(table(HEADERS[header].replace("\n0.500", f"\n{line}\n0.500")), SETTINGS)
    assert note.startswith("damaged lines skipped: 1,")
    assert_same_readings(found, EXPECTED)


def test_the_whole_title_tells_two_columns_apart(table):
    content = with_column(NAMES, "n (SAE)") + with_column(UNITS, "rpm") + with_column(BODY, 900)
    assert_same_readings(read(table(content), SETTINGS)[0], EXPECTED)


def test_haltech_has_its_scales_in_the_types(table):
    types = {"n": "EngineSpeed", "air": "MassOverTime", "lambda": "AFR", "ti": "Time_us"}
    types |= {"map": "Pressure", "clt": "Temperature"} | {f"x{k}": "Raw" for k in range(600)}
    header = "".join(
        f"Channel : {name}\nID : 7\nType : {kind}\nDisplayMaxMin : 20000,0\n"
        for name, kind in types.items()
    )
    rest = "520,3631" + ",0" * 600
    body = "".join(
        f"14:03:{k / 20:06.3f},{2000 + k},{400 + k},{990 + k},{4000 + 125 * k},{rest}\n"
        for k in STEPS
    )
    path = table(f"%DataLog%\nDataLogVersion : 1.1\n{header}Log : 20240314 02:03:00\n{body}")
    with pytest.raises(InputError, match=r"air has values of unknown scale.*the factor"):
        read(path, SETTINGS)

    mapping = MAPPING.replace('"air"', '{ signal = "air", unit = "kg/h", factor = 0.25 }')
    mapping += 'manifold_pressure = "map"\ncoolant_temperature = "clt"'
    found, notes = read(path, settings_from(mapping))
    assert not notes
    for key, pairs in EXPECTED.items():
        np.testing.assert_allclose(found[key] - [14 * 3600 + 180, 0], pairs, atol=1e-9)
    assert found["manifold_pressure"][0, 1] == pytest.approx(52)
    assert found["coolant_temperature"][0, 1] == pytest.approx(89.95)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (COMMA_IN_DOUBT, "7 names.* 6 cells"),
        (appended(COMMA_IN_DOUBT, ","), "8 names.* 7 cells"),
        (TITLES + "\n" + with_column(BODY, 90), "5 names.* 6 cells"),
        (
            tabs(TITLES.replace(" [", "[").replace("n[", "n x[") + "\n" + with_column(BODY, 9)),
            "5 n",
        ),
        (listed("Channel : {1}") + with_column(BODY, 90), "no row of names was found"),
        (LABVIEW + labview(re.sub(r"(?m)^[\d.]+", "", BODY)), "X_Value holds no times"),
        (PLAIN + NAMES + UNITS.replace("kg/h", "g/s") + BODY, "other columns starts at line 44"),
        (f"{TITLES}\n{BODY}{TITLES.replace('kg/h', 'g/s')}\n{BODY}", "starts at line 42"),
    ],
    ids=range(8),
)
def test_a_header_in_doubt_is_refused(table, content, message):
    with pytest.raises(InputError, match=message):
        read(table(content), SETTINGS)


def test_all_missing_units_are_reported_at_once(table):
    with pytest.raises(InputError) as error:
        read(table(NAMES + BODY), SETTINGS)
    assert re.findall(r"(\w+) has no unit", str(error.value)) == ["n", "air", "ti", "Time"]
