"""The XCP slave in real time: on loopback ports, and on python-can's virtual bus."""

import contextlib
import importlib.util
import json
import signal
import socket
import struct
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import can
import numpy as np
import pytest

from mixid.settings import Settings
from mixid.simulator import frames
from mixid.simulator.xcp.bench import XcpBench
from mixid.simulator.xcp.labels import LABELS
from mixid.simulator.xcp.live import run_xcp_live
from mixid_drivers.errors import InputError
from tests.simulator.xcp import CONNECT, GET_STATUS
from tests.support.parts import missing

PATIENCE_S = 60
KINDS = {"udp": socket.SOCK_DGRAM, "tcp": socket.SOCK_STREAM}


def free_port(transport):
    with socket.socket(type=KINDS[transport]) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def settings_in(folder, transport, xcp=None, slave=None, **sections):
    """Unless a test gives a bus, opening one would fail."""
    where = {"port": free_port(transport)} if transport in KINDS else {}
    return Settings.model_validate(
        {
            "xcp": {"a2l": folder / "ecu.a2l", "transport": transport} | where | (xcp or {}),
            "sim": {"noise": 0, "xcp": slave or {}},
            "can": {"interface": "no-such-adapter"},
        }
        | sections
    )


def wait_for(condition):
    deadline_s = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.005)


@contextlib.contextmanager
def serving(settings):
    bench, stop, on_air = XcpBench(settings), threading.Event(), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        player = pool.submit(run_xcp_live, settings, stop, bench, on_air.set)
        try:
            wait_for(lambda: on_air.is_set() or player.done())
            yield bench
        finally:
            stop.set()
            player.result()


def client(settings):
    connection = socket.socket(type=KINDS[settings.xcp.transport])
    connection.settimeout(PATIENCE_S)
    connection.connect(("127.0.0.1", settings.xcp.port))
    return connection


def framed(packet):
    return struct.pack("<HH", len(packet), 0) + packet


def ask(connection, packet):
    connection.send(framed(packet))
    return connection.recv(1000)[4:]


@pytest.fixture
def peer():
    with can.Bus(uuid.uuid4().hex, "virtual") as bus:
        yield bus


def bus_of(peer):
    return {"interface": "virtual", "channel": peer.channel_id}


@pytest.mark.parametrize(
    ("transport", "slave"),
    [
        ("udp", {"batch_ms": 50, "byte_order": "big"}),
        ("tcp", {"locked": True, "identification": "aligned_word"}),
    ],
)
def test_pyxcp_drives_it(tmp_path, transport, slave):
    if not importlib.util.find_spec("pyxcp"):
        missing("pyxcp is not installed")
    settings = settings_in(tmp_path, transport, slave=slave)
    places = {name: (label.address, label.area.extension) for name, label in LABELS.items()}
    program = Path(__file__).with_name("pyxcp_master.py")
    arguments = [program, transport.upper(), str(settings.xcp.port), json.dumps(places)]
    with serving(settings) as bench:
        done = subprocess.run(
            [sys.executable, *arguments], capture_output=True, text=True, cwd=tmp_path
        )
    assert done.returncode == 0, done.stdout + done.stderr
    seen = json.loads(done.stdout.splitlines()[-1])
    assert f'EPK "{seen["epk"]}"' in settings.xcp.a2l.read_text()
    assert seen["events"] == ["segment", "2ms", "5ms", "20ms", "1ms"]
    assert int.from_bytes(bytes.fromhex(seen["NMAX"]), settings.sim.xcp.byte_order) == 6800 * 4
    assert bench.value("CWKLIMA") == 0x11
    segments, timed = (
        {key: [row[key] for row in rows] for key in rows[0]} for rows in seen["rows"]
    )
    assert (segments["nmot_w"], segments["tvub_w"]) == ([8000] * 20, [769] * 20)
    assert np.array(timed["lamsoni_w"]) / 4096 == pytest.approx(1, abs=0.03)
    assert timed["tmot"] == [(90 + 48) / 0.75] * 20
    # Medians, since the slave drops what is overdue after a stall.
    assert np.median(np.diff(segments["segctr"])) == 1
    assert np.median(np.diff(segments["stamp_ns"])) == pytest.approx(10e6, abs=1000)
    assert np.median(np.diff(timed["stamp_ns"])) == pytest.approx(5e6, abs=1000)


