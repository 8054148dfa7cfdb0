"""`mixid export` and `mixid check` with [calibration], and [export.labels] against an A2L."""

import csv
import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest
from dcmReader.dcm_reader import DcmReader
from lxml import etree

from mixid.check.calibration import check_calibration, present_tables
from mixid.check.checklist import Checklist
from mixid.cli import main
from mixid.ecu.xcp.journal import Journal
from mixid.settings import load_settings
from mixid.simulator.xcp.dcm import dcm_path, write_dcm
from mixid.simulator.xcp.mapping import calibration_for, command_for
from mixid_drivers.datasets.dataset import WRITERS, read_dataset
from mixid_drivers.errors import InputError
from tests.support.described_tables import A2L, DCM, SETTINGS
from tests.support.parts import program
from tests.support.results import converged, saved
from tests.support.xcp_cell import WRITES, XcpCell

RESULTS = [converged(speed, load) for speed in (1500, 2000) for load in (35, 50)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "results.jsonl", RESULTS)
    for name, text in (("ecu.a2l", A2L), ("base.dcm", DCM), ("bench.toml", SETTINGS)):
        Path(name).write_text(text, encoding="utf-8")


def export(output, *flags, config="bench.toml"):
    return main(["export", "results.jsonl", "--config", str(config), "--output", output, *flags])


def edit(name, old, new):
    text = Path(name).read_text(encoding="utf-8")
    assert old in text
    Path(name).write_text(text.replace(old, new), encoding="utf-8")


def virtual_ecu(folder, strategy, **sections):
    (folder := folder / "cell").mkdir()
    usual = {"xcp": {"command": command_for(strategy)}, "sim": {"xcp": {"strategy": strategy}}}
    return XcpCell(folder, **usual | sections, calibration=calibration_for(strategy))


def shapes_by_a2ltool(a2l):
    """Each characteristic's type, and the kind and most points of its axes."""
    a2ltool = shutil.which("a2ltool", path=sysconfig.get_path("scripts")) or program("a2ltool")
    subprocess.run([a2ltool, a2l, "--output", "again.a2l"], capture_output=True, check=True)
    pattern = r'(?s)/begin CHARACTERISTIC\s+(\S+)\s+"[^"]*"\s+(\w+)(.*?)/end CHARACTERISTIC'
    axis = r"/begin AXIS_DESCR\s+(\w+)\s+\S+\s+\S+\s+(\d+)"
    return {
        label: (kind, [(each, int(count)) for each, count in re.findall(axis, rest)])
        for label, kind, rest in re.findall(pattern, Path("again.a2l").read_text("utf-8"))
    }


def shapes_by_dcmreader(path):
    (reader := DcmReader()).read(path)
    assert not reader.get_distributions()
    found = {each.name: ("VALUE", []) for each in reader.get_parameters()}
    for prefix, kind in (("", "STD_AXIS"), ("fixed_", "FIX_AXIS"), ("group_", "COM_AXIS")):
        for each in getattr(reader, f"get_{prefix}characteristic_lines")():
            found[each.name] = "CURVE", [(kind, len(each.values))]
        for each in getattr(reader, f"get_{prefix}characteristic_maps")():
            (width,) = set(map(len, each.values.values()))
            found[each.name] = "MAP", [(kind, width), (kind, len(each.values))]
    return found


def shapes_by_lxml(path):
    found = {}
    for each in etree.parse(path).iterfind(".//SW-INSTANCE"):
        values = each.find("SW-VALUE-CONT/SW-VALUES-PHYS")
        rows = values.findall("VG")
        counts = [len(rows[0].findall("V")), len(rows)] if rows else [len(values)]
        kinds = each.xpath("SW-AXIS-CONTS/SW-AXIS-CONT/CATEGORY/text()")
        axes = list(zip(kinds, counts, strict=False))
        found[each.findtext("SHORT-NAME")] = each.findtext("CATEGORY"), axes
    return found


