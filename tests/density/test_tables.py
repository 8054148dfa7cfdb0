"""Maps, tables, report and `check` for engines with no HFM."""

import csv
from pathlib import Path

import pytest

from mixid.cli import main
from mixid.maps.build import build_maps
from mixid.maps.catalogue import TUNED
from mixid.model.compensation import NO_COMPENSATION, Compensation
from mixid.model.film import film_count
from mixid.simulator.script import record_standard_run
from tests.support.density import density_result, density_settings
from tests.support.described_tables import A2L, DCM, SETTINGS
from tests.support.load_steps import size_pct
from tests.support.results import of_full_model, saved

STEADY = {"brake_yield_pct": 0, "unregulated_rail": False}


@pytest.fixture(autouse=True)
def results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = [density_result()[0], density_result(load_pct=30, injectors_together=2)[0]]
    found = [it.model_copy(update={"id": f"{n}-1", "run_id": str(n)}) for n, it in enumerate(found)]
    saved(tmp_path / "results.jsonl", found)
    return found


@pytest.mark.parametrize("flags", [[], ["--smooth"]])
def test_the_export_has_every_map_but_tau_s(flags):
    assert (
        main(["export", "results.jsonl", "--output", "m.csv", "--loads", "30,40,50", *flags]) == 0
    )
    rows = list(csv.DictReader(Path("m.csv").read_text().splitlines()))
    assert [row["state"] for row in rows] == ["measured", "filled", "measured"]
    assert not any(title.startswith("tau_s ") for title in rows[0])
    assert all(row["t_d [s]"] and row["tuned_a"] and row["ecu_lag [s]"] for row in rows)


def test_the_tuned_values_hold_lambda_on_the_virtual_engine(results):
    maps = build_maps(results, loads_pct=[30, 40, 50], tuned=True)
    for (_, load_pct), cell in maps.banks[1].items():
        values = Compensation(*map(cell.values.get, TUNED), film_count(maps.film_structure, 4))
        engine = density_settings(load_pct=load_pct, **STEADY)
        tuned, none = (size_pct(engine, each, 1.5).rms for each in (values, NO_COMPENSATION))
        assert tuned < 0.4 * none


def test_results_by_an_hfm_are_not_mixed_in(results):
    by_hfm = of_full_model(3000, 50, "lambda", sample_time_s=0.01)
    maps = build_maps([*results, by_hfm])
    assert len(maps.grid.speeds_rpm) == 1
    assert any("only one air input" in note for note in maps.notes)


def test_the_ecus_tables_are_fitted_and_reported():
    engine = "[engine]\ncylinders = 4\nbanks = 1\n"
    for name, text in (("ecu.a2l", A2L), ("base.dcm", DCM), ("bench.toml", SETTINGS + engine)):
        Path(name).write_text(text, encoding="utf-8")
    command = ["export", "results.jsonl", "--config", "bench.toml", "--output", "new.dcm"]
    assert main([*command, "--report", "report.html"]) == 0
    page = Path("report.html").read_text(encoding="utf-8")
    assert "air from manifold pressure and so no τs" in page
    assert "Manifold time constant" not in page


def test_check_finds_no_problem_and_names_the_air_input(capsys):
    record_standard_run(density_settings(), "run.log")
    Path("bench.toml").write_text("[engine]\ncylinders = 4\nbanks = 1")
    assert main(["check", "run.log", "--config", "bench.toml"]) == 0
    said = capsys.readouterr().out
    assert "the air comes from manifold pressure" in said and "injections_per_cycle" in said
