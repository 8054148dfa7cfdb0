"""What `mixid check` says of a recording: the draft of a [mapping], and the rates."""

import csv
import io
import re
import sys
import tomllib

import numpy as np
import pytest

from mixid.cli import main
from mixid.ecu.dbc.lookup import DEFAULT_DBC
from mixid.settings.load import load_settings
from mixid_drivers.errors import InputError
from tests.inputs.test_table_headers import HEADERS
from tests.inputs.test_tables import BODY, EXPECTED, MAPPING, NAMES, PLAIN, UNITS
from tests.support.inputs import assert_same_readings, bench_traffic, read, settings_from, write_log
from tests.support.parts import ROOT, shared

ENGINE = "[engine]\ncylinders = 4\nbanks = 1\n"


@pytest.fixture
def check(tmp_path, capsys):
    """Runs the command; gives its status and its standard output."""

    def run(recording, settings, *flags):
        (config := tmp_path / "bench.toml").write_text(settings, encoding="utf-8")
        status = main(["check", "--config", str(config), str(recording), *flags])
        return status, capsys.readouterr().out

    return run


@pytest.fixture
def draft(check):
    def run(recording, settings=ENGINE):
        status, output = check(recording, settings, "--suggest")
        assert status == 0 and list(tomllib.loads(output)) == ["mapping"]
        return output

    return run


def completed(draft):
    return settings_from(ENGINE + draft.replace("# injector_dead_time_ms", "injector_dead_time_ms"))


def mapped(draft):
    return tomllib.loads(draft)["mapping"]


def with_titles(*titles):
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerow(titles)
    return text.getvalue() + BODY.replace("\n", ",1" * (len(titles) - 5) + "\n")


@pytest.mark.parametrize("header", ["inca", "motec-8", "hp-tuners", "labview", "two-lists"])
def test_the_draft_and_a_dead_time_read_the_table(draft, table, header):
    path = table(HEADERS[header])
    text = draft(path)
    assert "injector_dead_time_ms" not in mapped(text)
    assert_same_readings(read(path, completed(text))[0], EXPECTED)


@pytest.mark.parametrize(
    "name", ['n "raw"', "n's # 1", "Drehzahl ü 回転 😀", "n\x1b[0m\x7f", "\\n"]
)
def test_any_name_is_valid_toml(draft, check, table, name):
    path = table(with_titles("t [s]", f"{name} (rpm)", "air [kg/h]", "lambda", "ti [us]"))
    assert mapped(draft(path))["speed"] == name
    assert_same_readings(read(path, completed(draft(path)))[0], EXPECTED)
    likely = re.search(r"speed is not mapped; likely: (.*) \(rpm\)", check(path, ENGINE)[1])[1]
    assert tomllib.loads(f"speed = {likely}")["speed"] == name


def test_the_draft_is_ascii_where_the_output_is_not_utf8(table, monkeypatch):
    path = table(with_titles("t [s]", "Kurbelwelle ü 回 [rpm]", "air [kg/h]", "lambda", "ti [us]"))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(written := io.BytesIO(), "cp1252"))
    assert main(["check", str(path), "--suggest"]) == 0
    assert mapped(written.getvalue().decode("ascii"))["speed"] == "Kurbelwelle ü 回"


def test_equal_names_are_told_apart_by_their_devices(draft, table):
    titles = "t [s]", "n\\ETKC:1 [rpm]", "air [kg/h]", "lambda", "ti [us]", "n\\ETKC:2 [rpm]"
    path = table(with_titles(*titles))
    assert_same_readings(read(path, completed(draft(path)))[0], EXPECTED)