def test_an_export_from_the_ecu_has_the_shapes_of_the_a2l(tmp_path):
    cell = virtual_ecu(tmp_path, "x-tau")
    commands = []
    cell.ecu.before_command = lambda packet: commands.append(packet[0])
    with cell.serving():
        assert export("new.dcm", config=cell.config) == export("new.cdfx", config=cell.config) == 0
    assert commands and not WRITES & set(commands)
    described = shapes_by_a2ltool(cell.settings.xcp.a2l)
    wanted = {label: described[label] for label in calibration_for("x-tau")["labels"].values()}
    assert shapes_by_dcmreader("new.dcm") == shapes_by_lxml("new.cdfx") == wanted


@pytest.mark.parametrize("strategy", ["x-tau", "film-mass"])
def test_the_ecu_and_its_own_dataset_give_the_same_tables(strategy, tmp_path):
    cell = virtual_ecu(tmp_path, strategy)
    write_dcm(cell.settings)
    with cell.serving():
        tables, uploaded = present_tables(cell.settings)
    config = cell.config_with(calibration={"dataset": str(dcm_path(cell.settings))})
    _, listed = present_tables(load_settings(config))
    for label, contents in listed.items():
        assert uploaded[label].values == pytest.approx(contents.values)
        for theirs, ours in zip(uploaded[label].points, contents.points, strict=True):
            assert theirs == pytest.approx(ours)
    for kind, writer in WRITERS.items():
        text = writer(tables.entries(tables.calibration(uploaded), uploaded))
        Path(f"same.{kind}").write_text(text, encoding="utf-8", newline="")
    described = shapes_by_a2ltool(cell.settings.xcp.a2l)
    wanted = {label: described[label] for label in listed}
    assert shapes_by_dcmreader("same.dcm") == shapes_by_lxml("same.cdfx") == wanted


def test_a_daemon_is_not_ousted_and_other_software_is_not_read(tmp_path):
    cell = virtual_ecu(tmp_path, "x-tau")
    commands, journal = [], Journal(cell.folder)
    cell.ecu.before_command = commands.append
    with cell.serving():
        assert journal.claim()
        with pytest.raises(InputError, match=r"a daemon holds it.* set calibration\.dataset"):
            present_tables(cell.settings)
        journal.path.touch()
        journal.leave()
        with pytest.raises(InputError, match="mixid release"):
            present_tables(cell.settings)
        assert not commands
        journal.path.unlink()
        edit(cell.settings.xcp.a2l, ' EPK "', ' EPK "old')
        with pytest.raises(InputError, match="other software"):
            present_tables(cell.settings)


def test_dcm_and_csv_hold_the_same_cells(capsys):
    edit("ecu.a2l", 'PHYS_UNIT "s"', 'PHYS_UNIT "=cmd:s"')
    assert export("new.dcm") == 0
    told = capsys.readouterr().err
    old_pct, new_pct = map(float, re.search(r"old ([\d.]+)%.* new ([\d.]+)%", told).groups())
    assert new_pct < 0.7 * old_pct
    assert "3 label(s) of x-tau; the results reach 6 of 10 cells" in told

    assert export("new.csv") == 0
    rows = list(csv.DictReader(Path("new.csv").read_text("utf-8").splitlines()))
    entries, base = read_dataset(Path("new.dcm")).entries(), read_dataset(Path("base.dcm"))
    assert [float(row["new"]) for row in rows] == [v for each in entries for v in each.values]
    old = [value for each in entries for value in base.entry(each.label).values]
    assert [float(row["old"]) for row in rows] == old
    unreached = [row for row in rows if row["reached"] == "no"]
    assert all(row["old"] == row["new"] for row in unreached)
    assert [(it["speed [rpm]"], it["load [%]"], it["coolant [degC]"]) for it in unreached] == [
        ("6000.0", "30.0", ""),
        ("6000.0", "60.0", ""),
        ("", "", "-20.0"),
        ("", "", "30.0"),
    ]
    assert [row["unit"] for row in rows[:2]] == ["'=cmd:s", "%"]
    assert entries[2].axes == base.entry("TAU").axes


