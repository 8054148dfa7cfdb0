"""The report's sections on the ECU's tables and on proofs."""

import functools
import itertools
import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from lxml import html

from mixid.calibration.export import TableFit
from mixid.calibration.outcome import Fitted, Prediction
from mixid.check.calibration import present_tables
from mixid.cli import main
from mixid.maps.build import build_maps
from mixid.model.changeover import Changeover
from mixid.model.load_step import Size
from mixid.report.page import render_report
from mixid.results.proof import Proof
from mixid.settings import load_settings
from mixid_drivers.a2l.lookup_table import Contents
from mixid_drivers.datasets.dataset import read_dataset
from tests.support.described_tables import A2L, DCM, SETTINGS
from tests.support.results import converged, saved

RESULTS = [converged(speed, load) for speed in (1500, 2000) for load in (35, 50)]
THEIRS = "<b id=theirs>R&D</b>"
FALLING_DCM = DCM.replace("ST/X 30 60", "ST/X 60 30")


def write_inputs(folder, dcm=DCM):
    saved(folder / "results.jsonl", RESULTS)
    a2l = A2L.replace("The TAU", THEIRS)
    for name, text in (("ecu.a2l", a2l), ("base.dcm", dcm), ("bench.toml", SETTINGS)):
        (folder / name).write_text(text, encoding="utf-8")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_inputs(tmp_path)


def run(command, *words):
    return main([command, "results.jsonl", "--config", "bench.toml", *words])


def section(name, page):
    return html.fromstring(page).get_element_by_id(name)


def rows_of(table):
    return [[cell.text_content() for cell in row] for row in table.iter("tr")]


def grids(part, label):
    block = next(it for it in part.find_class("ecu-table") if it.findtext(".//code") == label)
    return [rows_of(table) for table in block.iter("table")]


def markers(figure, style):
    """The values of one kind of marker, read off the ticks as a person would."""
    ticks = [(float(t.get("y")) - 4, np.log(float(t.text))) for t in figure.find_class("y")[0]]
    heights = re.findall(r"M\d+ (\d+)", figure.find_class(style)[0].get("d"))
    return np.exp(np.polyval(np.polyfit(*zip(*ticks, strict=True), 1), np.array(heights, float)))


def prediction(speed, load, bank=1, coolant_c=None, old=1.0, new=0.5, flags=""):
    sizes = (Size(3 * rms, rms) for rms in (2.0, old, new, 0.2, 0.05))
    return Prediction(bank, speed, load, coolant_c, *sizes, *(it in flags for it in "STW"))


@functools.cache
def described():
    """X is over falling loads."""
    with tempfile.TemporaryDirectory() as name:
        write_inputs(Path(name), FALLING_DCM)
        return present_tables(load_settings(Path(name, "bench.toml")))


def tables_section(*predictions):
    """Of a fit that moves X at 30% and 2000 rpm to a half, and the warmest TAU to 60 ms."""
    tables, present = described()
    old = tables.calibration(present)
    values = {label: table.values.copy() for label, table in old.tables.items()}
    values["X"][0, 1], values["TAU"][2] = 0.5, 0.06
    reached = {label: values[label] != table.values for label, table in old.tables.items()}
    fitted = Fitted(old, old.holding(values), reached, list(predictions), [THEIRS])
    return section("tables", render_report([], fit=TableFit(fitted, tables, present)))


def test_tables_are_in_the_ecus_units_and_order_and_mark_what_was_not_reached():
    part = tables_section(prediction(2000, 30))
    before, after = grids(part, "X")
    assert before[:3] == [
        ["", "60", "30"],
        ["1000", "(12.50)", "(31.25)"],
        ["2000", "(18.75)", "37.50"],
    ]
    assert after == [*before[:2], ["2000", "(18.75)", "50.00"], before[3]]
    assert grids(part, "TAU") == [
        [
            ["", "253.15", "303.15", "363.15"],
            ["Before", "(400)", "(200)", "100"],
            ["After", "(400)", "(200)", "60"],
        ]
    ]
    assert grids(part, "LAG") == [[["Before", "(0.0625)"], ["After", "(0.0625)"]]]
    text = part.text_content()
    for words in ("TAU [ms]", "Across: load, r_load [%]. Down: speed, n_eng [1/min]", "TEMPS [K]"):
        assert words in text
    assert text.count(THEIRS) == 2
    assert not part.xpath("//*[@id='theirs']")


def test_a_long_curve_is_cut_to_the_page_and_loses_no_cell():
    tables, present = described()
    kelvin, time_ms = 250.15 + 5 * np.arange(19), 4.0 * np.arange(19)
    present = {**present, "TAU": Contents((kelvin,), time_ms)}
    same = tables.calibration(present)
    reached = {label: np.ones(it.values.shape, bool) for label, it in same.tables.items()}
    fit = TableFit(Fitted(same, same, reached, [prediction(2000, 30)], []), tables, present)
    part = section("tables", render_report([], fit=fit))
    assert re.findall(r"a limit of the label: (\d+)", part.text_content()) == ["1"]  # its 0 ms
    first, second = grids(part, "TAU")
    for row, numbers in ((0, kelvin), (2, time_ms)):
        assert first[row][1:] + second[row][1:] == [f"{it:g}" for it in numbers]


