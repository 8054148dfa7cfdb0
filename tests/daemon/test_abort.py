"""An abort goes first, is never dropped, and needs neither broker nor disk."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from mixid.cli import main
from mixid.daemon import abort_socket, inbox, replies
from mixid.daemon.commands import CommandHandler
from mixid.remote import abort_address, aborting
from mixid.remote.messages import Reply, refuse
from mixid.settings import load_settings
from mixid_drivers.store import Store
from tests.support.broker import Listener, burst, wait_for
from tests.support.cell import (
    DaemonThread,
    engine_running,
    mixid,
    outcomes,
    start_override,
    start_run,
    stored,
    write_settings,
)

LONG = {"min_excitation_s": 60, "max_excitation_s": 60}
GRID = {"speeds_rpm": [2000], "loads_pct": [50]}


@pytest.fixture
def config(tmp_path, broker):
    return write_settings(tmp_path, broker.port, procedure=LONG)


@pytest.fixture
def settings(config):
    return load_settings(config)


@pytest.fixture
def bench(settings):
    with engine_running(settings) as running:
        yield running


@pytest.fixture
def stall(monkeypatch):
    """Makes a method of the store hang. Gives the events that it has begun, and that end it."""
    stuck, go_on = threading.Event(), threading.Event()

    def stall(name):
        method = getattr(Store, name)
        monkeypatch.setattr(Store, name, lambda *a: (stuck.set(), go_on.wait(60), method(*a))[-1])
        return stuck, go_on

    yield stall
    go_on.set()


def command(command_id, action="identify", **keys):
    return json.dumps({"id": command_id, "action": action, **keys})


def reply_to(listener, command_id):
    def heard():
        return next((each for each in listener.heard("reply") if each["id"] == command_id), None)

    return wait_for(heard, f"the reply to {command_id}", 20)


@pytest.mark.parametrize("version_5", [True, False])
def test_an_abort_in_a_flood_is_carried_out_and_answered(
    settings, broker, listener, bench, version_5
):
    """The flood is beyond every queue of ours, and beyond mosquitto's own of 1,000."""
    flood = [command(str(n)) if n % 3 else "{" for n in range(2500)]
    with DaemonThread(settings, prefer_mqtt_5=version_5) as running:
        listener.unsubscribe_all_but("reply", "status", "failure")
        run_id = start_override(listener)
        with running.held():
            burst(broker.port, [*flood, command("stop", "abort"), *[command("x", "abort")] * 1500])
        reply = reply_to(listener, "stop")
        assert (reply["accepted"], reply["run_id"]) == (True, run_id)
        wait_for(lambda: not bench.overridden, "the release")
        listener.wait_state("idle")
    assert "by a command" in stored(settings)[-1]["reason"]
    assert stored(settings)[-1]["run_id"] == run_id


def test_no_flood_of_refusals_displaces_a_reply_that_matters():
    queue, done, stop = replies.Replies(), Reply(id="done", accepted=True), refuse("stop", "No.")
    queue.add(stop, is_to_stop=True)
    for number in range(3 * replies.MAX_QUEUED):
        queue.add(refuse(str(number), "No."), is_to_stop=False)
    assert queue.first is stop
    queue.add(done, is_to_stop=True)
    for number in range(3 * replies.MAX_QUEUED):
        queue.add(refuse(str(number), "No."), is_to_stop=True)
    assert queue.first is done
    count = 0
    while reply := queue.first:
        queue.remove(reply)
        count += 1
    assert count == 1 + 2 * replies.MAX_QUEUED


