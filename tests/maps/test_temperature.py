"""Cold and warm results stay apart, and a warm-up's windows reach the tables."""

import csv
from pathlib import Path

import pytest

from mixid.calibration.sites import sites_of
from mixid.cli import main
from mixid.maps.build import build_maps
from mixid.maps.pooling import doubt_by_error_bars
from mixid.maps.selection import select
from mixid.maps.steady import steady_plant
from mixid.model.load_step import LoadStep
from mixid.pipeline.wiring import overruled
from mixid.report.page import render_report
from mixid.results.benefit import doubt_share
from mixid.results.load import read_results
from mixid.results.result import Result
from tests.support.parts import ROOT
from tests.support.results import converged, failed, of_full_model, saved, truth

COLD, WARM, WARM_UP = (
    str(ROOT / "tests" / "data" / "temperatures" / f"{name}.jsonl")
    for name in ("cold45", "warm90", "warm_up")
)
"""Simulated, and stored before results had conditions."""
COOLANT = "coolant [degC]"


def at(coolant_c, speed=2000, load=50, **keys):
    slow = {"alpha": 0.9} if coolant_c is not None and coolant_c < 60 else {}
    return converged(speed, load, conditions={"coolant_c": coolant_c}, **{"values": slow} | keys)


def csv_of(capsys, *paths):
    assert main(["export", *paths, "--format", "csv", "--output", "-"]) == 0
    output, said = capsys.readouterr()
    return list(csv.DictReader(output.splitlines())), said


@pytest.mark.parametrize("smooth", [False, True])
def test_cold_results_move_no_cell_of_the_warm_maps(smooth):
    warm = [at(90, 2000), at(None, 3000), at(75, 4000)]
    cold = [at(45, 2000), at(45, 2500), at(30, 5000), failed(3000, 50, conditions={"coolant_c": 9})]
    alone, mixed = (
        build_maps(results, [2000, 2500, 3000, 5000], smooth=smooth, tuned=True)
        for results in (warm, warm + cold)
    )
    assert mixed.banks == alone.banks
    assert alone.notes == ()
    (note,) = mixed.notes
    assert "warm engine, at 75 to 90 °C. They leave out 3 result(s) at 30 to 45 °C" in note


def test_the_report_and_the_files_say_what_their_maps_leave_out(tmp_path):
    results = [at(90), at(90, 3000), at(45)]
    texts = [render_report(results)]
    for path in (tmp_path / "maps.dcm", tmp_path / "maps.cdfx"):
        assert main(["export", saved(tmp_path / "in.jsonl", results), "--output", str(path)]) == 0
        texts.append(path.read_text("utf-8"))
    assert all("leave out 1 result(s) at 45 °C" in text for text in texts)


def test_with_no_warm_result_the_maps_are_of_the_commonest_temperature():
    maps = build_maps([at(44, 2000), at(47, 3000), at(58, 2000, values={"alpha": 0.8})])
    assert [cell.values["alpha"] for cell in maps.banks[1].values()] == pytest.approx([0.9, 0.9])
    assert "not warm, at 44 to 47 °C. They leave out 1 result(s) at 58 °C" in maps.notes[0]


def test_an_engine_that_runs_at_the_edge_of_warm_is_not_split():
    maps = build_maps([at(68, 2000), at(72, 3000)])
    assert (maps.grid.speeds_rpm, maps.notes) == ((2000, 3000), ())


def test_the_csv_has_a_row_for_each_temperature_whatever_the_limit(tmp_path, capsys):
    (config := tmp_path / "bench.toml").write_text("limits.min_coolant_c = 40")
    results = saved(tmp_path / "in.jsonl", [at(90), at(45), at(0, 3000)])
    rows, _ = csv_of(capsys, results, "--config", str(config))
    assert [(row["speed [rpm]"], row[COOLANT], float(row["alpha"])) for row in rows] == [
        ("2000.0", "45.0", pytest.approx(0.9)),
        ("2000.0", "90.0", pytest.approx(truth(2000, 50)["alpha"])),
        ("3000.0", "0.0", pytest.approx(0.9)),
    ]
    assert all(row["tuned_a"] for row in rows)


