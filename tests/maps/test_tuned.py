"""The maps of the ECU's tuned values, tried on the virtual engine."""

import csv
from pathlib import Path

import pytest

from mixid.maps.build import State, build_maps
from mixid.maps.catalogue import TUNED
from mixid.maps.grid import Grid
from mixid.maps.tuned import flaws_between
from mixid.model.compensation import Compensation
from mixid.model.film import Film
from mixid.model.tuning import best_compensation
from tests.maps.test_export import export, read_cdfx, read_dcm
from tests.support.load_steps import size_pct
from tests.support.loop import settings_of
from tests.support.proof import ready_loop, true_plant, true_results
from tests.support.results import converged, of_full_model, saved

STEADY = {"brake_yield_pct": 0, "unregulated_rail": False}
SQUARE = [of_full_model(speed, load, "lambda") for speed in (2000, 3000) for load in (30, 50)]


def tuned_in(cell, films=1):
    return Compensation(*(cell.values[name] for name in TUNED), films)


@pytest.mark.parametrize(("structure", "films"), [("bank", 1), ("cylinder", 3)])
def test_they_beat_the_engines_own_film_and_leave_out_the_test_cells_flaws(structure, films):
    sim = {"speed_rpm": 3000, "load_pct": 60, "film_load_exponent": -0.5}
    sim |= {"film_structure": structure, "hfm_tail_share": 0}
    loop = ready_loop(sim | {"brake_yield_pct": 1.5, "unregulated_rail": True})
    cell = build_maps(true_results(loop), tuned=True).banks[1][3000, 60]
    own = Compensation.exact(
        cell.values["ecu_lag"], Film(*map(cell.values.get, Film._fields)), films
    )
    steady = settings_of(sim=sim | STEADY)
    tuned, plain, of_bench, of_truth = (
        size_pct(steady, values, 1.0).rms
        for values in (
            tuned_in(cell, films),
            own.stabilised(40 / 3000),
            best_compensation(true_plant(loop.settings)),
            best_compensation(true_plant(steady), stays_near=True),
        )
    )
    assert tuned == pytest.approx(of_truth, rel=0.02)
    assert tuned < 0.6 * min(plain, of_bench)


def test_they_allow_for_a_lead_that_has_used_up_all_of_the_ecus_lag():
    loop = ready_loop(STEADY | {"speed_rpm": 5000, "tau_s": 0.015, "injection_lead_deg": 720})
    cell = build_maps(true_results(loop), tuned=True).banks[1].popitem()[1]
    assert cell.values["ecu_lag"] == pytest.approx(0, abs=1e-9)
    of_truth = best_compensation(true_plant(loop.settings), stays_near=True)
    assert tuned_in(cell, 3) == pytest.approx(of_truth, abs=0.005)


def test_a_filled_cell_is_tuned_too_and_a_missing_one_is_not():
    cells = build_maps(SQUARE, [2000, 2500, 4000], [30], tuned=True).banks[1].values()
    assert [cell.state("tuned_a") for cell in cells] == list(State)
    assert all(tuned_in(cell).flaw() is None for cell in cells if cell.entries)


def test_with_no_effects_they_are_the_engines_own():
    cell = build_maps([converged(2000, 70)], tuned=True).banks[1][2000, 70]
    own = [cell.values[name] for name in ("tau_s", "alpha", "beta", "a", "b")]
    assert tuned_in(cell)[:5] == pytest.approx(own)


@pytest.mark.parametrize(
    "name",
    ["residual_share", "mixing_s", "film_steady_evaporation", "hfm_tail_share", "exhaust_shape_2"],
)
@pytest.mark.parametrize("value", [-1e8, 1.0, 1e8])
def test_a_damaged_effect_gives_no_harmful_values(name, value):
    result = of_full_model(2000, 50, "lambda", {name: value})
    assert tuned_in(build_maps([result], tuned=True).banks[1][2000, 50]).flaw() is None


def test_values_that_no_ecu_should_get_are_left_out_and_named(tmp_path):
    slow = converged(3000, 50, values={"tau_s": 3.0})
    results = saved(tmp_path / "slow.jsonl", [converged(2000, 50), slow])
    (note,) = build_maps([slow], tuned=True).notes
    assert "no tuned values at 3000 rpm and 50% load: tau_s is 3 s" in note
    path = str(tmp_path / "maps.dcm")
    assert export(path, "--tuned", results=results) == 0
    assert "MISSING, no tuned values: bank 1, 3000 rpm, 50% load" in Path(path).read_text()
    row = read_dcm(path)["tuned_lag_bank1"].values[50]
    assert row[3000] == row[2000] < 1


def test_two_sound_sets_with_an_unstable_one_between_them_are_found():
    first, second = Compensation(0.1, 0.9, 0.0, 0.8, 0.0), Compensation(0.1, 0.2, 0.0, 1.9, -1.2)
    assert (first.flaw(), second.flaw()) == (None, None)
    grid = Grid((2000, 3000, 4000), (50,))
    tuned = {(2000, 50): first, (3000, 50): first, (4000, 50): second}
    assert flaws_between(grid, tuned) == [(3500, 50)]


def test_the_flag_only_adds_to_each_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "results.jsonl", SQUARE)
    settings = "export.labels.tuned_lag = 'KFLAG'\nexport.units.tuned_lag = 'ms'"
    for kind in ("csv", "dcm", "cdfx"):
        assert export(f"plain.{kind}") == export(f"tuned.{kind}", "--tuned", settings=settings) == 0
    plain, tuned = (
        list(csv.reader(Path(name).read_text().splitlines())) for name in ("plain.csv", "tuned.csv")
    )
    assert [row[: -len(TUNED)] for row in tuned] == plain
    assert tuned[0][-5:] == ["KFLAG [ms]", "tuned_alpha", "tuned_beta", "tuned_a", "tuned_b"]
    plain, tuned = read_cdfx("plain.cdfx"), read_cdfx("tuned.cdfx")
    assert tuned == {name: each.values for name, each in read_dcm("tuned.dcm").items()}
    assert len(tuned) - len(plain) == len(TUNED)
    assert plain == {name: tuned[name] for name in plain}
    wanted = tuned_in(build_maps(SQUARE, tuned=True).banks[1][3000, 30])
    assert tuned["KFLAG_bank1"][30][3000] == pytest.approx(1000 * wanted.ecu_lag_s)
