"""Faults around a running daemon. Each ends in a release and one outcome per bank."""

import os
import select
import signal
import socket
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import can.interfaces.virtual
import pytest

from mixid.cli import main
from mixid.daemon import analysis, service
from mixid.ecu.dbc.codec import BusCodec
from mixid.pipeline.evaluate import aborted
from mixid.settings import load_settings
from mixid.signals import Command
from mixid_drivers.can.bus import CanBus
from mixid_drivers.can.frame import Frame
from mixid_drivers.recordings import Recordings
from mixid_drivers.store import Store
from tests.support.broker import Listener, Mosquitto, wait_for
from tests.support.cell import (
    ECU_TIMEOUT_S,
    DaemonThread,
    engine_running,
    outcomes,
    start_override,
    start_run,
    stored,
    write_settings,
)


@pytest.fixture
def settings(tmp_path, broker):
    long = {"min_excitation_s": 30, "max_excitation_s": 30}
    return load_settings(write_settings(tmp_path, broker.port, procedure=long))


@pytest.fixture
def bench(settings):
    with engine_running(settings) as running:
        yield running


def assert_aborted(settings, listener, bench, run_id, words):
    results = outcomes(listener, run_id)
    assert [result["status"] for result in results] == ["aborted"] * 2
    assert words in results[0]["reason"]
    assert [result for result in stored(settings) if result["run_id"] == run_id] == results
    wait_for(lambda: not bench.overridden, "the ECU to take over")


def broken_adapter(method, error):
    """Fails for the daemon alone: the virtual engine's end keeps its timestamps."""
    original = getattr(can.interfaces.virtual.VirtualBus, method)

    def failing(bus, *arguments, **keywords):
        if not bus.preserve_timestamps:
            raise can.CanOperationError(error)
        return original(bus, *arguments, **keywords)

    return mock.patch.object(can.interfaces.virtual.VirtualBus, method, failing)


def test_an_interface_that_goes_down_latches_a_fault_until_it_is_back(settings, listener, bench):
    with DaemonThread(settings):
        run_id = start_override(listener)
        with broken_adapter("_recv_internal", "Network is down"):
            assert_aborted(settings, listener, bench, run_id, "Network is down")
            listener.wait_state("fault")
            assert "Network is down" in listener.status()["problems"][0]
            assert not listener.ask({"id": "a", "action": "identify"})["accepted"]
        start_run(listener)
        assert listener.status()["problems"] == []


def test_bus_off(settings, listener, bench):
    with DaemonThread(settings), CanBus(settings.can, transmit=True) as controller:
        run_id = start_override(listener)
        controller.send(Frame(0, 0x40, bytes(8), error=True))
        assert_aborted(settings, listener, bench, run_id, "bus-off")


def test_a_failing_send(settings, listener, bench):
    with DaemonThread(settings):
        run_id = start_override(listener)
        with broken_adapter("send", "Transmit buffer full"):
            assert_aborted(settings, listener, bench, run_id, "Transmit buffer full")


def test_somebody_elses_command(settings, listener, bench):
    with DaemonThread(settings), CanBus(settings.can, transmit=True) as stranger:
        run_id = start_override(listener)
        stranger.send(*BusCodec(settings).encode(Command(override=True), 0))
        assert_aborted(settings, listener, bench, run_id, "Someone else")


def test_an_estimator_that_falls_behind(settings, listener, bench, monkeypatch):
    with DaemonThread(settings) as running:
        run_id = start_override(listener)
        os.kill(running.daemon._analysis.process.pid, signal.SIGSTOP)
        monkeypatch.setattr(service, "ANALYSIS_LATE_S", 0.5)
        wait_for(lambda: not bench.commands[-1][1], "the release")
        os.kill(running.daemon._analysis.process.pid, signal.SIGCONT)
        assert_aborted(settings, listener, bench, run_id, "does not keep up")


@pytest.mark.parametrize(("number", "words"), [(signal.SIGKILL, "died"), (signal.SIGSTOP, "hung")])
def test_a_dead_or_hung_estimator_ends_the_daemon(settings, monkeypatch, number, words):
    monkeypatch.setattr(service, "ANALYSIS_HUNG_S", 1)
    with pytest.raises(RuntimeError, match=words), DaemonThread(settings) as running:
        os.kill(running.daemon._analysis.process.pid, number)
        wait_for(lambda: running.error, "the end")
    assert not running.daemon._analysis.process.is_alive()


def test_a_long_run_and_its_long_final_pass_time_nothing_out(
    tmp_path, broker, listener, monkeypatch, capsys
):
    """As in a warm-up, but with the limits shrunk in place of an hour's run."""

    def slow_pass(run, settings, origin, profile):
        time.sleep(5)
        return aborted(settings, origin, "Took long.", None, None)

    monkeypatch.setattr(analysis, "evaluate_checked", slow_pass)
    monkeypatch.setattr(service, "ANALYSIS_HUNG_S", 4)
    monkeypatch.setattr("mixid.remote.client.SILENCE_S", 4)
    config = write_settings(tmp_path, broker.port)
    settings = load_settings(config)
    with engine_running(settings), DaemonThread(settings) as running:
        listener.wait_ready()
        with ThreadPoolExecutor() as pool:
            status = pool.submit(main, ["identify", "--config", str(config)])
            listener.wait_state("verifying")
            time.sleep(4)
            assert len(running.daemon._cycles) <= service.LEAD_CYCLES + 1
            assert status.result() == 1
    assert "Took long." in capsys.readouterr().out


