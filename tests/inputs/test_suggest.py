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
    titles = "Time [s]", "Turbo Speed [rpm]", "Fuel Flow [g/s]", "Target Lambda", "PW [ms]"
    titles += "Wideband O2 1 [lambda]", "Engine Load [%]", "Manifold Pressure [kPa]"
    text = draft(table(with_titles(*titles)), "")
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
    assert "Name your DBC" in draft(write_log(log, foreign), "")


def test_check_lists_each_missing_unit_once_and_nothing_else(check, table):
    _, output = check(table(NAMES + BODY), MAPPING)
    problems = re.findall(r"(?m)^PROBLEM +mapping.(\w+): \w+ has no unit", output)
    assert problems == ["speed", "air_flow", "injection_time", "time"] and "4 problems" in output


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