def test_lookalikes_are_only_comments(draft, table):
    columns = {"Turbo Speed [rpm]": 9000.0, "Fuel Flow [g/s]": 1.5, "Target Lambda": 1.0}
    columns |= {"PW [ms]": 8.0, "Wideband O2 1 [lambda]": 1.0, "Engine Load [%]": 50.0}
    text = draft(table(recorded(columns | {"Manifold Pressure [kPa]": 55.0})), "")
    assert mapped(text) == {
        "lambda_1": "Wideband O2 1",
        "injection_time": "PW",
        "manifold_pressure": "Manifold Pressure",
    }
    assert '# load = "Engine Load"' in text and "set banks = 1" in text


def test_a_name_that_says_more_than_the_input_is_only_a_comment(draft, table):
    titles = "Time [s]", "Engine Speed [rpm]", "Secondary Air Flow [kg/h]", "Lambda Korrekturfaktor"
    titles += "Inj PW DI [ms]", "Inj PW MPI [ms]", "Relative Manifold Pressure [kPa]"
    text = draft(table(with_titles(*titles, "LAMB_LS_UP[1] (-)")))
    assert mapped(text) == {"speed": "Engine Speed", "injection_time": "Inj PW MPI"}
    assert "LAMB_LS_UP" in text


def test_units_and_a_time_that_are_missing_get_their_place(draft, table):
    found = mapped(draft(table("Elapsed,rpm,maf,lambda,ti\n" + BODY)))
    assert found["time"] == {"signal": "Elapsed", "unit": "?"} and found["lambda_1"] == "lambda"
    assert found["air_flow"] == {"signal": "maf", "unit": "?"}


@pytest.mark.parametrize("example", ["me7", "rusefi", "megasquirt"])
def test_what_the_settings_have_is_kept(draft, table, tmp_path, example):
    text = (ROOT / f"docs/examples/{example}.toml").read_text(encoding="utf-8")
    text += '\n[mapping.command]\ndisable = ["A", { signal = "B", on = 2 }]\nconstants."a.b" = 9.5'
    again = draft(table(PLAIN), text)
    (tmp_path / "again.toml").write_text(again, encoding="utf-8")
    before, after = (load_settings(tmp_path / f"{n}.toml").mapping for n in ("bench", "again"))
    assert all(getattr(before, key) == getattr(after, key) for key in before.model_fields_set)


def test_the_real_me7_log(draft):
    found = mapped(draft(shared("real/me7_road.csv")))
    keys = ("speed", "air_flow", "lambda_1", "injection_time")
    assert [found[key] for key in keys] == ["nmot", "mshfm_w", "lamsoni_w", "te_w"]


def test_a_log_of_frames(draft, tmp_path):
    log = write_log(tmp_path / "log", bench_traffic(0.2))
    assert mapped(draft(log, "")) == {}

    (tmp_path / "own.dbc").write_bytes(DEFAULT_DBC.read_bytes())
    found = mapped(draft(log, '[mapping]\ndbc = "own.dbc"'))
    assert found == {
        "dbc": ["own.dbc"],
        "speed": "EcuSegment.EngineSpeed",
        "air_flow": "Hfm.AirMassFlow",
        "lambda_1": "Lambda.Lambda1",
        "lambda_2": "Lambda.Lambda2",
        "injection_time": "EcuInjection.InjectionTime",
        "coolant_temperature": "EcuStatus.CoolantTemperature",
    }

    foreign = [frame._replace(can_id=frame.can_id + 0x400) for frame in bench_traffic(0.2)]
    assert re.search(r'name your DBC.*\n# dbc = ""\n$', draft(write_log(log, foreign), ""))


def test_check_lists_each_missing_unit_once_and_nothing_else(check, table):
    _, output = check(table(NAMES + BODY), MAPPING)
    problems = re.findall(r"(?m)^PROBLEM +mapping.(\w+): \w+ has no unit", output)
    assert problems == ["speed", "air_flow", "injection_time", "time"] and "4 problems" in output


