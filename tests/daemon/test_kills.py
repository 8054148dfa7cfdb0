"""The daemon as a process of its own: signals, a full disk, and kills of it and of its broker."""

import contextlib
import errno
import json
import random
import subprocess
import sys
import time
import uuid
from collections import Counter
from pathlib import Path

import psutil
import pytest

from mixid.daemon import broker as broker_link
from mixid.settings import load_settings
from tests.support.broker import Listener, Mosquitto, wait_for
from tests.support.cell import (
    DaemonThread,
    daemon_process,
    engine_running,
    outcomes,
    start_override,
    start_run,
    stored,
    write_settings,
)
from tests.support.faults import repeating
from tests.support.namespaces import with_small_disk
from tests.support.parts import ROOT

KILLS = 20


def stream_of_runs(listener):
    """Starts runs and aborts them soon, so that there is always an outcome on its way."""
    chance = random.Random(3)

    def command():
        action = chance.choice(["identify", "abort"])
        listener.shout(json.dumps({"id": uuid.uuid4().hex, "action": action}))

    return repeating(command, lambda: chance.uniform(0.01, 0.06))


def accepted(listener):
    """The runs. An abort that only withdrew a command names none."""
    return {reply["run_id"] for reply in listener.heard("reply") if reply["accepted"]} - {None}


def assert_all_delivered(settings, listener):
    """One stored outcome per accepted run and bank, and each heard, unchanged, at least once."""
    listener.wait_state("idle")
    listener.ask({"id": "last", "action": "abort"})
    listener.wait_state("idle")

    def as_set(results):
        return {json.dumps(result) for result in results}

    results = stored(settings)
    wait_for(lambda: as_set(listener.heard("result", "failure")) == as_set(results), "delivery")
    banks = Counter((result["run_id"], result["bank"]) for result in results)
    assert banks == {(run_id, bank): 1 for run_id, _ in banks for bank in (1, 2)}
    assert accepted(listener) <= {run_id for run_id, _ in banks}
    wait_for(lambda: listener.status()["undelivered_results"] == 0, "an empty outbox")
    return results


def test_sigterm_releases_and_publishes_before_the_exit(tmp_path, broker, listener):
    config = write_settings(tmp_path, broker.port)
    with daemon_process(config) as process:
        run_id = start_override(listener)
        for child in psutil.Process(process.pid).children():  # systemd signals them all
            child.terminate()
        process.terminate()
        process.join(60)
        assert process.exitcode == 0
    assert ["SIGTERM" in result["reason"] for result in outcomes(listener, run_id)] == [True] * 2
    listener.wait_state("offline")
    overrides = [flag for _, flag in json.loads(config.with_suffix(".json").read_text())]
    assert (overrides[0], overrides[-1]) == (True, False)
    assert overrides == sorted(overrides, reverse=True)


def test_daemon_kills_lose_no_result(tmp_path, broker, listener):
    config, chance = write_settings(tmp_path, broker.port), random.Random(1)
    children = []
    with stream_of_runs(listener):
        for _ in range(KILLS):
            before = accepted(listener)
            with daemon_process(config) as process:
                wait_for(lambda: accepted(listener) - before, "a run")  # noqa: B023
                children += psutil.Process(process.pid).children()
                time.sleep(chance.uniform(0, 0.6))
            listener.wait_state("offline")
    with daemon_process(config):
        results = assert_all_delivered(load_settings(config), listener)
    causes = Counter("killed" in result["reason"] for result in results)
    assert causes[True] and causes[False]
    assert len(children) == KILLS
    wait_for(lambda: not any(map(is_alive, children)), "the orphans to end")


def is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE


def test_broker_kills_lose_no_result(tmp_path, monkeypatch):
    monkeypatch.setattr(broker_link, "RETRY_S", 0.05)
    monkeypatch.setattr(broker_link, "RESUBSCRIBE_S", 0.05)
    chance = random.Random(2)
    durable = (
        "persistence true",
        f"persistence_location {tmp_path}/",
        "autosave_interval 1",
        "autosave_on_changes true",
    )
    with Mosquitto(tmp_path, *durable) as broker, Listener(broker.port, durable=True) as listener:
        settings = load_settings(write_settings(tmp_path, broker.port))
        with engine_running(settings), DaemonThread(settings):
            with stream_of_runs(listener):
                for _ in range(KILLS):
                    before = accepted(listener)
                    wait_for(lambda: accepted(listener) - before, "a run")  # noqa: B023
                    time.sleep(chance.uniform(0, 0.8))
                    broker.kill()
                    time.sleep(chance.uniform(0, 0.1))
                    broker.start()
            beats = len(listener.heard("status"))
            wait_for(lambda: len(listener.heard("status")) > beats + 2, "the daemon")
            listener.shout('{"id": "end", "action": "abort"}')
            assert len(assert_all_delivered(settings, listener)) >= 2 * KILLS


def test_a_subscriber_with_no_session_gets_what_ended_during_an_outage(tmp_path, broker, listener):
    settings = load_settings(write_settings(tmp_path, broker.port))
    with engine_running(settings) as bench, DaemonThread(settings):
        run_id = start_override(listener)
        broker.kill()
        killed_s = time.time()
        results = wait_for(lambda: [r for r in stored(settings) if r["run_id"] == run_id])
        broker.start()
        assert outcomes(listener, run_id) == results
    assert any(overrides and time_s > killed_s + 0.5 for time_s, overrides in bench.commands)


def test_a_full_disk_is_named_and_costs_neither_release_nor_outcome(tmp_path, broker, listener):
    config = write_settings(tmp_path, broker.port, procedure={"max_excitation_s": 30})
    (disk := tmp_path / "state").mkdir()
    command = [*with_small_disk(disk, 20), sys.executable, "-m", "tests.support.cell", config]
    with subprocess.Popen(command, cwd=ROOT, stderr=subprocess.PIPE, text=True) as daemon:
        try:
            run_id = start_override(listener)
            filler = Path(f"/proc/{daemon.pid}/root{disk}/filler")
            fill(filler)
            wait_for(lambda: "disk is full" in str(listener.status()["problems"]), "the problem")
            assert listener.ask({"id": "a", "action": "abort"})["accepted"]
            assert "by a command" in outcomes(listener, run_id)[0]["reason"]
            wait_for(lambda: listener.status()["undelivered_results"] == 0, "an empty outbox")
            fill(filler)
            assert "disk is full" in listener.ask({"id": "b", "action": "identify"})["reason"]
            filler.unlink()
            start_run(listener, "b")
        finally:
            daemon.terminate()
            log = daemon.communicate(timeout=60)[1]
    assert daemon.returncode == 0, log
    assert "Traceback" not in log


def fill(path):
    with pytest.raises(OSError) as error, path.open("ab", buffering=0) as file:
        for _ in range(10_000):
            file.write(bytes(4096))
    assert error.value.errno == errno.ENOSPC
