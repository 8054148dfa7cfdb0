"""The commands with the strategy rusefi, as its user types them."""

import csv
from pathlib import Path

import pytest

from mixid import InputError
from mixid.check.calibration import check_calibration
from mixid.check.checklist import Checklist
from mixid.cli import main
from mixid.settings import load_settings
from tests.support.density import FOUR, density_result, density_settings
from tests.support.results import saved
from tests.support.rusefi_steps import OFF, excursion_pct, true_results
from tests.support.tunes import CURVES, USUAL, constants_in, write_tune

SETTINGS = '[calibration]\nstrategy = "rusefi"\ndataset = "tune.msq"\n'
RESULTS = true_results({}, [(3000, 40)])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "results.jsonl", RESULTS)
    write_tune(tmp_path / "tune.msq")
    Path("bench.toml").write_text(SETTINGS)


def export(output, *flags, command="export"):
    return main([command, "results.jsonl", "--config", "bench.toml", "--output", output, *flags])


def checked():
    found = []
    check_calibration(load_settings("bench.toml"), Checklist(found.append, found.append))
    return "\n".join(found)


def test_a_partial_tune_under_either_name_and_its_csv(capsys):
    for name in ("wall.msqpart", "wall.MSQ", "wall.MSQ", "wall.csv"):
        assert export(name) == 0
    assert Path("wall.msqpart").read_bytes() == Path("wall.MSQ").read_bytes()
    new = constants_in(Path("wall.msqpart").read_bytes())
    rows = csv.DictReader(Path("wall.csv").read_text().splitlines())
    assert {row["label"]: (float(row["old"]), float(row["new"])) for row in rows} == {
        name: (USUAL[name], new[name]) for name in ("wwaeTau", "wwaeBeta")
    }
    assert "rusEFI's clamp (beta ≤ alpha) holds beta at" in capsys.readouterr().err


def test_an_estimate_with_no_hfm_gives_a_tune_that_holds_lambda():
    result, _ = density_result()
    saved(Path("results.jsonl"), [result])
    assert export("wall.msqpart") == 0
    new, sim = constants_in(Path("wall.msqpart").read_bytes()), density_settings().sim
    point = sim.speed_rpm, sim.load_pct
    after, bare = (excursion_pct(tune, {}, point, **FOUR) for tune in (new, OFF))
    assert after < 0.5 * bare


def test_both_reports_show_the_curves_before_and_after_and_the_clamp():
    write_tune(Path("tune.msq"), complexWallModel=CURVES)
    assert export("wall.msqpart", "--report", "a.html") == export("b.html", command="report") == 0
    beta = constants_in(Path("wall.msqpart").read_bytes())["wwBetaCltValues"][6]
    for page in (Path(name).read_text("utf-8") for name in ("a.html", "b.html")):
        curve = page.partition("<code>wwBetaCltValues")[2].partition("<code>")[0]
        before, after = curve.split("After")
        assert "coolant, wwCltBins [°C]" in before and "(0.60)" in before and ">0.20<" in before
        assert "(0.60)" in after and f">{beta:.2f}<" in after
        assert "What the clamp leaves" in page and "only a proof" not in page


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"injectionMode": "Batch"}, 'its injection mode is "Batch"'),
        ({"injectionMode": "Simultaneous"}, 'its injection mode is "Simultaneous"'),
        ({"fuelAlgorithm": "Alpha-N"}, 'its fuel strategy is "Alpha-N"'),
        ({"wwaeTau": None}, "give a whole tune of rusEFI"),
        ({"wwaeBeta": -0.2}, "wwaeBeta: it holds -0.2"),
        ({"complexWallModel": "Other"}, 'complexWallModel: it is "Other"'),
        ({"complexWallModel": CURVES, "wwTauMapValues": [1, 1]}, "another size than wwMapBins"),
        ({"complexWallModel": CURVES, "units": {"wwMapBins": "%"}}, 'unknown unit "%"'),
    ],
)
def test_a_tune_that_cannot_be_fitted_is_refused_by_export_and_check(capsys, changes, words):
    write_tune(Path("tune.msq"), **changes)
    assert export("wall.msqpart") == 2 and not Path("wall.msqpart").exists()
    assert words in capsys.readouterr().err and words in checked()


def test_check_tells_the_tunes_state_and_what_else_acts_in_a_step():
    assert "tune.msq has wall wetting on its constants" in checked() and "throttle" not in checked()
    write_tune(Path("tune.msq"), wwaeTau=0, tpsTpsAccelTable=[0, 2], wwCltBins=[0] * 8)
    for words in ("switched off", "by the throttle's movement", "only the constants can be fitted"):
        assert words in checked()
    Path("bench.toml").write_text(SETTINGS + "[engine]\ncylinders = 4\n")
    assert "it is 6, but engine.cylinders is 4" in checked()


@pytest.mark.parametrize("name", ["tune.msq", "CurrentTune.msq"])
def test_no_whole_tune_is_replaced_by_a_partial_one(capsys, name):
    whole = write_tune(Path(name)).read_bytes()
    assert export(name) == 2 and Path(name).read_bytes() == whole
    assert "would be lost" in capsys.readouterr().err


def test_what_makes_no_sense_is_refused_with_what_does(capsys):
    for name in ("wall.dcm", "wall.cdfx"):
        assert export(name) == 2 and "--output wall.msqpart" in capsys.readouterr().err
    for command in (["prove"], ["campaign", "--prove"], ["apply", "wall.msqpart"]):
        assert main([*command, "--config", "bench.toml"]) == 2
        assert "load the partial tune" in capsys.readouterr().err
    Path("bench.toml").write_text("")
    assert export("wall.msqpart") == 2 and 'strategy = "rusefi"' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[calibration]\nstrategy = "rusEFI"', "set dataset to your tune"),
        (SETTINGS + 'a2l = "ecu.a2l"', "remove a2l"),
        (SETTINGS + 'labels = { tau = "wwaeTau" }', "remove labels"),
        ('[calibration]\nstrategy = "x-tau"\nwall_model = "curves"', "is for the strategy rusefi"),
    ],
)
def test_settings_that_do_not_suit_it(text, words):
    Path("bench.toml").write_text(text)
    with pytest.raises(InputError, match=words):
        load_settings("bench.toml")
