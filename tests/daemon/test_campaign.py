"""Campaigns of the real daemon, against a real mosquitto."""

import json
import re
import subprocess
import sys

import jsonschema

from mixid.campaign.machine import REFINING
from mixid.cli import main
from mixid.cli.virtual_cell import following_set_points
from mixid.estimation.profile.learning import learn
from mixid.results.folders import state_folder
from mixid.results.result import Result
from mixid.settings import load_settings
from mixid.simulator.bench import VirtualBench
from tests.support.broker import Listener, wait_for
from tests.support.cell import (
    DaemonThread,
    daemon_process,
    engine_running,
    json_lines,
    stored,
    write_settings,
)
from tests.support.parts import ROOT

GRID = {"id": "map", "action": "campaign", "speeds_rpm": [2000], "loads_pct": [50, 40]}


def progress(listener):
    return listener.status().get("campaign") or {}


def loads(results):
    return [result["set_point"]["load_pct"] for result in results if result["bank"] == 1]


def assert_learnt_across_the_restart(results, runs_before, config, capsys):
    """The first run after it was given the profile of those before, and replays alike.

    A profile from so short a run may be off. The next run then goes without it, and says so.
    """
    settings = load_settings(config)
    learnt = learn(map(Result.model_validate, results[: 2 * runs_before]), settings.sensor)
    run_id = next(result["run_id"] for result in results[2 * runs_before :] if result["parameters"])
    live = [result for result in results if result["run_id"] == run_id]
    for result in live:
        assert result["profile"] == learnt.id or f"profile {learnt.id}" in str(result["notes"])
    log = state_folder(settings) / "recordings" / f"{run_id}.log"
    used = ["--profile", learnt.id] if any(result["profile"] for result in live) else []
    main(["replay", str(log), "--json", *used, "--config", str(config)])
    replayed = json_lines(capsys.readouterr().out)
    for key in ("profile", "parameters"):
        assert [result[key] for result in replayed] == [result[key] for result in live]