def test_the_summary_tells_the_gain_the_limits_and_what_gets_worse():
    flags = {(1500, 20, 2): "W", (3000, 50, 1): "T", (3000, 50, 2): "T"}
    places = itertools.product((1500, 2000, 3000), (20, 50), (1, 2))
    part = tables_section(
        *(
            prediction(
                n + bank,
                load - 0.1,
                bank,
                flags=own + "S" * (n < 3000),
                new=1.5 if own == "W" else 0.5,
            )
            for n, load, bank in places
            for own in [flags.get((n, load, bank), "")]
        )
    )
    text = part.find_class("summary")[0].text_content()
    for words in (
        "from 3.00% to 1.50% (RMS: 1.00% to 0.50%) as the median of 12",
        "the largest from 3.00% to 4.50%",
        "predictions by the model",
        "x-tau, is the limit at 8 of 12 points and banks, within 1500 to 2000 rpm / 20 to 50% load",
        "The tables are the limit at 3000 rpm / 50% load:",
        "It gets worse at 1500 rpm / 20% load (bank 2)",
    ):
        assert words in text
    second = rows_of(part.find_class("points")[1])[1]
    sizes = ["6.00 / 2.00", "3.00 / 1.00", "4.50 / 1.50", "0.60 / 0.20", "0.05"]
    assert second == ["1500", "20", *sizes, "SW"]
    figure = part.findall(".//figure")[1]
    assert markers(figure, "new") == pytest.approx([1.5, *[0.5] * 5], rel=0.03)
    for style, rms in (("bare", 2), ("old", 1), ("bound", 0.2)):
        assert markers(figure, style) == pytest.approx([rms] * 6, rel=0.03)
    assert [it.text for it in figure.find_class("flag")] == ["SW", "S", "S", "S", "T"]


@pytest.mark.parametrize(
    ("one_c", "other_c", "is_shown"),
    [(90, 91, False), (90, None, False), (90, 75, True), (25, None, True), (25, 25, True)],
)
def test_the_coolant_is_shown_where_it_varies_or_is_cold(one_c, other_c, is_shown):
    part = tables_section(prediction(2000, 50, 1, one_c), prediction(2000, 50, 1, other_c, old=100))
    for shown in (part.find(".//figure"), part.find_class("points")[0]):
        assert ("°C" in shown.text_content()) == is_shown
    for words in ("unstable", "No point gets clearly worse", "Neither the strategy"):
        assert words in part.text_content()


def test_export_and_report_write_the_same_page_with_the_exported_values():
    assert run("export", "--output", "new.dcm", "--report", "export.html") == 0
    assert run("report", "--output", "report.html") == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert page == Path("export.html").read_text(encoding="utf-8")
    before, after = (
        [float(cell.strip("()")) for row in grid[1:] for cell in row[1:]]
        for grid in grids(section("tables", page), "X")
    )
    for shown, name in ((before, "base.dcm"), (after, "new.dcm")):
        assert shown == pytest.approx(read_dataset(Path(name)).entry("X").values, abs=0.006)
    assert before != after
    assert "tuned set" not in page


def test_a_refused_fit_leaves_the_rest_of_the_report(capsys):
    Path("base.dcm").write_text(DCM.replace("FESTWERT LAG", "FESTWERT OTHER"))
    assert run("report", "--output", "report.html") == 0
    page = Path("report.html").read_text(encoding="utf-8")
    reason = re.search("no tables were fitted: (.*LAG.*)", capsys.readouterr().err)[1]
    assert reason in section("tables", page).text_content()
    assert page.count("<article") == len(RESULTS)


@pytest.mark.parametrize("name", ["base.dcm", "ecu.a2l", "bench.toml", "results.jsonl"])
def test_a_report_replaces_no_input(name):
    before = Path(name).read_bytes()
    assert run("report", "--output", name) == 2
    assert run("export", "--output", "new.dcm", "--report", name) == 2
    assert Path(name).read_bytes() == before
    assert not Path("new.dcm").exists()


def test_the_report_does_not_replace_its_export(capsys):
    assert run("export", "--output", "new.dcm", "--report", "./new.dcm") == 2
    assert "is the output too" in capsys.readouterr().err


def test_without_a_calibration_the_maps_begin_with_the_tuned_set():
    assert main(["export", "results.jsonl", "-o", "maps.csv", "--report", "report.html"]) == 0
    part = section("maps", Path("report.html").read_text(encoding="utf-8"))
    assert "These five maps belong in an ECU" in part.text_content()
    assert part.find_class("quantity")[:5] == part.find_class("tuned")
    lag_s = build_maps(RESULTS, tuned=True).banks[1][2000, 50].values["tuned_lag"]
    assert rows_of(part.find_class("heat")[0])[0][::2] == ["50", f"{1000 * lag_s:.1f}"]


