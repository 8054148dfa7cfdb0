"""`mixid learn`: its rules on made-up results, then on recordings of the virtual engine."""

import gzip
import json
import shutil
from dataclasses import replace
from unittest import mock

import pytest

import mixid
from bench.benches import SIMPLE_BENCH
from mixid.cli import main
from mixid.pipeline.profiles.file import read_profile
from mixid.pipeline.profiles.learn import Candidate, learn_in_rounds
from mixid.results.folders import state_folder
from mixid.settings import Settings, load_settings
from mixid_drivers.store import Outcome, Store
from tests.support.profiles import SAMPLE, SENSOR_S, learnt, run_on, value_of
from tests.support.results import as_lines, failed, saved


@pytest.fixture
def learn(tmp_path, capsys):
    """Runs the command; gives its status, the profile if it wrote one, and all that it printed."""

    def run(*arguments, output=tmp_path / "new.profile"):
        status = main(["learn", *map(str, arguments), "--output", str(output)])
        is_written = output.suffix == ".profile" and output.exists()
        return status, read_profile(output) if is_written else None, "".join(capsys.readouterr())

    return run


@pytest.fixture
def config(tmp_path):
    (path := tmp_path / "cell.toml").write_text('[storage]\nfolder = "state"\n')
    return path


def results_with(sensors_s, **fields):
    return [each for n, sensor_s in enumerate(sensors_s) for each in run_on(n, sensor_s, **fields)]


def store(config, *runs):
    folder = state_folder(load_settings(config))
    database = Store(folder)
    for run in runs:
        database.close_run(
            run[0].run_id, [Outcome(r.id, "result", r.model_dump_json()) for r in run]
        )
    database.close()
    return folder


def test_an_excluded_run_is_left_out_of_the_store_and_of_a_file(learn, config, tmp_path, capsys):
    store(config, *map(run_on, range(5)))
    main(["results", "--config", str(config), "--exclude", "run4", "--reason", "a leak"])
    main(["results", "--config", str(config)])
    (tmp_path / "all").write_text(capsys.readouterr().out)
    for arguments in (["--config", config], [tmp_path / "all"]):
        status, profile, said = learn(*arguments)
        assert (status, profile) == (0, learnt(4))
        assert "run run4: is excluded: a leak" in said


def test_results_give_one_round_and_each_run_counts_once(learn, tmp_path):
    results = results_with([SENSOR_S] * 4)
    (tmp_path / "b.gz").write_bytes(gzip.compress(as_lines(results[:4]).encode("utf-16")))
    replayed = run_on(3, source="recordings/run3.log", run_id="digest")
    files = [saved(tmp_path / "a", results), tmp_path / "b.gz", saved(tmp_path / "c", replayed)]
    status, profile, said = learn(*files)
    assert (status, profile) == (0, learnt(4))
    assert said.count("is the same run") == 3
    assert f"Profile {profile.id}, from 8 results of 4 runs, in 1 round" in said
    assert f"bank 1 {value_of(profile).value:.4f} ± {value_of(profile).std:.4f}" in said


@pytest.mark.parametrize("odd", [[0], [3], [7, 8]])
def test_runs_that_contradict_the_rest_are_named_and_left_out(learn, tmp_path, odd):
    results = results_with([0.09 if n in odd else SENSOR_S for n in range(9)])
    status, profile, said = learn(saved(tmp_path / "a", results))
    assert (status, profile.results) == (0, 18 - 2 * len(odd))
    assert value_of(profile).value == pytest.approx(SENSOR_S, rel=0.01)
    for number in odd:
        assert f"run{number}: contradicts the rest: sensor_time_constant_s is about 0.09" in said


def test_two_benches_are_refused_though_no_single_run_stands_out(learn, tmp_path):
    status, profile, said = learn(saved(tmp_path / "a", results_with([0.05] * 6 + [0.078] * 6)))
    assert (status, profile) == (2, None)
    assert "not of one unchanged bench" in said


def test_runs_are_tested_against_each_other_only_once_they_are_fitted_together():
    """Alone, a run's evidence may be linearised at another place on a ridge."""
    alone = [
        Candidate(f"run{n}", run_on(n, 0.04 if n < 4 else 0.08), mock.Mock()) for n in range(8)
    ]

    def refit(candidates, profile):
        return [replace(each, results=run_on(int(each.name[3:]))) for each in candidates]

    found = learn_in_rounds(alone, Settings(), refit, is_by_time=True)
    assert (found.left_out, found.profile) == ([], learnt(8))


def test_too_few_sound_runs_are_refused_with_the_reasons(learn, tmp_path):
    damaged = {"parameters": ["air_gain"], "information": [], "pull": [1], "cylinder_log_odds": 0}
    flawed = [failed(2000, 50, run_id="x"), *run_on(5, bench_evidence=damaged)]
    old = run_on(6, bench_evidence=None, model=None)
    status, profile, said = learn(saved(tmp_path / "a", results_with([0.05] * 2) + flawed + old))
    assert (status, profile) == (2, None)
    for words in ("needs 3 sound runs, and there are 2", "Purge", "damaged", "not a result of"):
        assert words in said


