"""What tells the test cell to stop the engine: `offline` and `ecu_unattended`."""

import asyncio
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from mixid.cli import main
from mixid.daemon import broker as session
from mixid.ecu.dbc.link import DbcLink
from mixid.remote import aborting
from mixid.settings import load_settings
from mixid.settings.connections import MqttSettings
from mixid_drivers import lookout, mqtt
from tests.support.broker import burst, wait_for
from tests.support.cell import (
    DaemonThread,
    engine_running,
    mixid,
    write_settings,
)


def test_a_frozen_daemon_goes_offline_long_before_its_keep_alive_ends_and_comes_back(
    tmp_path, broker, listener, monkeypatch
):
    monkeypatch.setattr(mqtt, "KEEPALIVE_WITH_WILL_S", 600)
    with DaemonThread(load_settings(write_settings(tmp_path, broker.port))) as running:
        listener.wait_state("idle")
        with running.held():
            listener.wait_state("offline")
        listener.wait_state("idle")
        assert listener.status()["problems"] == []
    assert "k600" in broker.log.read_text()


def test_the_lookout_hangs_up_only_after_a_silence_and_holds_nothing_open():
    limit_s = lookout.BEAT_S * lookout.MISSED_BEATS
    beating, silent, ended = (lookout.Lookout() for _ in range(3))
    (alive, alive_peer), (frozen, frozen_peer), *others = (socket.socketpair() for _ in range(4))
    for each, (ours, peer) in zip((silent, ended), others, strict=True):
        each.watch(ours.fileno())
        ours.close()
        each.watch(None) if each is silent else each.close()
        peer.settimeout(limit_s / 2)
        assert peer.recv(1) == b""
    start_s = time.monotonic()
    beating.watch(alive.fileno())
    silent.watch(frozen.fileno())
    frozen_peer.settimeout(lookout.BEAT_S)
    while time.monotonic() < start_s + 20:
        assert beating.beat()
        try:
            assert frozen_peer.recv(1) == b""
            break
        except TimeoutError:
            continue
    assert limit_s <= time.monotonic() - start_s < 20
    assert alive.send(b"x") == len(alive_peer.recv(1))
    beating.close()
    silent.close()


def test_a_lookout_that_cannot_start_is_reported(tmp_path, broker, listener, monkeypatch):
    monkeypatch.setattr(lookout.sys, "executable", os.devnull)
    with DaemonThread(load_settings(write_settings(tmp_path, broker.port))):
        wait_for(lambda: "lookout" in str(listener.status().get("problems")), "the problem")


def test_an_answer_behind_a_backlog_is_waited_for(broker, monkeypatch):
    monkeypatch.setattr(mqtt, "TIMEOUT_S", 1)
    handled = []

    async def publish_behind_it():
        config = MqttSettings(host="127.0.0.1", port=broker.port)
        async with mqtt.connect(config, prefer_version_5=True) as connection:
            await connection.subscribe("mixid/cell1/command", lambda m: handled.append(slow(m)))
            burst(broker.port, ["x"] * 150)
            await connection.publish("t", b"")

    def slow(message):
        time.sleep(0.01)
        return message

    asyncio.run(publish_behind_it())
    assert len(handled) == 150


def test_an_error_in_a_handler_is_not_taken_for_a_lost_broker(broker):
    async def hear():
        async with mqtt.connect(MqttSettings(host="127.0.0.1", port=broker.port)) as connection:
            await connection.subscribe("t", lambda _: 1 / 0)
            await connection.publish("t", b"", qos=0)
            await connection.receive()

    with pytest.raises(ZeroDivisionError):
        asyncio.run(hear())


def test_ecu_unattended_does_not_wait_for_a_heartbeat(tmp_path, broker, listener, monkeypatch):
    monkeypatch.setattr(session, "HEARTBEAT_S", 600)
    with DaemonThread(load_settings(write_settings(tmp_path, broker.port))):
        listener.wait_state("idle")
        for is_unattended in (True, False):
            monkeypatch.setattr(DbcLink, "is_unattended", is_unattended)
            wait_for(lambda: listener.status()["ecu_unattended"] is is_unattended, "news", 10)  # noqa: B023


def test_ecu_unattended_is_shown_and_no_command_calls_the_ecu_released(
    tmp_path, broker, listener, capsys, monkeypatch
):
    config = write_settings(tmp_path, broker.port, procedure={"max_excitation_s": 60})
    settings = load_settings(config)
    with engine_running(settings), DaemonThread(settings), ThreadPoolExecutor() as pool:
        listener.wait_ready()
        following = pool.submit(main, ["identify", "--json", "--config", str(config)])
        listener.wait_state("settling")
        monkeypatch.setattr(DbcLink, "is_unattended", True)
        wait_for(lambda: listener.status()["ecu_unattended"], "the alarm", 10)
        assert main(["abort", "--config", str(config)]) == 1
        assert following.result() == 1
        output, errors = capsys.readouterr()
        assert "released" not in output
        assert errors.count("cannot reach it; stop the engine") == 2
        assert "ECU UNATTENDED" in mixid(capsys, config, "status")[1]

        monkeypatch.setattr(aborting, "addresses", lambda *_: [])  # as on another computer
        assert mixid(capsys, config, "abort")[:2] == (1, "")
        monkeypatch.setattr(DbcLink, "is_unattended", False)
        monkeypatch.setattr(DbcLink, "is_unreleased", True)
        status, output, errors = mixid(capsys, config, "abort")
        assert (status, output) == (1, "") and "not confirmed" in errors