def proof(speed, load, new=0.4, **fields):
    def attempt(rms):
        measured, predicted = ({"peak_pct": 3 * it, "rms_pct": it} for it in (rms, rms / 2))
        return {"measured": measured, "noise_pct": 0.1, "predicted": predicted}

    banks = [
        {"bank": bank, "result_id": "r", "inverse_is_stable": True}
        | {"old": attempt(1.6), "new": attempt(bank * new) if new else {}}
        for bank in (1, 2)
    ]
    usual = {"id": f"proof-{speed}-{load}", "source": "can0", "status": "better", "keep": False}
    usual |= {"in_ecu": "old", "load_step_pct": 17.6, "hold_s": 1.2, "steps": 8, "banks": banks}
    return Proof.model_validate(usual | {"speed_rpm": speed, "load_pct": load} | fields)


PROOFS = [
    proof(3001, 50.1, new=2.0, status="worse"),
    proof(1999, 50, keep=True, in_ecu="new"),
    proof(2001, 35, new=None, status="aborted", reason=THEIRS, in_ecu="unknown"),
    proof(None, None, status="aborted", banks=[], load_step_pct=None),
]


@pytest.mark.parametrize("others", [[], ["results.jsonl"]])
def test_proofs_are_shown_with_results_or_alone(others, capsys):
    assert main(["report", *others, saved(Path("proofs.jsonl"), PROOFS), "-o", "report.html"]) == 0
    assert "passed over" not in capsys.readouterr().err
    part = section("proofs", Path("report.html").read_text(encoding="utf-8"))
    text = part.find_class("summary")[0].text_content()
    for words in (
        "4 proofs: 1 better, 1 worse, 2 aborted",
        "from 4.80% to 4.20% (RMS: 1.60% to 1.40%) as the median of 4",
        "It got worse at 3000 rpm / 50% load.",
        "new values (in RAM) at 2000 rpm / 50% load.",
        "could not be read back at 2000 rpm / 35% load.",
    ):
        assert words in text
    rows = rows_of(part.find(".//table"))[1:]
    assert rows[0][:6] == ["2000", "35", "1", "4.80 / 1.60", "–", "0.10 / –"]
    assert rows[0][-1].startswith(THEIRS)
    assert rows[2][4:9] == ["1.20 / 0.40", "0.10 / 0.10", "0.60 / 0.20", "8 × 18%", "✓ Better"]
    assert rows[6][:3] + rows[6][8:10] == ["–", "–", "–", "✕ Aborted", "old values"]
    assert markers(part.findall(".//figure")[1], "new") == pytest.approx([0.8, 4], rel=0.03)
    assert len(part.xpath("//article")) == len(RESULTS) * len(others)
    assert {link[1:] for link in part.xpath("//@href")} <= set(part.xpath("//@id"))


def test_a_proof_that_measured_nothing_claims_no_gain():
    part = section("proofs", render_report([], proofs=PROOFS[-1:]))
    assert "1 proof: 1 aborted. None has measured" in part.text_content()
    assert part.find(".//figure") is None


def test_proofs_are_grouped_by_campaign_and_by_the_tables_that_they_proved():
    tables, present = described()
    old = tables.calibration(present)
    new = old.holding({"LAG": np.array(0.125)})
    reached = {label: np.ones(it.values.shape, bool) for label, it in old.tables.items()}
    fit = TableFit(Fitted(old, new, reached, [prediction(2000, 30)], []), tables, present)
    own = {"id": Changeover(old, new).id, "strategy": "x-tau", "labels": ["LAG", "X", "TAU"]}
    campaign = {"command_id": THEIRS, "set_point": {"speed_rpm": 2340, "load_pct": 42}}
    proofs = [
        proof(None, None, status="aborted", banks=[], **campaign),
        proof(1500, 20, command_id="one", calibration=own | {"id": "other"}),
        proof(2341, 42, calibration=own, **campaign),
        proof(1500, 50, command_id="two", calibration=own | {"id": "other"}),
        proof(3000, 50, command_id="three"),
    ]
    part = section("proofs", render_report([], proofs=proofs, fit=fit))
    titles = part.findall("h3")
    assert [it.text for it in titles] == [
        f"Campaign {THEIRS}: calibration {own['id']}",
        "Single points: calibration other",
        "Single points",
    ]
    for title, verb in zip(titles, ("are", "are not"), strict=False):
        assert title.getnext().text_content().endswith(f"They {verb} the new tables above.")
    speeds = [[row[0] for row in rows_of(table)[1:]] for table in part.iter("table")]
    assert speeds == [["2340"] * 3, ["1500"] * 4, ["3000"] * 2]
