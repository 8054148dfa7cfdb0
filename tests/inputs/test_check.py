"""`mixid check`, on a virtual bus and a broker of the test's own."""

import contextlib
import re
import threading
import uuid

import can
import pytest

from mixid.cli import main
from tests.ecu.test_mapping import DBC
from tests.inputs.test_tables import PLAIN
from tests.support.broker import Mosquitto, free_port
from tests.support.faults import flooding
from tests.support.inputs import DBC_HEAD, bench_traffic, write_log
from tests.support.parts import shared


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker.port


@pytest.fixture
def channel():
    return uuid.uuid4().hex


@pytest.fixture
def check(tmp_path, capsys, channel):
    """Runs the command; gives its status, its problems and all its output."""

    def run(port, more="", *arguments, interface="virtual"):
        (tmp_path / "own.dbc").write_text(DBC_HEAD + DBC, encoding="utf-8")
        (config := tmp_path / "bench.toml").write_text(
            f'[mqtt]\nhost = "127.0.0.1"\nport = {port}\n'
            f'[can]\ninterface = "{interface}"\nchannel = "{channel}"\n{more}'
        )
        status = main(["check", "--config", str(config), "--listen", "0.5", *map(str, arguments)])
        output = capsys.readouterr().out
        return status, re.findall(r"(?m)^PROBLEM +(.*)", output), output

    return run


@contextlib.contextmanager
def playing(channel, frames):
    """Sends a second of traffic again and again, and gives the bus to see what comes back."""
    stop = threading.Event()
    with can.Bus(channel, "virtual", preserve_timestamps=True) as bus:

        def play():
            second = 0
            while not stop.wait(0.1):
                for time_s, can_id, data, *_ in frames:
                    fields = {"timestamp": time_s + second, "arbitration_id": can_id, "data": data}
                    bus.send(can.Message(is_extended_id=False, **fields))
                second += 1

        thread = threading.Thread(target=play)
        thread.start()
        try:
            yield bus
        finally:
            stop.set()
            thread.join()


def assert_each_found(problems, *patterns):
    assert len(problems) == len(patterns), problems
    for pattern in patterns:
        assert any(re.search(pattern, problem) for problem in problems), (pattern, problems)


def test_a_sound_bench_passes_and_no_frame_is_sent(check, channel, port):
    with playing(channel, bench_traffic()) as bus:
        status, problems, output = check(port, "", "--listen", "1")
        assert bus.recv(0) is None
    assert (status, problems) == (0, [])
    assert re.search(r"air_flow: (49\d|50\d)\S* Hz, 100 to 119.92 kg/h", output)
    assert "6 cylinders in 2 banks" in output and "accepts the login" in output


def test_a_flood_of_error_frames_is_a_problem(check, channel, port):
    with playing(channel, bench_traffic()), flooding(channel):
        status, problems, _ = check(port, "", "--listen", "1")
    assert status == 2
    assert_each_found(problems, "flood of error frames")


def test_what_would_keep_a_run_from_starting(check, channel, port):
    frames = [frame for frame in bench_traffic() if frame.can_id != 0x130]
    frames.append(frames[-1]._replace(can_id=0x80, data=bytes(8)))
    with playing(channel, frames):
        status, problems, output = check(port, "[limits]\nstale_s = 0.02\n", "--listen", "1")
    assert status == 2 and "somebody is sending BenchCommand" in output
    assert_each_found(problems, "without coolant_temperature", "without override_active")


def test_every_finding_is_reported(check):
    mapping = """[engine]\ncylinders = 4\nbanks = 1\n[mapping]\ndbc = "own.dbc"
speed = "Air"\ninjection_time = "Tii"\n"""
    status, problems, _ = check(free_port(), mapping)
    assert status == 2
    assert_each_found(
        problems,
        "whether it includes the injector's dead time",
        "mapping.speed: Air has the unknown unit",
        "did you mean Engine.Ti",
        "no frames",
        r'air_flow is not mapped; likely: "Engine.Air" \(g/s\)',
        r'lambda_1 is not mapped; likely: "Engine.Afr" \(AFR\)',
        "commands: not mapped",
        "cannot connect to the MQTT broker",
    )


