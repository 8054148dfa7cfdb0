"""The maps of the ECU's tuned values, tried on the virtual engine."""

import csv
import math
from pathlib import Path

import pytest

from mixid.maps.build import build_maps
from mixid.maps.catalogue import TUNED, WHICH_SET
from mixid.maps.cells import State
from mixid.maps.grid import Grid
from mixid.maps.steady import steady_plant
from mixid.maps.tuned import flaws_between
from mixid.maps.usable import checked
from mixid.model.compensation import Compensation
from mixid.model.film import Film
from mixid.model.load_step import LoadStep, Size
from mixid.model.tuning import best_compensation
from mixid.results.evidence import Benefit, Excursion
from mixid.results.result import Checks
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


def test_every_export_has_them_unless_told_not_to(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path / "results.jsonl", SQUARE)
    settings = "export.labels.tuned_lag = 'KFLAG'\nexport.units.tuned_lag = 'ms'"
    for kind in ("csv", "dcm", "cdfx"):
        assert export(f"plain.{kind}", "--no-tuned") == 0
        assert WHICH_SET not in capsys.readouterr().err + Path(f"plain.{kind}").read_text("utf-8")
        assert export(f"tuned.{kind}", settings=settings) == 0
        assert WHICH_SET in capsys.readouterr().err
        assert kind == "csv" or WHICH_SET in Path(f"tuned.{kind}").read_text("utf-8")
    plain, tuned = (
        next(csv.DictReader(Path(name).read_text().splitlines()))
        for name in ("plain.csv", "tuned.csv")
    )
    assert plain.items() <= tuned.items()
    assert tuned.keys() - plain.keys() == {"KFLAG [ms]", *list(TUNED)[1:]}
    plain, tuned = read_cdfx("plain.cdfx"), read_cdfx("tuned.cdfx")
    assert tuned == {name: each.values for name, each in read_dcm("tuned.dcm").items()}
    assert len(tuned) - len(plain) == len(TUNED)
    assert plain == {name: tuned[name] for name in plain}
    wanted = tuned_in(build_maps(SQUARE, tuned=True).banks[1][3000, 30])
    assert tuned["KFLAG_bank1"][30][3000] == pytest.approx(1000 * wanted.ecu_lag_s)


def rms_pct(result, values):
    """In the load step of the engine that a result describes."""
    plant = steady_plant(checked(result))
    return 100 * Size.of(LoadStep(plant.sample_time_s, 1.0).departure(plant, values)).rms


def doubting(result, doubt_pct):
    """Stating that its errors add so much to an excursion."""
    none, doubt = (Excursion(peak_pct=each, rms_pct=each) for each in (0, doubt_pct))
    sizes = {"uncompensated": doubt, "compensated": doubt, "if_exact": none}
    found = Benefit(load_step_pct=100, hold_s=1, inverse_is_stable=True, **sizes)
    return result.model_copy(update={"checks": Checks(compensation=found)})


@pytest.mark.parametrize(("doubt_pct", "are_alike"), [(3.0, True), (0.1, False)])
def test_a_bank_draws_on_the_other_as_far_as_their_doubts_explain_the_gap(doubt_pct, are_alike):
    banks = [
        doubting(converged(2000, 50, bank, values={"tau_s": tau_s}), doubt_pct)
        for bank, tau_s in ((1, 0.19), (2, 0.21))
    ]
    maps = build_maps(banks, tuned=True)
    lags_s = [cells[2000, 50].values["tuned_lag"] for cells in maps.banks.values()]
    assert lags_s == pytest.approx([0.2, 0.2] if are_alike else [0.19, 0.21], abs=0.002)


def test_runs_are_averaged_as_load_steps_in_which_their_errors_offset_each_other():
    """Two films that burn the fuel alike; the mean of their parameters does not."""
    films = ({"alpha": 0.7, "beta": 0.0, "b": 0.0}, {"alpha": 0.98, "beta": 0.7, "b": 0.8})
    runs = [
        converged(2000, 50, values=film | {"c": 0.2}, std=dict.fromkeys(("a", *film), 0.3))
        for film in films
    ]
    cell = build_maps(runs, tuned=True).banks[1][2000, 50]
    of_mean = Compensation(*map(cell.values.get, ("ecu_lag", "alpha", "beta", "a", "b")))
    assert cell.runs == 2
    assert rms_pct(runs[0], tuned_in(cell)) < 0.1 * rms_pct(runs[0], of_mean)


def test_a_fine_grid_is_interpolated_at_no_real_loss(monkeypatch):
    axes, shares = ([2000 + 40 * n for n in range(26)], [30]), []
    quick = build_maps(SQUARE, *axes, tuned=True, on_progress=shares.append).banks[1]
    assert shares == sorted(shares) and len(set(shares)) > 20
    monkeypatch.setattr("mixid.maps.tuned.LATTICE_NODES", 64)
    exact = build_maps(SQUARE, *axes, tuned=True).banks[1]
    assert quick != exact
    for point, cell in exact.items():
        film = {name: cell.values[name] for name in ("tau_s", *Film._fields)}
        engine = of_full_model(*point, "lambda", values=film)
        found, best = (rms_pct(engine, tuned_in(each)) for each in (quick[point], cell))
        assert found < math.hypot(best, 0.3)
