"""`mixid sim`, and the bench in real time on python-can's virtual bus."""

import contextlib
import gzip
import signal
import subprocess
import sys
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import can
import numpy as np
import pytest

from mixid.cli import main
from mixid.settings import Settings
from mixid.simulator.bench import VirtualBench
from mixid.simulator.frames import HFM_ID, SEGMENT_ID, STATUS_ID
from mixid.simulator.live import run_live
from mixid_drivers.errors import InputError
from tests.simulator.bus import DBC, command

PATIENCE_S = 20


@pytest.fixture
def peer():
    with can.Bus(uuid.uuid4().hex, "virtual") as bus:
        yield bus


def settings_for(peer, **sections):
    bus = {"interface": "virtual", "channel": peer.channel_id}
    return Settings.model_validate({"can": bus, "sim": {"noise": 0}} | sections)


@contextlib.contextmanager
def playing(settings, bench=None):
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        try:
            yield pool.submit(run_live, settings, stop, bench)
        finally:
            stop.set()


def next_frame(peer, can_id):
    while (message := peer.recv(PATIENCE_S)).arbitration_id != can_id:
        pass
    return message


def send(peer, can_id, data, **flags):
    peer.send(can.Message(arbitration_id=can_id, data=data, is_extended_id=False, **flags))


def test_it_stamps_frames_with_simulated_time_and_obeys_commands(peer):
    with playing(settings_for(peer)) as player:
        stamps_s = [next_frame(peer, HFM_ID).timestamp for _ in range(50)]
        assert np.median(np.abs(np.diff(stamps_s) - 0.002)) < 2e-6
        for counter in range(500):
            send(peer, 0x80, command(counter).data)
            if DBC.decode_message(STATUS_ID, next_frame(peer, STATUS_ID).data)["OverrideActive"]:
                break
        else:
            pytest.fail("the override was not confirmed")
    player.result()


def test_it_goes_on_after_bus_off(peer):
    settings = settings_for(peer)
    with playing(settings, VirtualBench(settings, start_s=100)) as player:
        stamps_s = [next_frame(peer, STATUS_ID).timestamp]
        send(peer, 0x40, bytes(8), is_error_frame=True)
        stamps_s += [next_frame(peer, STATUS_ID).timestamp for _ in range(25)]
    player.result()
    assert np.diff(stamps_s).max() > 0.5


@pytest.mark.parametrize(
    ("can_id", "sections"),
    [(SEGMENT_ID, {}), (0x360, {"mapping": {"dbc": ["another.dbc"]}})],
)
def test_it_sends_nothing_on_a_bus_that_has_an_ecu(peer, can_id, sections):
    with playing(settings_for(peer, **sections)) as player:
        for _ in range(PATIENCE_S * 100):
            send(peer, can_id, bytes(8))
            assert peer.recv(0.01) is None
            if player.done():
                break
    with pytest.raises(InputError, match=f"already carries an ECU's frames .ID 0x{can_id:X}"):
        player.result()


def test_it_stops_when_an_ecu_wakes_up(peer):
    with playing(settings_for(peer)) as player:
        next_frame(peer, STATUS_ID)
        send(peer, SEGMENT_ID, bytes(8))
        with pytest.raises(InputError, match="already carries"):
            player.result(PATIENCE_S)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[can]\ninterface = "virtual"\nlisten_only = true', "listen_only"),
        ('[can]\ninterface = "no-such-adapter"', "cannot open"),
        ('[can]\ninterface = "virtual"\n[sim]\nspeed_rpm = 20', "sim.speed_rpm"),
    ],
)
def test_unusable_settings_get_one_line(tmp_path, text, cause):
    (tmp_path / "sim.toml").write_text(text)
    done = subprocess.run(
        [sys.executable, "-m", "mixid", "sim", "--config", tmp_path / "sim.toml"],
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert cause in done.stderr


def test_it_prints_the_truth_and_ends_on_sigterm(tmp_path):
    (tmp_path / "sim.toml").write_text('[can]\ninterface = "virtual"\n[sim]\nload_pct = 70')
    arguments = [sys.executable, "-m", "mixid", "sim", "--config", tmp_path / "sim.toml"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True) as process:
        lines = []
        for line in process.stdout:
            lines.append(line)
            if line.startswith("Sending on"):
                break
        process.send_signal(signal.SIGTERM)
        assert process.wait(PATIENCE_S) == 0
    assert "bank 2:  tau_s 0.1782  t_d 0.0807" in lines[2]
    assert "too short to tell from a delay" in lines[3]
    assert {"  residual_share 0.0887\n", "  unregulated_rail true\n"} <= set(lines)
    assert lines[-1].startswith("Sending on")


def test_a_recording_is_a_candump_log_of_a_whole_run(tmp_path):
    for name in "run.log", "run.log.gz":
        assert main(["sim", "--record", str(tmp_path / name)]) == 0
    packed = (tmp_path / "run.log.gz").read_bytes()
    assert gzip.decompress(packed) == (tmp_path / "run.log").read_bytes()
    with can.LogReader(tmp_path / "run.log") as reader:
        messages = list(reader)
    stamps_s = np.array([message.timestamp for message in messages])
    assert np.diff(stamps_s).min() >= 0
    assert np.ptp(stamps_s) == pytest.approx(35, abs=0.01)
    commands = [DBC.decode_message(0x80, m.data) for m in messages if m.arbitration_id == 0x80]
    assert sum(abs(sent["PedalOffset"]) == 1.5 for sent in commands) == 1500
    assert sum(abs(sent["InjectionTrim"]) == 6 for sent in commands) == 1500
    assert commands[-1]["Override"] == 0


def test_a_recording_replaces_no_file(tmp_path, capsys):
    (tmp_path / "run.log").write_text("a day on the bench")
    assert main(["sim", "--record", str(tmp_path / "run.log")]) == 2
    assert "it exists" in capsys.readouterr().err
    assert (tmp_path / "run.log").read_text() == "a day on the bench"