def test_a_bus_that_cannot_be_opened_leaves_the_rest_checked(check, port):
    status, problems, output = check(port, interface="no-such-interface")
    assert status == 2 and "accepts the login" in output and "commands: BenchCommand" in output
    assert_each_found(problems, "cannot open no-such-interface")


def test_an_anonymous_broker_on_another_computer_is_noted(check, port, monkeypatch):
    assert "start no run" not in check(port)[2]
    monkeypatch.setattr("mixid.check.broker.probe", lambda _: False)
    assert re.search("note .*start no run: .*allow_anonymous", check(port)[2])


def test_a_recording_needs_neither_bus_nor_broker(check, tmp_path):
    log = write_log(tmp_path / "log", bench_traffic())
    status, _, output = check(free_port(), "", log)
    assert status == 0 and "speed: 100 Hz, 2000 to 2001.5 rpm" in output and "broker" not in output

    air = '[mapping]\nair_flow = { signal = "AirMassFlow", unit = "g/s" }'
    assert "check their units" in check(free_port(), air, log)[2]
    assert "check their units" not in output


@pytest.mark.parametrize(
    ("settings", "patterns"),
    [
        ("[engine]\nbanks = 1", ["banks = 2, but engine.banks is 1"]),
        ("[engine]\ncylinders = 8", ["cylinders = 6, but engine.cylinders is 8"]),
        ("[engine]\nbanks = 1\n[mapping]\nbank = false", ["second lambda sensor is alive"]),
        ("[engine]\nbanks = 1\n[mapping]\nbank = false\nlambda_2 = false", []),
    ],
)
def test_a_layout_that_the_bus_contradicts_is_a_problem(check, tmp_path, settings, patterns):
    _, problems, _ = check(free_port(), settings, write_log(tmp_path / "log", bench_traffic()))
    assert_each_found(problems, *patterns)


def test_a_table_with_no_mapping_gets_suggestions(check, tmp_path):
    (table := tmp_path / "run.csv").write_text(PLAIN, encoding="utf-8")
    _, problems, _ = check(free_port(), "[engine]\nbanks = 1", table)
    assert_each_found(problems, 'speed .*"n"', 'air_flow .*"air"', '"lambda"', '"ti"')


@pytest.mark.parametrize(
    ("dbc", "expected"),
    [
        ("Megasquirt_CAN", {"speed": ".rpm", "air_flow": ".MAF", "injection_time": ".pw1"}),
        ("opendbc_vw_pq", {"speed": ".Motordrehzahl"}),
        ("CSS-Electronics-OBD2-v1.4", {"speed": "EngineRPM", "air_flow": "MAFAirFlowRate"}),
    ],
)
def test_the_first_suggestion_in_real_dbcs(check, port, dbc, expected):
    path = shared(f"real/dbc/{dbc}.dbc")
    _, _, output = check(port, f'[mapping]\ndbc = "{path}"')
    for key, ending in expected.items():
        assert re.search(rf' {key} is not mapped; likely: "([^"]*)"', output)[1].endswith(ending)


def test_a_foreign_bus_is_one_problem_that_names_the_dbc(check, tmp_path):
    foreign = [frame._replace(can_id=frame.can_id + 0x400) for frame in bench_traffic(0.2)]
    log = write_log(tmp_path / "log", foreign)
    assert_each_found(check(free_port(), "", log)[1], "name your DBC as mapping.dbc")
    own = '[mapping]\ndbc = "own.dbc"'
    assert_each_found(check(free_port(), own, log)[1], "no frame has an identifier of own.dbc")


def test_nothing_is_said_of_the_signals_of_a_dbc_that_is_missing(check, tmp_path):
    mapping = '[mapping]\ndbc = "absent.dbc"\nspeed = "Speed"'
    _, problems, output = check(free_port(), mapping, write_log(tmp_path / "log", bench_traffic()))
    assert_each_found(problems, "absent.dbc: cannot read")
    assert "note " not in output
