"""Which profile the daemon gives each run, on made-up evidence."""

import re

import pytest

from mixid.daemon.profiles import Chosen, Outlived, ProfileKeeper, Unfit
from mixid.estimation.profile.learning import learn, lesson_of, profile_of, total
from mixid.results.result import Result
from mixid.settings import Settings
from tests.support.profiles import SAMPLE, SENSOR, SENSOR_S, learnt, run_on, value_of


class Bench:
    def __init__(self, configured=None, settings=None):
        self.settings, self.stored, self.events = settings or Settings(), [], []
        self.restart(configured)

    def restart(self, configured=None):
        runs = [[Result.model_validate_json(r.model_dump_json()) for r in s] for s in self.stored]
        self.keeper = ProfileKeeper(self.settings, configured, runs)

    def run(self, command_id=None, sensor_s=SENSOR_S, **fields):
        """The profile that the run was given."""
        number, given = len(self.stored), self.keeper.choose(command_id)
        fields["command_id"] = command_id
        self.stored.append(self.keeper.conclude(lambda p: run_on(number, sensor_s, p, **fields)))
        self.events += self.keeper.take_events()
        return given

    @property
    def misfits(self):
        return [event.sentence for event in self.events if isinstance(event, Unfit)]


@pytest.mark.parametrize("configured", [None, learnt(3)], ids=["none", "configured"])
def test_a_campaign_learns_on_the_way_and_keeps_that_to_itself(configured):
    bench, before = Bench(configured), configured.results if configured else 0
    first, *later = [bench.run("map") for _ in range(4)]
    assert first is configured
    assert [profile.results - before for profile in later] == [2, 4, 6]
    assert value_of(later[-1]).value == pytest.approx(SENSOR_S, rel=0.02)
    assert bench.events == list(map(Chosen, later))
    assert [bench.run(command) for command in ("single", None, None, "map 2")] == [configured] * 4


def test_an_excluded_run_teaches_nothing_until_it_is_included_even_across_a_restart():
    bench = Bench()
    for _ in range(3):
        bench.run("map")

    def given(*excluded):
        bench.keeper.exclude(frozenset(excluded))
        return bench.keeper.choose("map")

    def taught_by(*numbers):
        return profile_of(total([lesson_of(bench.stored[n]) for n in numbers]), SENSOR)

    assert given("run1") == taught_by(0, 2)
    bench.run("map")
    bench.restart()
    assert given("run1") == taught_by(0, 2, 3)
    assert given() == taught_by(0, 1, 2, 3)
    assert given("run0", "run1", "run2", "run3") is None


def test_a_cold_run_teaches_the_sensor_but_not_the_film():
    warm, cold = (learn(run_on(0, conditions={"coolant_c": at}), SENSOR) for at in (90, 45))
    assert value_of(cold).std == pytest.approx(value_of(warm).std)
    of_warm, of_cold, of_none = (
        value_of(each, "film_load_exponent", "level").std for each in (warm, cold, learnt(0))
    )
    assert of_warm < 0.7 * of_cold == pytest.approx(0.7 * of_none, rel=0.01)


def test_a_run_with_a_flaw_teaches_nothing_and_loses_nothing():
    bench = Bench()
    bench.run("map")
    assert bench.run("map", 1.0, bench_evidence=None) == bench.run("map")


def test_a_campaign_outlasts_a_run_that_went_without_its_profile():
    bench = Bench()
    bench.run("map")
    note = f"The profile {bench.keeper.choose('map').id} does not fit this run."
    bench.keeper.conclude(lambda _: run_on(1, command_id="map", notes=[note]))
    assert bench.run("map").results == 4


@pytest.mark.parametrize("configured", [None, learnt(3)], ids=["none", "configured"])
def test_a_restart_changes_no_profile(configured):
    steady, restarted = Bench(configured), Bench(configured)
    for sensor_s in [SENSOR_S] * 4 + [2 * SENSOR_S] * 3:
        restarted.restart(None if restarted.misfits else configured)
        assert restarted.run("map", sensor_s) == steady.run("map", sensor_s)
    assert len(steady.misfits) == 1


def test_a_new_profile_in_mid_campaign_does_not_count_its_runs_twice():
    bench, profile = Bench(), learnt(4)
    for _ in range(4):
        bench.run("map")
    bench.restart(profile)
    assert bench.run("map") == profile


def test_a_change_too_small_for_one_run_shows_in_several_even_across_restarts():
    profile = learnt(30)
    bench = Bench(profile)
    for _ in range(20):
        bench.run()
    while not bench.misfits:
        bench.restart(profile)
        assert bench.run(sensor_s=1.55 * SENSOR_S) == profile
        assert len(bench.stored) < 26
    assert len(bench.stored) > 21
    (sentence,) = bench.misfits
    assert f"{profile.id} no longer fits" in sentence
    found_s = float(re.search(r"sensor_time_constant_s is about (\S+), not 0.05", sentence)[1])
    assert found_s == pytest.approx(1.55 * SENSOR_S, abs=0.001)
    assert [(each.profile, each.notes) for each in bench.stored[-1]] == [(None, (sentence,))] * 2
    assert bench.run() is None


def test_a_shift_within_the_doubt_that_runs_keep_is_no_change():
    bench = Bench(learnt(30))
    for _ in range(16):
        bench.run(sensor_s=1.3 * SENSOR_S)
    assert not bench.misfits


def test_runs_from_before_a_profile_are_not_held_against_it():
    bench, profile = Bench(), learnt(8, 2 * SENSOR_S)
    for _ in range(5):
        bench.run()
    bench.restart(profile)
    bench.run(sensor_s=2 * SENSOR_S)
    assert not bench.misfits


def test_after_a_change_of_sensor_a_campaign_learns_afresh():
    bench = Bench()
    given = [bench.run("map", sensor_s) for sensor_s in [0.05] * 5 + [0.08] * 3]
    assert len(bench.misfits) == 1
    assert given[-1].results == 4
    assert value_of(given[-1]).value == pytest.approx(0.08, rel=0.03)
    for is_over, command in enumerate(["map", "single"]):
        bench.run(command, 0.08)
        assert sum(isinstance(event, Outlived) for event in bench.events) == is_over


def test_results_say_that_the_basic_model_uses_no_profile():
    bench = Bench(settings=Settings(estimator={"model": "basic", "profile": SAMPLE}))
    assert [bench.run("map", bench_evidence=None) for _ in range(2)] == [None, None]
    assert "profile is not used" in bench.stored[0][0].notes[0]
