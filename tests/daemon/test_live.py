"""Whole runs of the real daemon, against a real mosquitto."""

import json
import re
import signal
import subprocess
import sys
import time

import jsonschema
import pytest

from bench.scoring import as_reported, miss_of
from mixid.results.folders import state_folder
from mixid.results.result import Result
from mixid.settings import load_settings
from mixid.simulator.bench import VirtualBench
from mixid.simulator.script import standard_run
from mixid_drivers.can.bus import CanBus
from mixid_drivers.errors import InputError
from tests.support.broker import Listener, Mosquitto, free_port, wait_for
from tests.support.cell import (
    ATTEMPTS,
    DaemonThread,
    engine_running,
    json_lines,
    mixid,
    nameless,
    outcomes,
    start_run,
    stored,
    write_settings,
)
from tests.support.parts import ROOT, program
from tests.support.runs import BASIC


def test_a_run_converges_and_its_recording_replays_to_the_same_result(
    tmp_path, broker, listener, capsys
):
    """Real time gives each run other noise. At its full size, 7% of tau_s would be only 2 std."""
    sections = {"procedure": {"max_excitation_s": 50}, "sim": {"noise": 0.3}}
    config = write_settings(tmp_path, broker.port, **sections)
    settings = load_settings(config)
    with engine_running(settings) as bench, DaemonThread(settings):
        wait_for(lambda: listener.status().get("speed_rpm"), "the engine")
        assert bench.commands == []
        for _ in range(ATTEMPTS):
            status, output, _ = mixid(capsys, config, "identify", "--json")
            if output and '"aborted"' not in output:
                break
        listener.wait_state("idle")
        assert not bench.overridden
        commands = len(bench.commands)
    assert len(bench.commands) == commands
    listener.wait_state("offline")

    results = json_lines(output)
    assert (status, [r["status"] for r in results]) == (0, ["converged"] * 2), output
    for result in results:
        truth, found = bench.truth(result["bank"]) | bench.effects(), result["parameters"]
        truth = as_reported(Result.model_validate(result), truth)
        assert found["tau_s"]["value"] == pytest.approx(truth["tau_s"], rel=0.07)
        assert miss_of("t_d", found["t_d"]["value"], truth) < 0.006
    assert listener.heard("result") == results
    assert results[0]["run_id"] not in str(listener.heard("failure"))
    assert json_lines(mixid(capsys, config, "results")[1])[-2:] == results
    assert any(len(progress["estimates"]) == 2 for progress in listener.heard("progress"))

    recording = state_folder(settings) / "recordings" / f"{results[0]['run_id']}.log"
    status, output, _ = mixid(capsys, config, "replay", str(recording), "--json")
    assert (status, nameless(json_lines(output))) == (0, nameless(results))

    for topic in ("command", "reply", "status", "progress", "result"):
        schema = json.loads((ROOT / f"docs/schemas/{topic}.json").read_text())
        assert listener.heard(topic)
        for message in listener.heard(topic)[-3:]:
            jsonschema.validate(message, schema)


def test_bad_retained_repeated_and_ill_timed_commands_start_nothing(tmp_path, broker, listener):
    settings = load_settings(write_settings(tmp_path, broker.port))
    odd_id = "../\n\0'; ü"
    listener.publish('{"id": "old", "action": "identify"}', retain=True)
    with engine_running(settings) as bench:
        with DaemonThread(settings):
            wait_for(lambda: listener.status().get("speed_rpm"), "the engine")
            listener.publish('{"id": "new", "action": "identify"}', retain=True)
            for payload, words in [
                ("{", "not JSON"),
                ('{"id": "big", "action": "identify"}' + " " * 1_000_000, "64 KiB"),
                ({"id": "a", "action": "abort"}, "nothing to abort"),
            ]:
                reply = listener.ask(payload)
                assert not reply["accepted"]
                assert words in reply["reason"]
            assert (len(listener.heard("reply")), bench.commands) == (3, [])

            run_id = start_run(listener, odd_id)
            assert listener.status()["run_id"] == run_id
            assert "in progress" in listener.ask({"id": "b", "action": "identify"})["reason"]
            assert "already" in listener.ask({"id": odd_id, "action": "identify"})["reason"]
            assert listener.ask({"id": odd_id, "action": "abort"})["accepted"]
            assert [r["command_id"] for r in outcomes(listener, run_id)] == [odd_id] * 2
        listener.wait_state("offline")
        with DaemonThread(settings):
            wait_for(lambda: listener.status().get("speed_rpm"), "the engine")
            reply = listener.ask({"id": odd_id, "action": "identify"})
    assert (reply["accepted"], reply["run_id"]) == (False, run_id)
    assert [r["status"] for r in stored(settings)] == ["aborted"] * 2