@pytest.mark.parametrize(
    ("arguments", "old", "new", "message"),
    [
        ("new.dcm --speeds 2000", "", "", "--speeds makes no sense with [calibration]"),
        ("new.dcm --loads 50", "", "", "--loads makes no sense"),
        ("new.dcm --smooth", "", "", "--smooth makes no sense"),
        ("./base.dcm", "", "", "also an input"),
        ("ecu.a2l --format dcm", "", "", "also an input"),
        ("part.A2L --format dcm", "", "", "is an A2L"),
        ("new.dcm", '"TAU"', '"MIXED"', "MIXED has a FIX_AXIS and a COM_AXIS, which DCM has no"),
        ("new.dcm", 'x = "X"', 'x = "NMAX"', "NMAX"),
        ("new.dcm", 'dataset = "base.dcm"', "", "set dataset to a DCM or CDFX file"),
        ("new.dcm", 'a2l = "ecu.a2l"', "", "set a2l"),
        ("new.dcm", "base.dcm", "ecu.a2l", "ecu.a2l holds no label"),
    ],
)
def test_mistakes_get_one_line_and_lose_nothing(arguments, old, new, message, capsys):
    edit("bench.toml", old, new)
    Path("part.A2L").write_text("/* included */")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert export(*arguments.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_check_tells_the_tables_or_each_problem():
    def lines():
        found = []
        check_calibration(load_settings("bench.toml"), Checklist(found.append, found.append))
        return found

    (line,) = lines()
    assert re.match("ok +calibration: x-tau with LAG, X over load and speed, TAU over cool", line)
    edit("bench.toml", '"LAG"', '"NMAX"')
    edit("base.dcm", "WERT 400 200 100", "WERT 400 200")
    wrong_label, short_curve = lines()
    assert wrong_label.startswith("PROBLEM  calibration.labels.lag: NMAX")
    assert short_curve.endswith("line 18: TAU: it has 2 values, not 3")


def test_the_command_check_has_that_line(tmp_path, capsys):
    cell = virtual_ecu(tmp_path, "x-tau")
    with cell.serving():
        main(["check", "--config", str(cell.config), "--listen", "0.05"])
    assert re.search("ok +calibration: x-tau .* read from the ECU", capsys.readouterr().out)


MAPS = """
xcp.a2l = "ecu.a2l"
xcp.inputs = { speed = "n_eng", load = "r_load" }
export.bank_suffixes = [""]
export.units.shares = "%"
"""
OVER_SPEED_AND_LOAD = """
/begin CHARACTERISTIC FILM "" MAP 0x100 map 0 share 0 99
  /begin AXIS_DESCR STD_AXIS n_eng speed 4 0 10200 /end AXIS_DESCR
  /begin AXIS_DESCR STD_AXIS r_load load 2 0 150 /end AXIS_DESCR
/end CHARACTERISTIC /end MODULE"""


@pytest.mark.parametrize(
    ("label", "old", "new", "message"),
    [
        ("FILM", "", "", None),
        ("one_film_x", "", "", None),
        ("NMAX", "", "", "NMAX is a single value in the A2L, not a map of 2 by 2 over speed"),
        ("TAU", "", "", "TAU is a curve of 3 over t_cool"),
        ("X", "", "", "X is a map of 2 by 4 over r_load [%] and n_eng"),
        ("FLIM", "", "", "has no characteristic FLIM"),
        ("FILM", "r_load load 2", "r_load load 1", "FILM is a map of 4 by 1"),
        ("FILM", "r_load load", "n_eng load", "FILM is a map of 4 by 2 over n_eng [1/min] and n_"),
        ("FILM", "0 share", "0 time", 'FILM is in "ms" in the A2L, not in "%"'),
        ("FILM", "0 99", "0 10", "but the A2L allows 0 to 10"),
        ("one_film_x", "FILM", "t_d", 't_d is in "%" in the A2L'),
    ],
)
def test_the_maps_labels_are_checked_against_the_a2l(label, old, new, message, capsys):
    edit("ecu.a2l", "/end MODULE", OVER_SPEED_AND_LOAD.replace(old, new))
    Path("bench.toml").write_text(f'{MAPS}export.labels.one_film_x = "{label}"')
    assert export("maps.dcm") == (2 if message else 0)
    if message:
        told = capsys.readouterr().err
        assert message in told and "[calibration]" in told and not Path("maps.dcm").exists()
    else:
        assert shapes_by_dcmreader("maps.dcm")[label] == ("MAP", [("STD_AXIS", 2)] * 2)
