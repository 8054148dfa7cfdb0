"""Recordings of engines with no HFM: the estimate, the choice of the air input, and road logs."""

import json
from dataclasses import replace

import jsonschema
import numpy as np
import pytest

from bench.runs import scored
from bench.scoring import as_reported, errors, is_falsely_converged, miss_of
from mixid import InputError, Result, Settings, load_settings, replay
from mixid.cli import main
from mixid.ecu.dbc.codec import BusCodec
from mixid.estimation.profile.learning import learn
from mixid.pipeline.ordinary import RECIPE
from mixid.pipeline.replay import identify
from mixid.signals import ECU_FUNCTIONS, Series, Signal
from mixid.simulator.script import record_standard_run, standard_run
from tests.support.density import FOUR, density_result, density_run, density_settings
from tests.support.parts import ROOT, shared
from tests.support.runs import batch_of, changed, without

PRESSURE = Signal.MANIFOLD_PRESSURE_KPA


def assert_right(result, truth, film_pct=8):
    assert result.status == "converged", result.reason
    assert errors(result, truth)["film"] < film_pct
    for name in ("t_d", "alpha", "c"):
        found = getattr(result.parameters, name)
        assert miss_of(name, found.value, truth) < 3 * found.std, name


def test_it_gives_dead_time_lead_and_film_but_no_tau_s():
    result, truth = density_result()
    assert_right(result, truth)
    derived = result.derived
    lead_s = derived.injection_lead_s
    assert abs(lead_s - truth["injection_lead_s"]) < 3 * derived.injection_lead_std_s < lead_s
    assert derived.manifold_fill_s == pytest.approx(truth["tau_s"], rel=0.35)
    assert derived.hfm_lag_s is derived.air_gain is None

    published = json.loads(result.model_dump_json())
    no_value = {"value": None, "std": None, "unit": "s", "determined": False}
    assert published["parameters"]["tau_s"] == no_value
    jsonschema.validate(published, json.loads((ROOT / "docs/schemas/result.json").read_text()))
    assert Result.model_validate(published) == result


def test_an_offset_of_the_pressure_is_estimated_and_leaves_the_film_right():
    result, truth = density_result(load_pct=30, pressure_offset_kpa=14, manifold_cooling_s=0.2)
    assert_right(result, truth)
    mean_kpa = result.conditions.manifold_pressure_kpa
    assert result.derived.charge_per_pressure == pytest.approx(mean_kpa / (mean_kpa - 14), abs=0.08)


@pytest.mark.parametrize(("per_cycle", "together"), [(2, 1), (1, 2), (2, 2)])
def test_batch_injection_leaves_the_film_right(per_cycle, together):
    result, truth = density_result(per_cycle, injectors_together=together, load_pct=30)
    assert_right(result, truth)
    assert getattr(result.derived, "early_fuel_share", 0.0) == pytest.approx(1 - 1 / per_cycle)


@pytest.mark.parametrize("per_cycle", [1, 2])
def test_lambda_tells_batch_injection_at_a_low_speed(per_cycle):
    run, _ = density_run(per_cycle, injectors_together=1, load_pct=30)
    ((result, truth),) = scored(run, density_settings(load_pct=30))
    assert_right(result, truth)
    assert any("two injections a cycle" in note for note in result.notes) == (per_cycle == 2)
    assert abs(result.derived.injection_lead_s - truth["injection_lead_s"]) < 0.008


def test_more_injections_per_cycle_are_refused_by_name(tmp_path):
    (path := tmp_path / "bench.toml").write_text("engine.injections_per_cycle = 4")
    with pytest.raises(InputError, match=r"injections_per_cycle.*single-point"):
        load_settings(path)