def test_the_shell_commands_drive_a_daemon(tmp_path, broker, listener, capsys):
    config = write_settings(tmp_path, broker.port, procedure={"max_excitation_s": 30})
    settings = load_settings(config)
    identify = [sys.executable, "-m", "mixid", "identify", "--config", config]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with DaemonThread(settings):
        status, output, errors = mixid(capsys, config, "identify")
        assert (status, output) == (1, "")
        assert re.fullmatch(r"mixid: refused: .*\n", errors)
        listener.wait_state("idle")
        assert "cannot start" in mixid(capsys, config, "status")[1]
        with engine_running(settings) as bench:
            wait_for(lambda: listener.status()["obstacle"] is None, "the engine")
            assert re.search(r"state +idle\n.*rpm", mixid(capsys, config, "status")[1])
            assert mixid(capsys, config, "abort")[0] == 0

            with subprocess.Popen(identify, **pipes) as waiting:
                wait_for(lambda: bench.overridden, "the override")
                assert json.loads(mixid(capsys, config, "status", "--json")[1])["run_id"]
                status, output, _ = mixid(capsys, config, "abort")
                assert (status, bench.overridden) == (0, False)
                assert "released" in output
                output, errors = waiting.communicate(timeout=60)
            assert waiting.returncode == 1
            assert "aborted by a command" in output
            assert re.match(r" +0%  [a-z]+ing\n", errors)

            # A background job ignores SIGINT, and so would its children.
            signal.signal(signal.SIGINT, signal.default_int_handler)
            with subprocess.Popen(identify, **pipes) as interrupted:
                wait_for(lambda: bench.overridden, "the override")
                interrupted.send_signal(signal.SIGINT)
                assert "aborted" in interrupted.communicate(timeout=60)[1]
            assert interrupted.returncode == 130
            wait_for(lambda: len(stored(settings)) == 4, "the second abort")
    assert {result["status"] for result in stored(settings)} == {"aborted"}
    status, _, errors = mixid(capsys, config, "status")
    assert status == 2
    assert re.fullmatch(r"mixid: the daemon of bench cell1 .* is offline.*\n", errors)


@pytest.mark.parametrize("command", ["identify", "abort", "status"])
def test_no_broker_or_no_daemon_is_one_line(tmp_path, broker, capsys, monkeypatch, command):
    monkeypatch.setattr("mixid.remote.client.PATIENCE_S", 0.2)
    for port, words in [(free_port(), "cannot connect"), (broker.port, "no daemon answers")]:
        status, output, errors = mixid(capsys, write_settings(tmp_path, port), command)
        assert (status, output) == (2, "")
        assert re.fullmatch(f"mixid: {words}.*\n", errors)


def test_benches_share_a_broker_and_a_folder_but_not_a_name(tmp_path, broker, listener, capsys):
    config = write_settings(tmp_path, broker.port)
    one, two = load_settings(config), load_settings(write_settings(tmp_path, broker.port, "cell 2"))
    twin = load_settings(write_settings(tmp_path, broker.port, storage={"folder": "elsewhere"}))
    with Listener(broker.port, "cell 2") as other, DaemonThread(one), DaemonThread(two):
        with engine_running(two):
            run_id = start_run(other)
            assert not listener.ask({"id": "a", "action": "abort"})["accepted"]
            assert other.ask({"id": "a", "action": "abort"})["accepted"]
            outcomes(other, run_id)
        assert (len(stored(two)), stored(one), listener.heard("failure")) == (2, [], [])

        with pytest.raises(InputError, match="another daemon already serves"):
            DaemonThread(one)
        with DaemonThread(twin):
            wait_for(
                lambda: (
                    len({s["instance"] for s in listener.heard("status") if s["problems"]}) == 2
                ),
                "both daemons to notice",
            )
            assert "another daemon" in listener.ask({"id": "b", "action": "identify"})["reason"]
    assert mixid(capsys, config, "results") == (0, "", "")