@pytest.mark.parametrize(
    ("waits_in", "start", "stop"),
    [
        ("open_run", command("first"), "abort"),
        ("open_run", command("first", "prove"), "abort"),
        ("save_campaign", command("first", "campaign", **GRID), "abort"),
        ("save_campaign", command("first", "campaign", **GRID), "pause"),
    ],
    ids=["identify", "prove", "campaign", "campaign and pause"],
)
def test_what_waits_for_the_disk_or_its_turn_does_not_start_after_a_stop(
    settings, listener, bench, stall, monkeypatch, waits_in, start, stop
):
    async def some_results(*_):
        return []

    monkeypatch.setattr(CommandHandler, "_results_to_prove", some_results)
    monkeypatch.setattr(inbox, "MAX_WAITING", 2)
    with DaemonThread(settings) as running:
        listener.wait_ready()
        stuck, go_on = stall(waits_in)
        listener.publish(start)
        assert stuck.wait(20)
        listener.publish(command("second", "campaign", **GRID))
        assert listener.ask(command("third"))["reason"] == inbox.BUSY
        assert listener.ask(command("stop", stop))["accepted"]
        go_on.set()
        for name in ("first", "second"):
            assert f"A later {stop} has withdrawn" in reply_to(listener, name)["reason"]
        status = running.daemon._control.origin, running.daemon._campaigns.campaign
        assert (status, bench.commands, stored(settings)) == ((None, None), [], [])
        start_run(listener)


def test_a_pause_outranks_an_earlier_resume_and_an_abort_does_not_wait_for_the_disk(
    settings, broker, listener, bench, stall
):
    with DaemonThread(settings) as running:
        listener.wait_ready()
        assert listener.ask(command("map", "campaign", **GRID))["accepted"]
        assert listener.ask(command("a", "pause"))["accepted"]
        listener.wait_state("idle")
        with running.held():
            ahead = [command(str(number)) for number in range(100)]
            burst(broker.port, [*ahead, command("b", "resume"), command("c", "pause")])
        assert "withdrawn" in reply_to(listener, "b")["reason"]
        assert listener.status()["campaign"]["state"] == "paused"

        assert listener.ask(command("d", "resume"))["accepted"]
        wait_for(lambda: bench.overridden, "the override")
        stuck, go_on = stall("save_campaign")
        listener.publish(command("map", "abort"))
        wait_for(lambda: stuck.is_set() and not bench.overridden, "the release", 10)
        go_on.set()
        wait_for(lambda: len([r for r in listener.heard("reply") if r["id"] == "map"]) == 2)
        assert listener.heard("reply")[-1]["accepted"]


def test_a_retained_abort_acts_when_it_is_sent_and_never_again(
    settings, broker, listener, bench, caplog
):
    with DaemonThread(settings) as running:
        run_id = start_override(listener)
        listener.publish(command("kept", "abort"), retain=True)
        assert reply_to(listener, "kept")["run_id"] == run_id
        outcomes(listener, run_id)
        run_id = start_run(listener)
        with Listener(broker.port, client_id=f"mixid-{listener.status()['instance']}"):
            pass  # which ousts the daemon
        wait_for(lambda: "ignored a retained command" in caplog.text, "the reconnection")
        wait_for(lambda: running.daemon._broker.is_up, "the subscriptions")
        assert listener.ask(command("fresh", "abort"))["run_id"] == run_id


def test_mixid_abort_repeats_what_the_broker_has_dropped(config, settings, listener, monkeypatch):
    monkeypatch.setattr(aborting, "addresses", lambda *_: [])  # as on another computer
    daemon = DaemonThread(settings)
    with ThreadPoolExecutor() as pool:
        status = pool.submit(main, ["abort", "--config", str(config)])
        wait_for(lambda: listener.heard("command"), "the first abort")
        with daemon:
            assert status.result() == 0


def misspell(config):
    """As an editor does it: the file is replaced."""
    (draft := config.with_suffix(".new")).write_text("bnech = [" + config.read_text())
    draft.replace(config)
    return config


def stall_reading(config):
    config.unlink()
    os.mkfifo(config)
    return config


def copied(config, old="", new=""):
    (copy := config.with_name("copy.toml")).write_text(config.read_text().replace(old, new))
    return copy


def linked(config):
    (link := config.with_name("link.toml")).symlink_to(config)
    return misspell(config) and link