def test_a_crash_of_the_control_loop_still_releases(settings, listener, bench):
    with pytest.raises(ZeroDivisionError), DaemonThread(settings) as crashing:
        run_id = start_override(listener)
        with mock.patch.object(BusCodec, "decode", side_effect=ZeroDivisionError):
            wait_for(lambda: crashing.error, "the crash")
    wait_for(lambda: not bench.commands[-1][1], "the release")
    listener.wait_state("offline")
    with DaemonThread(settings):
        assert_aborted(settings, listener, bench, run_id, "crashed")


def test_in_a_hang_commands_and_watchdog_stop(settings, listener, bench, monkeypatch):
    name = uuid.uuid4().hex
    monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
    monkeypatch.setenv("WATCHDOG_USEC", "100000")
    hung, go_on = threading.Event(), threading.Event()
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")

        def notices():
            lines = set()
            while select.select([manager], [], [], 0)[0]:
                lines.add(manager.recv(999))
            return lines

        with DaemonThread(settings) as daemon:
            run_id = start_override(listener)
            daemon.loop.call_soon_threadsafe(lambda: hung.set() or go_on.wait())
            hung.wait()
            assert {b"READY=1", b"WATCHDOG=1"} <= notices()
            wait_for(lambda: not bench.overridden, "the ECU's time-out")
            time.sleep(ECU_TIMEOUT_S / 4)
            before, heard = len(bench.commands), notices()
            go_on.set()
            assert heard == set()
            assert_aborted(settings, listener, bench, run_id, "")
            assert not any(overrides for _, overrides in bench.commands[before:])


def test_a_stuck_disk_holds_up_neither_commands_nor_the_release(
    settings, listener, bench, monkeypatch
):
    stuck, go_on = threading.Event(), threading.Event()
    with DaemonThread(settings):
        run_id = start_override(listener)
        monkeypatch.setattr(Recordings, "write", lambda *_: stuck.set() or go_on.wait())
        stuck.wait()
        before = len(bench.commands)
        wait_for(lambda: len(bench.commands) > before + 20, "more commands")
        assert listener.ask({"id": "a", "action": "abort"})["accepted"]
        listener.wait_state("verifying")
        assert not bench.commands[-1][1]
        assert run_id not in str(listener.heard("failure"))
        go_on.set()
        assert_aborted(settings, listener, bench, run_id, "by a command")


def test_a_run_that_cannot_be_noted_in_time_does_not_start(settings, listener, bench, monkeypatch):
    go_on, open_run = threading.Event(), Store.open_run
    with DaemonThread(settings):
        wait_for(lambda: listener.status().get("speed_rpm"), "the engine")
        with monkeypatch.context() as slow:
            slow.setattr("mixid.daemon.storage.PATIENCE_S", 0.1)
            slow.setattr(Store, "open_run", lambda *args: go_on.wait() and open_run(*args))
            assert "does not keep up" in listener.ask({"id": "a", "action": "identify"})["reason"]
        go_on.set()
    Store(settings.storage.folder / "cell1").close()
    assert (stored(settings), bench.commands) == ([], [])


def test_it_starts_with_no_bus_and_no_broker_says_so_and_recovers(tmp_path, caplog, monkeypatch):
    broker = Mosquitto(tmp_path)
    settings = load_settings(write_settings(tmp_path, broker.port))
    no_bus = mock.patch.object(can, "Bus", side_effect=OSError(19, "No such device"))
    no_bus.start()
    try:
        with DaemonThread(settings):
            wait_for(lambda: "cannot connect to the MQTT broker" in caplog.text, "the log")
            with broker, Listener(broker.port) as listener:
                listener.wait_state("no_bus")
                assert "No such device" in listener.ask({"id": "a", "action": "identify"})["reason"]
                no_bus.stop()
                with engine_running(settings):
                    start_run(listener, "a")
                    assert listener.status()["dropped_frames"] == 0
                    monkeypatch.setattr("mixid_drivers.can.bus.MAX_QUEUED_FRAMES", 1)
                    wait_for(lambda: listener.status()["dropped_frames"], "dropped frames")
                    monkeypatch.undo()
    finally:
        no_bus.stop()
    assert caplog.text.count("cannot open") == 1


def test_mixid_release_frees_the_ecu_whatever_the_last_alive_count(tmp_path, capsys):
    config = write_settings(tmp_path, 1, sim={"ecu_timeout_s": 5})
    settings = load_settings(config)
    with engine_running(settings) as bench:
        wait_for(lambda: bench.time_s > 0, "the engine")
        for count in range(4):
            with CanBus(settings.can, transmit=True) as dead:
                dead.send(*BusCodec(settings).encode(Command(override=True), count + 8))
                dead.send(*BusCodec(settings).encode(Command(override=True), count))
            wait_for(lambda: bench.overridden, "the override")
            assert main(["release", "--config", str(config)]) == 0
            wait_for(lambda: not bench.overridden, "the release", timeout_s=3)
    no_bus = write_settings(tmp_path, 1, can={"interface": "nonesuch"})
    assert main(["release", "--config", str(no_bus)]) == 2
    assert "no release was sent" in capsys.readouterr().err