def test_a_profile_learns_the_offset_and_sharpens_the_film():
    runs = [density_result(load_pct=30, injectors_together=2)[0], density_result()[0]]
    profile = learn(runs, Settings().sensor)
    (gain,) = (
        it
        for it in profile.coefficients
        if (it.parameter, it.term) == ("charge_per_pressure", "level")
    )
    assert gain.value == pytest.approx(1.06, abs=0.06) and gain.std < 0.06
    run = density_run(speed_rpm=3000, seed=3)
    (alone, _), (helped, truth) = (*scored(*run), *scored(*run, profile))
    assert_right(helped, truth, film_pct=6)
    assert helped.parameters.alpha.std < alone.parameters.alpha.std


def test_the_air_input_follows_the_bus_unless_it_is_stated(tmp_path):
    engine = {"cylinders": 4, "banks": 1}
    record_standard_run(density_settings(), no_hfm := tmp_path / "no_hfm.log")
    record_standard_run(
        Settings(engine=engine, sim={"manifold_pressure": True}), both := tmp_path / "both.log"
    )

    def sources(path, air_input):
        results = replay(path, Settings(engine=engine | {"air_input": air_input}))
        return [result.derived.tau_s_source for result in results]

    assert sources(no_hfm, "auto") == sources(both, "pressure") == ["none"]
    assert sources(both, "auto") == ["pressure"]
    with pytest.raises(InputError, match="no air_flow"):
        sources(no_hfm, "hfm")


@pytest.mark.parametrize("estimator", [{"model": "basic"}, {"method": "rml"}])
def test_an_estimator_that_needs_an_air_flow_says_so(estimator):
    ((result, _),) = scored(density_run()[0], Settings(engine=FOUR, estimator=estimator))
    assert result.status == "rejected"
    assert "Remove model and method" in result.reason


def test_a_frozen_pressure_is_named():
    run, settings = density_run()
    signals = changed(run.signals, PRESSURE, lambda kpa: np.full_like(kpa, 55.0), 6, 12)
    signals[PRESSURE] = Series(*(column[::5] for column in signals[PRESSURE]))
    ((result, _),) = scored(replace(run, signals=signals), settings)
    assert result.status == "rejected"
    assert "manifold pressure is frozen" in result.reason


def unannounced(signals, settings):
    flags = [Signal.OVERRIDE_ACTIVE, *ECU_FUNCTIONS]
    return identify([batch_of(without(signals, flags))], settings, "road")


def test_somebody_elses_excitation_converges():
    run, settings = density_run()
    (result,) = unannounced(run.signals, settings)
    assert_right(result, density_result()[1])


def test_a_fuel_that_hardly_moves_but_with_the_pressure_never_converges():
    """The data are so clean that the error bars alone would let it."""
    settings = density_settings(noise=0.1)
    frames = standard_run(settings, air_pct=12, fuel_pct=2.5, fuel_follows_air=True)
    (result,) = unannounced(BusCodec(settings).decode(frames).series, settings)
    assert all(getattr(result.parameters, name).determined for name in ("t_d", "alpha", "c"))
    assert result.status == "not_converged"
    assert "ordinary driving" in result.reason and RECIPE in result.reason


@pytest.mark.parametrize("name", ["aw11_4.csv.gz", "mx5ms3_2.csv.gz"])
def test_a_real_road_log_is_read_with_the_drafted_mapping(name, tmp_path, capsys):
    log = shared(f"real/logs/{name}")
    main(["check", str(log), "--suggest"])
    draft = f"[engine]\ncylinders = 4\nbanks = 1\n{capsys.readouterr().out}"
    (path := tmp_path / "road.toml").write_text(f"{draft}\ninjector_dead_time_ms = 0.8")
    results = replay(log, load_settings(path))
    assert results and all(it.status != "converged" and RECIPE in it.reason for it in results)


def test_another_simulators_engine_is_never_wrong():
    folder = shared("timed")
    truths, converged = json.loads((folder / "truth.json").read_text()), 0
    for name in ("density_1500_20.log.gz", "density_3500_60.log.gz", "density_5000_50.log.gz"):
        for result, truth in zip(replay(folder / name), truths[name]["banks"], strict=True):
            assert not is_falsely_converged(
                result, as_reported(result, truth | {"t_d_slack_s": 0.035})
            )
            converged += result.status == "converged"
    assert converged >= 3