def recorded(columns, rows=300):
    """A table of titles with levels. A float varies by a percent, and an int stays."""
    noise = 1 + np.random.default_rng(1).normal(0, 0.01, (rows, len(columns)))
    cells = [
        [
            f"{it * (row[k] if isinstance(it, float) else 1):.5g}"
            for k, it in enumerate(columns.values())
        ]
        for row in noise
    ]
    lines = (f"{k / 200:.3f},{','.join(row)}\n" for k, row in enumerate(cells))
    return f"Time [s],{','.join(columns)}\n{''.join(lines)}"


SPEED = {"Engine Speed [rpm]": 2000.0}


@pytest.mark.parametrize(
    ("key", "title", "level"),
    [
        ("speed", "Engine RPM (SAE) [rpm]", 2000.0),
        ("speed", "Drehzahl [1/min]", 2000.0),
        ("speed", "Motordrehzahl - (G28) [/min]", 2000.0),
        ("speed", "Epm_nEng [rpm]", 2000),
        ("air_flow", "Airmass [g/stk]", 0.32),
        ("air_flow", "Luftmasse [mg/Hub]", 320.0),
        ("air_flow", "Air Mass [g/cyl]", 0.32),
        ("air_flow", "maf_g_s", 21.0),
        ("lambda_1", "Lambda Bank 1 Sensor 1", 1.0),
        ("lambda_1", "Lambda vor Kat", 1.0),
        ("lambda_1", "AFR", 14.7),
        ("injection_time", "Einspritzdauer [ms]", 8),
        ("injection_time", "Injectors PW [ms]", 8.0),
        ("manifold_pressure", "map_kpa", 55.0),
    ],
)
def test_the_measured_quantity_gets_a_line_that_works(draft, check, table, key, title, level):
    path = table(recorded({title: level} | ({} if key == "speed" else SPEED)))
    text = draft(path).replace("# injector_dead_time_ms", "injector_dead_time_ms")
    assert re.search(f"ok +{key}: 200 Hz", check(path, ENGINE + text)[1])


@pytest.mark.parametrize(
    ("key", "columns"),
    [
        ("speed", {"Getriebeeingang [1/min]": 2000.0}),
        ("speed", {"nsol [1/min]": 800}),
        ("air_flow", {"Mass Airflow Sensor [Hz]": 3000.0}),
        ("air_flow", {"MAF raw": 512.0}),
        ("air_flow", {"Verbrauch [kg/h]": 5.0}),
        ("air_flow", {"Menge [mg/Hub]": 21.0}),
        ("lambda_1", {"Lambda Sensor Current [mA]": 0.9}),
        ("lambda_1", {"Lambda Current": 0.9}),
        ("lambda_1", {"Lambda": 1}),
        ("lambda_1", {"Lambda": -0.02}),
        ("lambda_1", {"Lambda [lambda]": 14.7}),
        ("lambda_1", {"Closed Loop Goal [lambda]": 1.0}),
        ("lambda_1", {f"Lambda {cylinder}": 1.0 for cylinder in range(1, 5)}),
        ("lambda_1", {"Lambda B": 1.0}),
        ("lambda_2", {"Lambda Sensor 1": 1.0, "Lambda Sensor 2": 1.0}),
        ("lambda_2", {"Lambda B1S1": 1.0, "Lambda B1S2": 1.0}),
        ("injection_time", {"Inj PW DI [ms]": 0.9}),
        ("injection_time", {"Injector PW [%]": 12.0}),
        ("manifold_pressure", {"Manifold Pressure [kPa]": -45.0}),
        ("manifold_pressure", {"MAP [psig]": 9.0}),
    ],
)
def test_another_quantity_gets_no_line(draft, table, key, columns):
    text = draft(table(recorded(columns | ({} if key == "speed" else SPEED))), "")
    assert key not in mapped(text)