def test_with_no_broker_mixid_abort_finds_the_daemon_by_whatever_is_left_of_its_settings(
    config, settings, broker, listener, bench, capsys, monkeypatch
):
    monkeypatch.setattr(aborting, "READ_S", 1)
    text = config.read_text()
    with DaemonThread(settings, config=str(config)):
        run_id = start_override(listener)
        broker.kill()
        released = f"Aborted run {run_id}; the ECU is released.\n"
        assert (*mixid(capsys, config, "abort"), bench.overridden) == (0, released, "", False)
        for change in (
            misspell,
            linked,
            lambda path: path.write_text(text.replace(f"{broker.port}", "2")) and path,
            lambda path: copied(path, "127.0.0.1", "LOCALHOST"),
            lambda path: copied(path, "[limits]", "[limts]"),
            lambda path: path.unlink() or path,
            stall_reading,
        ):
            config.write_text(text)
            status, output, _ = mixid(capsys, change(config), "abort")
            assert status == 0 and "nothing to abort" in output
        config.write_text("")  # ends the read that hangs


def test_mixid_abort_leaves_other_benches_alone(tmp_path, broker, listener, capsys):
    (folder := tmp_path / "etc").mkdir()
    config = write_settings(folder, broker.port, procedure=LONG, storage={"folder": str(tmp_path)})
    settings = load_settings(config)
    text = config.read_text()
    with engine_running(settings), DaemonThread(settings, config=str(config)):
        run_id = start_override(listener)
        broker.kill()
        for old, new in [("cell1", "cell2"), (f"{broker.port}", "2"), ("bench =", "bnech =")]:
            assert mixid(capsys, copied(config, old, new), "abort")[0] == 2
        config.write_text(text.replace("cell1", "cell2"))
        assert mixid(capsys, config, "abort")[0] == 2

        folder.rename(tmp_path / "moved")  # as another container has a folder of the same name
        folder.mkdir()
        config.write_text("[")
        status, _, errors = mixid(capsys, config, "abort")
        assert status == 2 and "not valid TOML" in errors and "no daemon on this" in errors
        config.write_text(text)
        assert f"Aborted run {run_id}" in mixid(capsys, config, "abort")[1]


def test_the_socket_takes_only_aborts_and_idle_clients_do_not_block_it(
    config, settings, listener, bench, capsys
):
    (address,) = abort_address.addresses(None, settings)
    with DaemonThread(settings), contextlib.ExitStack() as stack:

        def connected():
            client = stack.enter_context(socket.socket(socket.AF_UNIX))
            client.connect(address)
            client.settimeout(20)
            return client

        run_id = start_override(listener)
        for other in (b"pause\n", command("a").encode()):
            (client := connected()).sendall(other)
            assert client.recv(1) == b""
        idle = [connected() for _ in range(abort_socket.MAX_CLIENTS + 1)]
        assert idle[0].recv(1) == b""
        assert f"Aborted run {run_id}" in mixid(capsys, config, "abort")[1]


def test_a_socket_that_is_taken_is_reported_and_taken_over_later(settings, listener):
    daemon = DaemonThread(settings)
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(*abort_address.addresses(None, settings))
        with daemon:
            wait_for(lambda: "mixid abort" in str(listener.status().get("problems")), "the problem")
            other.close()
            wait_for(lambda: not listener.status()["problems"], "its end")


@pytest.mark.parametrize("words", [["identify"], ["campaign", "--points", "2000@50"]])
def test_ctrl_c_stops_the_engines_moves_with_the_broker_away(
    config, settings, broker, listener, bench, words
):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    line = [sys.executable, "-m", "mixid", *words, "--config", config]
    with DaemonThread(settings, config=str(config)):
        listener.wait_ready()
        with subprocess.Popen(line, stderr=subprocess.PIPE, text=True) as following:
            assert "%" in following.stderr.readline()  # the reply has come through the broker
            wait_for(lambda: bench.overridden, "the override")
            broker.kill()
            following.send_signal(signal.SIGINT)
            assert " is aborted" in following.communicate(timeout=60)[1]
        assert (following.returncode, bench.overridden) == (130, False)
    assert "by a command" in stored(settings)[-1]["reason"]