def test_an_unusable_file_stops_nothing_but_shows_in_the_status(learn, tmp_path):
    status, profile, said = learn(
        tmp_path / "gone", saved(tmp_path / "a", results_with([0.05] * 3))
    )
    assert (status, profile) == (2, learnt(3))
    assert "No such file" in said


def test_it_replaces_only_a_profile(learn, tmp_path, config):
    results = saved(tmp_path / "a", results_with([0.08] * 3))
    (table := tmp_path / "run.csv").write_text("time,lambda\n0,1\n")
    for precious in (tmp_path / "a", config, table):
        before = precious.read_bytes()
        assert learn(results, "--config", config, output=precious)[0] == 2
        assert precious.read_bytes() == before
    (kept := store(config) / "profiles").mkdir()
    assert learn(results, "--config", config, output=kept / "a.profile")[:2] == (2, None)

    shutil.copy(SAMPLE, tmp_path / "new.profile")
    config.write_text('[estimator]\nprofile = "new.profile"\nmodel = "basic"')
    status, profile, said = learn(results, "--config", config)
    assert (status, profile) == (0, learnt(3, 0.08))
    assert f"{read_profile(SAMPLE).id} no longer fits" in said
    assert "basic model takes none" in said


def test_of_stored_runs_those_since_the_last_change_count(learn, config):
    assert "no daemon has stored anything" in learn("--config", config)[2]
    old = [run_on(n, 0.05, command_id="map") for n in range(7)]
    store(config, *old, [failed(2000, 50)], *(run_on(n, 0.08) for n in range(7, 11)))
    status, profile, said = learn("--config", config)
    assert (status, profile.results, said.count("from before a change")) == (0, 8, 7)
    assert value_of(profile).value == pytest.approx(0.08, rel=0.01)
    assert learn("--config", config, "--campaign", "map")[1] == learnt(7)
    assert learn("--config", config, "--last", 3)[1].results == 6
    assert learn("--config", config, "--campaign", "other")[0] == 2


POINTS = [(1500, 30), (2000, 60), (3000, 40)]
SIM = {"sensor_time_constant_s": 0.045, "hfm_lag_s": 0.012}
ENGINE = "[engine]\ncylinders = 4\nbanks = 1\n"


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """Three recordings, with the settings of their engine and their profile beside them."""
    folder = tmp_path_factory.mktemp("logs")
    paths = [str(folder / f"run{number}.log") for number in range(len(POINTS))]
    for seed, (path, (speed_rpm, load_pct)) in enumerate(zip(paths, POINTS, strict=True)):
        sim = SIMPLE_BENCH | SIM | {"speed_rpm": speed_rpm, "load_pct": load_pct, "seed": seed}
        keys = "".join(f"{key} = {json.dumps(value)}\n" for key, value in sim.items())
        (folder / "s.toml").write_text(f'{ENGINE}[estimator]\nprofile = "a.profile"\n[sim]\n{keys}')
        assert main(["sim", "--config", str(folder / "s.toml"), "--record", path]) == 0
    options = ["--config", str(folder / "s.toml"), "--output", str(folder / "a.profile")]
    assert main(["learn", *paths, paths[0], *options]) == 0
    return folder


def test_recordings_give_the_bench_and_its_profile_sharpens_a_replay(logs, capsys):
    profile, settings = read_profile(logs / "a.profile"), load_settings(logs / "s.toml")
    assert profile.results == 3
    sensor, lead = value_of(profile), value_of(profile, "injection_lead_cycles", "level")
    truth = SIM["sensor_time_constant_s"]
    assert abs(sensor.value - truth) < 3 * sensor.std < 0.8 * truth
    assert lead.value < 3 * lead.std < 0.3

    def replayed(*flags):
        main(["replay", "--json", str(logs / "run1.log"), "--config", str(logs / "s.toml"), *flags])
        return json.loads(capsys.readouterr().out.splitlines()[-1])

    (result,) = mixid.replay(logs / "run1.log", settings)
    assert result.profile == profile.id
    assert replayed() == result.model_dump(mode="json")
    alone = replayed("--profile", "none")
    assert alone["profile"] is None
    assert result.derived.sensor_time_constant_std_s < value_of(profile).std * 1.1
    assert result.parameters.c.std < alone["parameters"]["c"]["std"]
    other = replayed("--method", "wrls")
    assert other["profile"] is None
    assert "The profile is not used, as the method wrls takes none." in other["notes"]


def test_stored_runs_are_fitted_again_where_their_recording_is_whole(logs, learn, config):
    config.write_text(config.read_text() + ENGINE)
    paths = sorted(logs.glob("*.log"))
    runs = [mixid.replay(path, load_settings(config)) for path in paths]
    named = [[r.model_copy(update={"run_id": f"run{n}"})] for n, (r,) in enumerate(runs)]
    (recordings := store(config, *named) / "recordings").mkdir()
    _, from_results, said = learn("--config", config)
    assert "in 1 round" in said
    whole = paths[0].read_bytes()
    (recordings / "run0.log").write_bytes(whole[: len(whole) * 2 // 3])
    assert learn("--config", config)[1] == from_results
    for path in paths:
        shutil.copy(path, recordings)
    assert learn("--config", config)[1] == read_profile(logs / "a.profile") != from_results