def test_values_choose_between_names_that_are_equally_plain(draft, table):
    columns = SPEED | {"Lambda": 1, "Lambda Sensor": 1.0, "MAP [kPa]": -45.0}
    text = draft(table(recorded(columns | {"Manifold Pressure [kPa]": 56.0})))
    assert mapped(text)["lambda_1"] == "Lambda Sensor" and '"Lambda" (but it stays at 1)' in text
    assert mapped(text)["manifold_pressure"] == "Manifold Pressure"


def test_a_banks_lambda_comes_before_the_mean_of_both(draft, table):
    columns = SPEED | dict.fromkeys(("Lambda", "Lambda Bank 1", "Lambda Bank 2"), 1.0)
    found = mapped(draft(table(recorded(columns)), ""))
    assert (found["lambda_1"], found["lambda_2"]) == ("Lambda Bank 1", "Lambda Bank 2")


def test_the_values_of_an_engine_at_rest_are_no_evidence(draft, table):
    assert "lambda_1" in mapped(draft(table(recorded({"RPM [rpm]": 0, "Lambda": 8}))))


def test_the_values_in_frames_are_evidence_too(draft, tmp_path):
    dbc = DEFAULT_DBC.read_text(encoding="utf-8")
    (tmp_path / "own.dbc").write_text(re.sub(r"(SG_ AirMassFlow .*?\()", r"\1-", dbc), "utf-8")
    text = draft(write_log(tmp_path / "log", bench_traffic(0.2)), '[mapping]\ndbc = "own.dbc"')
    assert '# air_flow = "Hfm.AirMassFlow"  # but it reads -' in text


def test_check_calls_no_correction_likely(check, table):
    _, output = check(table(recorded(SPEED | {"Lambda Korrekturfaktor": 1.0})), ENGINE)
    assert "lambda_1 is not mapped; nothing looks like it" in output


ENGINE_COLUMNS = {"n [rpm]": 2000.0, "air [kg/h]": 75.0, "ti [ms]": 8.0}


def notes_on(check, table, columns, engine="", mapping=""):
    """The lines of `check` with a cure for a scale. A replay must note or refuse the same."""
    path = table(recorded(ENGINE_COLUMNS | columns))
    settings = MAPPING.replace("[mapping]", f"{engine}\n[mapping]\n{mapping}")
    said = re.findall(r"(?m)^(note|PROBLEM) +(\w+ reads .*)", check(path, settings)[1])
    if any(kind == "PROBLEM" for kind, _ in said):
        with pytest.raises(InputError, match=re.escape(said[0][1])):
            read(path, settings_from(settings))
    else:
        assert read(path, settings_from(settings))[1] == [text for _, text in said]
    return " ".join(text for _, text in said)


@pytest.mark.parametrize(
    ("ratio", "unit", "level", "cure"),
    [
        (9.8, "AFR", 14.7, "AFR gasoline"),
        (9.0, "AFR", 14.4, "AFR gasoline"),
        (6.4, "AFR", 14.7, "AFR gasoline"),
        (17.2, "AFR", 14.7, "AFR gasoline"),
        (14.7, "AFR", 9.8, "AFR E85"),
        (9.8, "AFR gasoline", 9.8, "AFR E85"),
        (14.7, "AFR", 6.4, "AFR methanol"),
        (14.7, "AFR", 0.85, "lambda"),
        (14.7, "-", 14.7, "AFR gasoline"),
        (14.7, "-", 1000.0, "millilambda"),
        (14.7, "AFR", 22.0, None),
        (14.7, "AFR", 10.6, None),
        (14.7, "-", 1.5, None),
        (14.7, "-", 0.67, None),
        (14.1, "AFR", 14.7, None),
        (11.7, "AFR", 9.8, None),
        (9.8, "AFR", 7.5, None),
        (9.8, "AFR", 12.7, None),
        (9.8, "AFR E85", 14.7, None),
        (9.8, "AFR gasoline", 14.7, None),
    ],
)
def test_a_mixture_on_another_scale_is_named(check, table, ratio, unit, level, cure):
    said = notes_on(check, table, {f"lambda [{unit}]": level}, f"stoichiometric_ratio = {ratio}")
    assert (f'"{cure}"' in said and "mapping.lambda_1" in said) if cure else not said