def test_of_stored_runs_that_disagree_the_last_counts_on_both_banks(capsys):
    (row,), said = csv_of(capsys, COLD, WARM)
    assert (row["bank"], float(row["alpha"])) == ("2", pytest.approx(0.663, abs=0.001))
    assert "disagree" in said and "replay the recordings" in said


def test_all_the_later_runs_that_agree_are_kept():
    runs = [at(None, values={"alpha": alpha}) for alpha in (0.705, 0.9, 0.7, 0.71)]
    cell = build_maps(runs).banks[1][2000, 50]
    assert (cell.runs, cell.values["alpha"]) == (3, pytest.approx(0.705, abs=0.001))


def test_a_replay_gives_a_stored_result_its_temperature():
    stored = at(None, values={"alpha": 0.9})
    assert [run.coolant_c for run in select([at(45), stored]).usable] == [45]


def test_a_warm_up_gives_a_table_over_coolant_with_all_its_windows(capsys):
    rows, _ = csv_of(capsys, WARM_UP)
    for result in read_results([WARM_UP]).results:
        own, stored = [r for r in rows if r["bank"] == str(result.bank)], result.checks.warm_up
        assert [float(row[COOLANT]) for row in own] == stored.coolant_c
        for name in ("alpha", "b", "c"):
            found = [float(row[name]) for row in own]
            assert found == pytest.approx(stored.curves[name].value, abs=2e-4)
    assert len(rows) == 11
    assert [row[COOLANT] for row in rows if row["t_d [s]"]] == ["87.5"]


def test_each_window_is_a_site_whose_doubt_follows_from_its_error_bars():
    sites = sites_of(select(read_results([WARM_UP]).results).usable)
    first = [site for site in sites if site.bank == 1]
    assert [site.coolant_c for site in first] == [28.2, 38.1, 48.1, 58.1, 78.0, 87.5]
    assert [site.coolant_c for site in sites if site.is_warm] == [87.5]
    assert [site.plant.exact.alpha for site in first[:2]] == [0.8685, 0.8519]
    assert len({site.plant.effects for site in first}) == 1
    assert len(sites) == 11 and all(0.002 < site.doubt.rms < 0.03 for site in sites)


@pytest.mark.parametrize("path", [COLD, WARM, WARM_UP], ids=lambda path: Path(path).stem)
def test_error_bars_give_about_the_doubt_that_the_estimator_states(path):
    run = select(read_results([path]).results).usable[0]
    plant = steady_plant(run)
    found = doubt_by_error_bars(run, plant, LoadStep(plant.sample_time_s, plant.hold_s))
    assert 0.5 < found.rms / doubt_share(run.result.checks.compensation, plant.hold_s).rms < 2.5


def warmed_up(**fields):
    last = truth(2000, 50)
    curves = {name: {"value": [value] * 2, "std": [0.01] * 2} for name, value in last.items()}
    curves["alpha"]["value"][0] = 0.85
    checks = {"warm_up": {"coolant_c": [30, 85], "curves": curves}}
    return of_full_model(2000, 50, "lambda", checks=checks, **fields)


def test_a_window_keeps_the_manifold_of_its_run():
    warm, cold = map(steady_plant, select([warmed_up()]).usable)
    assert cold.film_lead_s > 1.5 * warm.film_lead_s
    assert cold.manifold_s == pytest.approx(warm.manifold_s)


def test_the_windows_of_a_miswired_bank_feed_nothing():
    miswired = Result.model_validate(overruled(dict(warmed_up()), "Exchanged."))
    assert len(select([at(90), miswired]).usable) == 1
    assert len(select([at(90), warmed_up(status="not_converged")]).usable) == 3