def test_the_shell_command_follows_a_campaign_through_restarts_of_daemon_and_broker(
    tmp_path, broker, listener, capsys
):
    """A point may take a second run."""
    short = {"min_excitation_s": 5, "max_excitation_s": 5}
    sim = {"model": "basic", "noise": 0.1}
    config = write_settings(
        tmp_path, broker.port, campaign={"settle_s": 0.5}, sim=sim, procedure=short
    )
    settings = load_settings(config)
    command = [sys.executable, "-m", "mixid", "campaign", "--config", config, "--json"]
    command += ["--comment", "SW 4.2"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with engine_running(settings) as bench, following_set_points(settings, bench):
        with DaemonThread(settings):
            listener.wait_ready()
            shell = subprocess.Popen([*command, "--speeds", "2000", "--loads", "40,50"], **pipes)
            wait_for(lambda: progress(listener).get("load_pct") == 40, "the second point")
            wait_for(lambda: listener.status()["state"] == "settling", "its run")
        before = loads(stored(settings))
        broker.kill()
        broker.start()
        with DaemonThread(settings):
            output, errors = shell.communicate(timeout=120)
            wait_for(lambda: listener.heard("set_point")[-1]["state"] == "finished", "the farewell")
            assert "already" in listener.ask(GRID | {"id": progress(listener)["id"]})["reason"]
            end = progress(listener)
    everything = stored(settings)
    results = [result for result in everything if not result["supersedes"]]
    assert before[0] == 50
    assert set(loads(results)[len(before) :]) == {40}
    assert [each["id"] for each in json_lines(output)] == [each["id"] for each in everything]
    assert json_lines(output) == everything
    assert {result["command_id"] for result in results} == {end["id"]}
    assert {result["comment"] for result in everything} == {"SW 4.2"}
    for result in everything:
        assert result["run_id"].startswith(re.sub("[-:]", "", result["time"]))
    assert any(result["parameters"] for result in results[-4:])
    assert (end["converged"] + end["failed"], shell.returncode) == (2, min(end["failed"], 1))
    assert re.search(r"50%  running.*min left, now 2000 rpm and 40% load(.|\n)*finished", errors)
    assert main(["results", "--campaign", end["id"], "--config", str(config)]) == 0
    assert capsys.readouterr().out == output
    assert_learnt_across_the_restart(results, len(before), config, capsys)
    assert any(status.get("profile") for status in listener.heard("status"))
    for topic in ("command", "status", "set_point"):
        schema = json.loads((ROOT / f"docs/schemas/{topic}.json").read_text())
        jsonschema.validate(listener.heard(topic)[-1], schema)


def test_pause_resume_and_abort_outlast_kills(tmp_path, broker, listener, capsys):
    config = write_settings(
        tmp_path, broker.port, campaign={"settle_s": 0}, procedure={"max_excitation_s": 30}
    )

    def reason(action, command_id="x", **keys):
        return listener.ask({"id": command_id, "action": action, **keys})["reason"]

    def running_run():
        return wait_for(lambda: listener.status().get("run_id"), "a run")

    with daemon_process(config):
        listener.wait_ready()
        assert "nothing to pause" in reason("pause")
        assert "nothing to resume" in reason("resume")
        assert "7000 rpm" in reason("campaign", points=[{"speed_rpm": 9000, "load_pct": 50}])
        assert listener.heard("set_point") == []
        assert listener.ask(GRID)["accepted"]
        killed_run = running_run()
        assert "campaign is on" in reason("identify")
        assert "campaign is on" in listener.ask(GRID | {"id": "other"})["reason"]
        with Listener(broker.port) as latecomer:
            wait_for(lambda: latecomer.heard("set_point"), "a repeat")
            assert latecomer.retained_topics() == {"status"}
    listener.wait_state("offline")
    with daemon_process(config):
        assert running_run() != killed_run
        assert main(["campaign", "pause", "--config", str(config)]) == 0
        assert listener.heard("set_point")[-1]["speed_rpm"] is None
    listener.wait_state("offline")
    said = len(listener.heard("set_point"))
    with daemon_process(config):
        listener.wait_ready()
        assert "campaign is paused" in reason("identify")
        assert main(["status", "--config", str(config)]) == 0
        assert "map: paused, 0 of 2 points" in capsys.readouterr().out
        assert len(listener.heard("set_point")) == said
        assert reason("resume") is None
        running_run()
        assert progress(listener)["attempt"] == 1
        assert main(["abort", "--config", str(config)]) == 0
        assert "Campaign map: aborted" in capsys.readouterr().out
    listener.wait_state("offline")
    with DaemonThread(load_settings(config)):
        listener.wait_state("idle")
        assert progress(listener)["state"] == "aborted"
        assert "already started a campaign" in listener.ask(GRID)["reason"]
    results = stored(load_settings(config))
    assert (loads(results), {result["status"] for result in results}) == ([50] * 3, {"aborted"})
    assert "killed" in results[0]["reason"]


def test_a_cell_that_never_comes_gives_failures_and_no_command(tmp_path, broker, listener, capsys):
    rules = {"settle_s": 0, "arrive_timeout_s": 0.2, "pause_after": 2}
    config = write_settings(tmp_path, broker.port, campaign=rules)
    settings = load_settings(config)
    command = ["campaign", "--points", "3000@20:40:10", "--config", str(config)]
    with DaemonThread(settings):
        listener.wait_state("idle")
        assert main(command) == 1
        assert "refused: No speed" in capsys.readouterr().err
        with engine_running(settings) as bench:
            listener.wait_ready()
            assert main(command) == 1
    output, errors = capsys.readouterr()
    assert "3000 rpm and 40% load, bank 1: aborted. No run could start" in output
    assert "paused" in errors.splitlines()[-1]
    assert (loads(stored(settings)), bench.commands) == ([40, 40, 30, 30], [])

    listener.wait_state("offline")
    tighter = load_settings(write_settings(tmp_path, broker.port, limits={"max_speed_rpm": 2500}))
    with engine_running(tighter), DaemonThread(tighter):
        wait_for(lambda: listener.status().get("load_pct"), "the engine")
        assert "settings have changed" in listener.ask({"id": "a", "action": "resume"})["reason"]


def test_mixid_sim_plays_the_test_cell_but_obeys_no_retained_or_absurd_request(
    tmp_path, broker, listener, monkeypatch
):
    points = []

    def request(speed_rpm, retain=False):
        fields = {"campaign_id": "c", "state": "running", "speed_rpm": speed_rpm, "load_pct": 30}
        listener.publish(json.dumps(fields), retain, topic="set_point")

    def is_obeyed():
        listener.publish("junk", topic="set_point")
        for speed_rpm in (99999, -1, None, 3000):
            request(speed_rpm)
        return points

    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr(VirtualBench, "set_point", lambda _, *point: points.append(point))
    monkeypatch.setattr("mixid.simulator.live.run_live", lambda *_: wait_for(is_obeyed))
    request(4000, retain=True)
    assert main(["sim", "--test-cell", "--config", str(write_settings(tmp_path, broker.port))]) == 0
    assert set(points) == {(3000, 30)}


def test_early_points_are_estimated_again_despite_an_abort_and_a_restart(
    tmp_path, broker, listener
):
    short = {"min_excitation_s": 6, "max_excitation_s": 6}
    sim = {"model": "basic", "noise": 0.1}
    config = write_settings(
        tmp_path, broker.port, campaign={"settle_s": 0.5}, sim=sim, procedure=short
    )
    settings = load_settings(config)
    with (
        engine_running(settings) as bench,
        following_set_points(settings, bench),
        DaemonThread(settings),
    ):
        listener.wait_ready()
        assert listener.ask(GRID)["accepted"]
        wait_for(lambda: progress(listener).get("reason") == REFINING, "the route's end", 120)
        assert progress(listener)["state"] == "running"
        wait_for(lambda: listener.heard("set_point")[-1]["state"] == "finished", "the farewell")
        assert listener.ask({"id": "a", "action": "abort"})["accepted"]
    listener.wait_state("offline")
    first = stored(settings)[:2]

    def published():
        heard = listener.heard("result") + listener.heard("failure")
        return {each["supersedes"]: each for each in heard if each["supersedes"]}

    with DaemonThread(settings):
        wait_for(lambda: first[1]["id"] in published(), "the new results", 60)
    assert stored(settings)[:2] == first
    for old in first:
        new = published()[old["id"]]
        assert stored(settings).count(new) == 1
        assert (new["run_id"], new["set_point"]) == (old["run_id"], old["set_point"])
        assert (state_folder(settings) / "profiles" / f"{new['profile']}.profile").exists()