@pytest.mark.parametrize("transport", KINDS)
def test_only_a_connect_takes_over_from_the_master(tmp_path, transport):
    settings = settings_in(tmp_path, transport)
    with serving(settings), client(settings) as first, client(settings) as second:
        connected = ask(first, CONNECT)
        assert ask(first, b"\xfc") == b"\xfe\x00"
        second.send(framed(GET_STATUS))
        assert ask(second, CONNECT) == connected
        assert ask(second, b"\xfc") == b"\xfe\x00"


def test_a_tcp_hang_up_ends_the_session(tmp_path):
    settings = settings_in(tmp_path, "tcp")
    with serving(settings) as bench:
        with client(settings) as connection:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for byte in framed(CONNECT):
                connection.send(bytes([byte]))
                time.sleep(0.002)
            wait_for(lambda: bench.slave.is_connected)
        wait_for(lambda: not bench.slave.is_connected)


def test_it_answers_on_can_at_the_identifiers_of_its_a2l(tmp_path, peer):
    ids = {"command_id": 0x1234, "response_id": 0x1235}
    settings = settings_in(tmp_path, "can", ids, can=bus_of(peer))
    with serving(settings):
        peer.send(can.Message(arbitration_id=0x1234, data=CONNECT + bytes(6)))
        answer = peer.recv(PATIENCE_S)
    assert (answer.arbitration_id, answer.is_extended_id) == (0x1235, True)
    assert answer.data.hex() == "ff05800808000101"
    assert "CAN_ID_SLAVE 0x80001235" in settings.xcp.a2l.read_text()


def test_a_split_bench_is_on_both(tmp_path, peer):
    settings = settings_in(tmp_path, "udp", can=bus_of(peer), mapping={"extends_default": True})
    with serving(settings), client(settings) as connection:
        assert ask(connection, CONNECT)[0] == 0xFF
        clrs = LABELS["CLRS"]
        assert ask(connection, struct.pack("<BBxBIB", 0xED, 1, 1, clrs.address, 0)) == b"\xff"
        deadline_s = time.monotonic() + PATIENCE_S
        while time.monotonic() < deadline_s:
            message = peer.recv(PATIENCE_S)
            if message.arbitration_id == frames.STATUS_ID and message.data[0] != 0x7F:
                break
    assert message.data[0] == frames.ALL_FUNCTIONS & ~frames.LAMBDA_CONTROL


def test_on_can_it_stops_at_any_frame_of_another_ecu(tmp_path, peer):
    settings, stop = settings_in(tmp_path, "can", can=bus_of(peer)), threading.Event()
    foreign = can.Message(arbitration_id=0x360, is_extended_id=False)
    patience = threading.Timer(PATIENCE_S, stop.set)
    patience.start()
    try:
        with pytest.raises(InputError, match="already carries"):
            run_xcp_live(settings, stop, on_air=lambda: peer.send(foreign))
    finally:
        patience.cancel()


@pytest.mark.parametrize(
    ("transport", "xcp", "cause"),
    [
        ("udp", {"host": "0.0.0.0"}, "no address of this computer"),
        ("can", {"command_id": 1, "response_id": 1}, "must differ"),
        ("can", {"command_id": 0x800, "response_id": 1, "extended_ids": False}, "11 bits"),
    ],
)
def test_unusable_settings_are_refused_before_the_a2l_is_written(tmp_path, transport, xcp, cause):
    stop = threading.Event()
    with pytest.raises(InputError, match=cause):
        run_xcp_live(settings_in(tmp_path, transport, xcp), stop, on_air=stop.set)
    assert not list(tmp_path.iterdir())


def test_mixid_sim_serves_until_sigterm_and_has_its_port_to_itself(tmp_path):
    settings = settings_in(tmp_path, "udp")
    (tmp_path / "sim.toml").write_text(f'[xcp]\na2l = "ecu.a2l"\nport = {settings.xcp.port}')
    arguments = [sys.executable, "-m", "mixid", "sim", "--config", tmp_path / "sim.toml"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.startswith("Serving XCP on udp://") for line in process.stdout)
            with client(settings) as connection:
                assert ask(connection, CONNECT)[0] == 0xFF
            stop = threading.Event()
            with pytest.raises(InputError, match="cannot serve XCP on udp://"):
                run_xcp_live(settings, stop, on_air=stop.set)
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(PATIENCE_S) == 0
    assert "XCP_ON_UDP_IP" in (tmp_path / "ecu.a2l").read_text()
