import csv
import errno
import os
from pathlib import Path
from xml.etree import ElementTree

import pytest
from dcmReader.dcm_reader import DcmReader

from mixid.cli import main
from mixid.results.result import PARAMETER_NAMES
from tests.support.results import (
    LOADS,
    POINTS,
    SPEEDS,
    converged,
    failed,
    of_full_model,
    saved,
    truth,
)

HOLE, CORNER = (2500, 35), (6000, 70)
MEASURED = [point for point in POINTS if point not in (HOLE, CORNER)]
RESULTS = [converged(*point, bank) for point in MEASURED for bank in (1, 2)] + [failed(*HOLE)]
ECU_SETTINGS = """
[export]
bank_suffixes = ["", "2"]
decimal_comma = true
labels = { tau_s = "KFTAUS", one_film_x = "Film.X", beta = "" }
units = { tau_s = "ms", shares = "%", speed = "rev/s", load = "-" }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "results.jsonl", RESULTS)
    saved(tmp_path / "few.jsonl", RESULTS[:4])


def export(output, *flags, settings=None, results="results.jsonl"):
    if settings:
        Path("bench.toml").write_text(settings)
        flags += ("--config", "bench.toml")
    return main(["export", results, "--output", output, *flags])


def read_dcm(path):
    reader = DcmReader()
    reader.read(path)
    return {each.name: each for each in reader.get_characteristic_maps()}


def read_cdfx(path):
    def numbers(element):
        return [float(value.text) for value in element.iter("V")]

    maps = {}
    tree = "SW-SYSTEMS/SW-SYSTEM/SW-INSTANCE-SPEC/SW-INSTANCE-TREE/SW-INSTANCE"
    for each in ElementTree.parse(path).iterfind(tree):
        speeds, loads = map(numbers, each.find("SW-AXIS-CONTS"))
        rows = [dict(zip(speeds, numbers(row), strict=True)) for row in each.iter("VG")]
        maps[each.findtext("SHORT-NAME")] = dict(zip(loads, rows, strict=True))
    return maps


def test_dcmreader_reads_back_every_value(caplog):
    assert export("maps.txt", "--format", "dcm") == 0
    maps = read_dcm("maps.txt")
    assert not caplog.records
    assert len(maps) == 2 * 19
    for bank in (1, 2):
        for name in PARAMETER_NAMES:
            rows = maps[f"{name}_bank{bank}"].values
            assert [tuple(row) for row in rows.values()] == [SPEEDS] * len(LOADS)
            for speed, load in MEASURED:
                assert rows[load][speed] == pytest.approx(truth(speed, load, bank)[name], abs=1e-8)
    tau_s = maps["tau_s_bank1"]
    assert (tau_s.unit_x, tau_s.unit_y, tau_s.unit_values) == ("rpm", "%", "s")


def test_cdfx_holds_the_same_as_dcm():
    assert export("maps.dcm", "--smooth") == export("maps.CDFX", "--smooth") == 0
    assert read_cdfx("maps.CDFX") == {name: m.values for name, m in read_dcm("maps.dcm").items()}
    assert "smoothed" in Path("maps.CDFX").read_text()


def test_a_missing_cell_is_harmless_and_marked(capsys):
    export("maps.dcm")
    maps = read_dcm("maps.dcm")
    state, alpha = maps["state_bank1"].values, maps["alpha_bank1"]
    assert (state[70][6000], state[35][2500], state[50][6000]) == (0, 1, 2)
    assert alpha.values[70][6000] == alpha.values[50][6000]
    assert "1 cell(s) MISSING" in alpha.description
    assert "MISSING, not measured: bank 1, 6000 rpm, 70% load" in Path("maps.dcm").read_text()
    assert "52 measured, 2 filled, 2 missing" in capsys.readouterr().err


def test_csv_has_a_row_per_cell_and_leaves_missing_values_empty(capsys):
    assert export("-", "--format", "csv") == 0
    rows = list(csv.DictReader(capsys.readouterr().out.splitlines()))
    cells = {(float(r["speed [rpm]"]), float(r["load [%]"])): r for r in rows if r["bank"] == "1"}
    assert len(rows) == 2 * len(cells) == 2 * len(POINTS)
    assert float(cells[2000, 50]["tau_s [s]"]) == pytest.approx(truth(2000, 50)["tau_s"])
    assert float(cells[2000, 50]["c_std"]) == 0.01
    assert 0 < float(cells[2000, 50]["one_film_error [%]"]) < 5
    assert [cells[HOLE][key] for key in ("state", "runs", "failed_runs")] == ["filled", "0", "1"]
    assert [cells[CORNER][key] for key in ("state", "alpha", "a_std")] == ["missing", "", ""]


def test_a_file_of_mixed_results_says_so(capsys):
    saved(Path("mixed.jsonl"), [converged(2000, 50), of_full_model(3000, 50, "pressure")])
    for name in ("maps.dcm", "maps.cdfx"):
        assert export(name, results="mixed.jsonl") == export("few" + name, results="few.jsonl") == 0
        assert Path(name).read_text().count("MIXED results: ") == 2
        assert "Results: basic model" in Path("few" + name).read_text()
    assert "the tau_s map mixes" in capsys.readouterr().err


@pytest.mark.parametrize(("command", "job"), [("export", "mapping"), ("report", "drawing")])
def test_only_a_long_job_on_a_terminal_shows_progress(command, job, monkeypatch, capsys):
    def errors(is_terminal, long_s):
        monkeypatch.setattr("sys.stderr.isatty", lambda: is_terminal)
        monkeypatch.setattr("mixid.cli.progress.LONG_S", long_s)
        assert main([command, "few.jsonl", "--output", "out.csv"]) == 0
        return capsys.readouterr().err

    assert {"reading", job} <= set(errors(True, 0).split())
    assert "%|" not in (errors(True, 60) + errors(False, 0)).replace(" ", "")


def test_labels_and_units_come_from_the_settings():
    assert export("maps.dcm", settings=ECU_SETTINGS) == 0
    maps, true = read_dcm("maps.dcm"), truth(3000, 50)
    assert {"KFTAUS", "KFTAUS2", "Film.X2"} <= set(maps)
    assert "beta" not in maps
    assert (maps["KFTAUS"].unit_values, maps["KFTAUS"].unit_x) == ("ms", "rev/s")
    assert maps["KFTAUS"].values[0.5][50] == pytest.approx(1000 * true["tau_s"])
    assert maps["c"].values[0.5][50] == pytest.approx(100 * true["c"])

    assert export("maps.csv", settings=ECU_SETTINGS, results="few.jsonl") == 0
    row = next(csv.DictReader(Path("maps.csv").read_text().splitlines(), delimiter=";"))
    assert (row["load"], row["KFTAUS_std [ms]"]) == ("0,2", "3,0")


def test_axes_from_flags():
    assert export("maps.dcm", "--speeds", "2000:3000:250", "--loads", "50, 42.5") == 0
    state = read_dcm("maps.dcm")["state_bank1"].values
    assert list(state) == [42.5, 50]
    assert state[50] == {2000: 2, 2250: 1, 2500: 2, 2750: 1, 3000: 2}


@pytest.mark.parametrize(
    ("arguments", "settings", "message"),
    [
        ("maps.xlsx", None, "--format"),
        ("maps.csv --speeds fast", None, "FIRST:LAST:STEP"),
        ("maps.csv --speeds 1000:2000:0", None, "FIRST:LAST:STEP"),
        ("maps.csv --speeds 1000:8000:1", None, "give 1 to 64 speeds, not 7001"),
        ("maps.csv --loads 1:1e12:1", None, "give 1 to 64 loads"),
        ("maps.csv --speeds 1000:2000:300", None, "steps of 300 from 1000 miss 2000"),
        ("maps.csv --speeds 1,500,2,500", None, "all differ"),
        ("maps.csv --loads nan", None, "positive"),
        ("nowhere/maps.csv", None, "does not exist"),
        (". --format csv", None, "is a folder"),
        ("./few.jsonl --format csv", None, "also an input"),
        ("link.csv", None, "also an input"),
        ("results.jsonl --format csv", None, "holds a recording or results"),
        ("bench.toml --format csv", "bench = 'x'", "also an input"),
        ("maps.csv", "export.units.t_d = 'min'", "'s', 'ms' or 'us'"),
        ("maps.csv", "export.labels.a = '=SUM(A1)'", "export.labels.a"),
        ("maps.csv", "export.labels.a = 'B'", "two maps"),
        ("maps.dcm", "export.bank_suffixes = [' 1', '2']", "bank suffix"),
        ("maps.dcm", "export.bank_suffixes = ['']", "no suffix for bank 2"),
    ],
)
def test_mistakes_get_one_line_and_lose_nothing(capsys, arguments, settings, message):
    Path("link.csv").symlink_to("few.jsonl")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert export(*arguments.split(), settings=settings, results="few.jsonl") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {p: p.read_bytes() for p in Path().iterdir() if p.suffix != ".toml"} == before


def test_a_full_disk_leaves_the_old_file(monkeypatch, capsys):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("maps.csv").write_text("old")
    before = set(Path().iterdir())
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        assert export("maps.csv", results="few.jsonl") == 2
    assert "No space left" in capsys.readouterr().err
    assert (Path("maps.csv").read_text(), set(Path().iterdir())) == ("old", before)
    assert export("maps.csv", results="few.jsonl") == 0
    assert Path("maps.csv").read_text().startswith("bank,")
