"""A profile after a change of sensor, with the real estimator; and what `mixid check` advises."""

import pytest

from bench.benches import SIMPLE_BENCH
from bench.runs import run_of, settings_at
from bench.scoring import as_reported
from mixid.check.advice import advise
from mixid.check.feed import Checklist
from mixid.cli import main
from mixid.daemon.profiles import Unfit
from mixid.ecu.survey import Survey, Tally
from mixid.pipeline.evaluate import evaluate
from mixid.pipeline.profiles.file import format_profile, read_profile
from mixid.results.result import Origin
from mixid.settings import Settings
from mixid.simulator.bench import VirtualBench
from tests.support.profiles import SAMPLE, learnt, run_on
from tests.support.rig import Rig
from tests.support.runs import assert_within_error_bars, physical

SAMPLE_BENCH = SIMPLE_BENCH | {
    "transport_flow_share": 0.5,
    "sensor_time_constant_s": 0.0433,
    "sensor_asymmetry": 0.0336,
    "mixing_s": 0.0106,
    "residual_share": 0.0766,
    "hfm_lag_s": 0.0118,
    "film_load_exponent": -0.5906,
    "brake_yield_pct": 0.1151,
    "unregulated_rail": False,
    "film_structure": "cylinder",
    "sensor_tail_share": 0.0,
    "hfm_tail_share": 0.0,
}
"""The virtual bench that the sample was learnt on."""


@pytest.mark.parametrize("factor", [1.0, 1.2, 1.7])
def test_a_slower_sensor_than_the_profiles_is_allowed_for_or_named(factor):
    """A fifth is too little to be sure of, and with no floor on the doubt puts tau_s 10% off."""
    profile = read_profile(SAMPLE)
    sim = SAMPLE_BENCH | {"sensor_time_constant_s": factor * SAMPLE_BENCH["sensor_time_constant_s"]}
    run = physical(speed_rpm=5000, load_pct=40, **sim)
    for result, truth in run.scored(run.results(profile=profile)):
        assert_within_error_bars(result, truth, sigmas=3)
        notes = [note for note in result.notes if "far from" in note or profile.id in note]
        if factor == 1:
            assert (result.status, result.profile, notes) == ("converged", profile.id, [])
        elif factor > 1.5:
            assert result.profile is None
            assert "sensor_time_constant_s is about" in notes[-1]


def test_a_profile_with_no_lead_puts_nothing_wrong_into_an_engine_that_has_one():
    settings, profile = settings_at((2500, 50), 0, {}), read_profile(SAMPLE)
    bench, origin = VirtualBench(settings), Origin("simulated", "run")
    for result in evaluate(run_of(settings), settings, origin, profile):
        assert result.profile == profile.id
        truth = as_reported(result, bench.truth(result.bank) | bench.effects())
        assert_within_error_bars(result, truth, sigmas=3)


def test_the_daemon_follows_a_run_with_its_profile_and_gives_it_up_on_a_new_sensor(monkeypatch):
    given = []
    monkeypatch.setattr(
        "mixid.pipeline.online.Tracker.update", lambda self, *_: given.append(self._profile)
    )
    rig = Rig(
        Settings(
            sim=SAMPLE_BENCH | {"sensor_time_constant_s": 0.1},
            estimator={"profile": SAMPLE},
            procedure={"min_excitation_s": 14, "max_excitation_s": 14},
        )
    )
    rig.start()
    results, profile = rig.finish(), read_profile(SAMPLE)
    assert {each.id for each in given} == {profile.id}
    (unfit,) = (event for event in rig.events if isinstance(event, Unfit))
    assert f"{profile.id} no longer fits" in unfit.sentence
    assert [(each.profile, each.notes[-1]) for each in results] == [(None, unfit.sentence)] * 2


def test_a_replay_warns_of_what_only_its_runs_together_show(tmp_path, capsys, monkeypatch):
    profile = learnt(30)
    (path := tmp_path / "a.profile").write_text(format_profile(profile))
    for numbers, status in [([0] * 6, 0), (range(6), 1)]:
        runs = [run_on(n, 0.0775, profile) for n in numbers]
        monkeypatch.setattr("mixid.cli.parallel.replay_all", lambda *_, runs=runs: runs)
        assert main(["replay", "log", "--profile", str(path)]) == status
        table, warnings = capsys.readouterr()
        assert f"adaptive-ekf, profile {profile.id}" in table
        assert (f"{profile.id} no longer fits" in warnings) == bool(status)


FAST = {"air_flow": 500, "lambda_1": 500, "injection_time": 100, "segment_counter": 100}
NO_MARKS = {"air_flow": 200, "lambda_1": 200, "injection_time": 200}
WITH_SAMPLE = {"estimator": {"profile": SAMPLE}}
HELPS = ("a faster bus", "a profile", "manifold pressure", "segment frames", "the lambda sensor")


@pytest.fixture
def advice(capsys, tmp_path):
    def run(rates_hz, **sections):
        survey = Survey()
        for key, rate_hz in rates_hz.items():
            survey.tallies[key] = Tally(available=1, periods=rate_hz, periods_us=1_000_000)
        advise(Settings(storage={"folder": tmp_path}, **sections), survey, Checklist(print, print))
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize(
    ("rates_hz", "sections", "ranking"),
    [
        (FAST, {}, [1, 2, 4]),
        (FAST | {"air_flow": 50}, {"sensor": {"time_constant_s": 0.04}}, [0, 1, 2]),
        (NO_MARKS, WITH_SAMPLE, [2, 3]),
        (NO_MARKS | {"injection_time": 100}, WITH_SAMPLE, [0, 2]),
        (FAST | {"manifold_pressure": 1000}, WITH_SAMPLE, []),
        (FAST, {"estimator": {"model": "basic"}}, [4]),
        ({}, {}, []),
    ],
)
def test_check_ranks_what_is_missing(advice, rates_hz, sections, ranking):
    lines = [line for line in advice(rates_hz, **sections).splitlines() if "would help" in line]
    assert len(lines) == len(ranking)
    for rank, (line, index) in enumerate(zip(lines, ranking, strict=True)):
        assert f"{'next' if rank else 'most'}: {HELPS[index]}" in line


def test_check_looks_at_the_profile(advice, tmp_path):
    name = read_profile(SAMPLE).id
    assert advice({}, **WITH_SAMPLE) == f"ok       profile: {name}, from 22 results\n"
    slow = {"time_constant_s": 0.08, "accuracy_pct": 5}
    assert "if the sensor was changed" in advice({}, sensor=slow, **WITH_SAMPLE)
    assert advice({}, estimator={"profile": tmp_path / "gone"}).startswith("PROBLEM")
    assert "not used" in advice({}, estimator={"profile": SAMPLE, "model": "basic"})
    (kept := tmp_path / "cell1" / "profiles").mkdir(parents=True)
    (kept / f"{name}.unfit").write_text("It no longer fits.")
    said = advice(FAST, **WITH_SAMPLE)
    assert "no longer fits" in said
    assert "most: a profile" in said


def test_the_command_gives_the_advice(capsys):
    assert main(["check", str(SAMPLE.with_name("v6_2000_50.log.gz"))]) == 0
    assert "would help most: a profile" in capsys.readouterr().out