def test_the_documented_acl_lets_a_run_through_and_keeps_a_viewer_from_commanding(
    tmp_path, monkeypatch
):
    (tmp_path / "acl").write_bytes((ROOT / "docs/examples/mosquitto.acl").read_bytes())
    passwords = tmp_path / "passwords"
    passwords.write_text("cell1:pw\nautomation:pw\nviewer:pw\n")
    subprocess.run([program("mosquitto_passwd"), "-U", passwords], check=True)
    monkeypatch.setenv("MIXID_MQTT_PASSWORD", "pw")
    files = (f"acl_file {tmp_path}/acl", f"password_file {passwords}")
    with Mosquitto(tmp_path, *files, anonymous=False) as broker:
        settings = load_settings(write_settings(tmp_path, broker.port, mqtt={"username": "cell1"}))
        with (
            Listener(broker.port, login=("automation", "pw")) as automation,
            Listener(broker.port, login=("viewer", "pw")) as viewer,
            engine_running(settings),
            DaemonThread(settings),
        ):
            run_id = start_run(automation)
            viewer.publish('{"id": "viewer", "action": "abort"}')
            assert automation.ask({"id": "automation", "action": "abort"})["id"] == "automation"
            assert outcomes(viewer, run_id) == outcomes(automation, run_id)
            assert "viewer" not in [reply["id"] for reply in viewer.heard("reply")]


def test_a_listener_on_two_channels_finds_anothers_run_and_sends_nothing(
    tmp_path, broker, listener, capsys, monkeypatch
):
    """The lambda meter is on the second channel. The run is played faster than real time."""
    monkeypatch.setattr("mixid_drivers.can.bus.MERGE_WAIT_S", 5)
    monkeypatch.setattr("mixid.daemon.analysis.ListenOnlyAnalysis.SILENCE_S", 30)
    can = {"channel": "ecu", "extra_channels": ["meter"], "listen_only": True}
    config = write_settings(tmp_path, broker.port, can=can, **BASIC)
    settings = load_settings(config)
    frames = standard_run(settings, 4, 4, start_s=1e9)

    def sender(channel):
        alone = settings.can.model_copy(update={"channel": channel, "extra_channels": []})
        return CanBus(alone, transmit=True, preserve_timestamps=True)

    with DaemonThread(settings), sender("ecu") as ecu, sender("meter") as meter:
        listener.wait_state("idle")
        assert "only listens" in listener.ask({"id": "a", "action": "identify"})["reason"]
        assert mixid(capsys, config, "release")[0] == 0
        for number, frame in enumerate(frames):
            (meter if frame.can_id == 0x120 else ecu).send(frame)
            if number == len(frames) // 2:
                listener.wait_state("observing")
            time.sleep(0.01 if number % 100 == 0 else 0)
        results = outcomes(listener, wait_for(lambda: stored(settings))[0]["run_id"])
        assert (ecu.receive(), meter.receive()) == ([], [])
    assert stored(settings) == results
    for result in results:
        truth = VirtualBench(settings).truth(result["bank"])
        assert result["parameters"]["t_d"]["value"] == pytest.approx(truth["t_d"], abs=0.006)
    recording = state_folder(settings) / "recordings" / f"{results[0]['run_id']}.log"
    replayed = json_lines(mixid(capsys, config, "replay", str(recording), "--json")[1])
    assert nameless(replayed) == nameless(results)


@pytest.mark.parametrize("flags", [[], ["--xcp"]], ids=["can", "xcp"])
def test_the_demo_converges_beside_the_truth_and_leaves_only_its_report(tmp_path, flags):
    """The settings are the defaults, but for a bus and a broker that it must ignore."""
    config = tmp_path / "bench.toml"
    config.write_text('[can]\ninterface = "nonesuch"\n[mqtt]\nhost = "127.0.0.1"\nport = 1')
    command = [sys.executable, "-m", "mixid", "demo", "--config", config, *flags]
    for _ in range(ATTEMPTS):
        demo = subprocess.run(command, capture_output=True, text=True, timeout=200, cwd=tmp_path)
        if "aborted" not in demo.stdout:
            break
    assert demo.returncode == 0, demo.stdout + demo.stderr
    assert re.search(r"%  air.*%  both", demo.stderr, re.S), demo.stdout + demo.stderr
    assert "Traceback" not in demo.stderr and "cannot reach" not in demo.stderr
    assert len(re.findall(r"  converged +truth", demo.stdout)) == 2
    dead_times_ms = re.findall(r"([\d.]+) ± [\d.]+ +([\d.]+) to ([\d.]+)", demo.stdout)
    assert len(dead_times_ms) == 2
    for found, least, most in dead_times_ms:
        assert float(least) <= float(found) <= float(most)
    report = tmp_path / "mixid-demo.html"
    assert demo.stdout.endswith(f"{report}\n")
    assert "Lambda over time" in report.read_text(encoding="utf-8")
    assert set(tmp_path.iterdir()) == {config, report}