@pytest.mark.parametrize(
    ("column", "engine", "cure"),
    [
        ({"p [kPa]": -45.0}, "", "offset = 101.3 in mapping.manifold_pressure"),
        ({"p [bar]": -0.45}, "", "offset = 1.013 in"),
        ({"p [kPa]": 30.0}, "displacement_l = 0.8", "offset = 101.3 in"),
        ({"p [kPa]": 130.0}, "displacement_l = 0.8", None),
        ({"p [kPa]": 30.0}, "", None),
        ({"p [kPa]": 0.55}, "", 'would suit unit = "bar"'),
    ],
)
def test_a_relative_pressure_is_named(check, table, column, engine, cure):
    said = notes_on(check, table, {"lambda": 1.0} | column, engine, 'manifold_pressure = "p"')
    assert cure in said if cure else not said


def test_the_advice_for_a_table_is_about_a_table(check, table):
    _, output = check(table(recorded(ENGINE_COLUMNS | {"lambda": 1.0})), MAPPING)
    assert "logged once per segment" in output and not re.search("frames|bus|DBC", output)
    gaps = recorded(ENGINE_COLUMNS | {"lambda": 1}).replace(",1\n", ",NaN\n")
    _, output = check(table(gaps), MAPPING)
    assert "lambda_1 is never valid" in output and not re.search("flag|DBC", output)


def test_a_wrong_unit_is_the_only_finding(check, table):
    _, output = check(table(recorded(ENGINE_COLUMNS | {"lambda": 14.7})), MAPPING)
    assert "1 problem" in output and not re.search("injector_flow|would help", output)


def test_fuel_cut_is_not_blamed_on_units(check, table):
    fired, cut = (recorded(ENGINE_COLUMNS | {"lambda": it}).splitlines(True) for it in (1.0, 4))
    _, output = check(table("".join(fired[:100] + cut[100:])), MAPPING)
    assert "lambda_1: 200 Hz" in output and "check their units" not in output


def logged(rate_hz, update_hz):
    noise = np.random.default_rng(1).normal(size=(2 * update_hz, 2)).repeat(rate_hz // update_hz, 0)
    rows = (
        f"{k / rate_hz:.4f},2000,{75 + air:.3f},{1 + lambda_ / 300:.5f},8000\n"
        for k, (air, lambda_) in enumerate(noise)
    )
    return NAMES + UNITS + "".join(rows)


@pytest.mark.parametrize(
    ("rate_hz", "update_hz", "status", "finding"),
    [
        (20, 20, 2, "PROBLEM +air_flow comes at 20 Hz, .* too slow for a run to converge"),
        (50, 50, 2, "PROBLEM +air_flow comes at 50 Hz"),
        (200, 20, 2, "PROBLEM +air_flow changes at only 20 Hz, lambda_1 changes"),
        (100, 100, 0, "note +air_flow comes at 100 Hz, .* may not converge"),
        (200, 200, 0, None),
    ],
)
def test_a_slow_log_is_a_problem(check, table, rate_hz, update_hz, status, finding):
    found, output = check(table(logged(rate_hz, update_hz)), MAPPING)
    assert found == status
    assert re.search(finding, output) if finding else "converge" not in output


@pytest.mark.parametrize(("air_hz", "status"), [(10, 2), (50, 0)])
def test_segment_frames_allow_slower_signals(check, tmp_path, air_hz, status):
    frames = [
        frame
        for frame in bench_traffic()
        if frame.can_id != 0x110 or int(1000 * (frame.time_s % 1)) % (1000 // air_hz) == 0
    ]
    found, output = check(write_log(tmp_path / "log", frames), "")
    assert found == status and f"air_flow comes at {air_hz} Hz" in output
