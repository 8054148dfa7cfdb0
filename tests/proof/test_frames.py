"""The calibration frames: in the mapping, at the guard and in the virtual ECU."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid.mapping.bus_map import BusMap
from mixid.mapping.catalogue import DEFAULT_DBC
from mixid.model.compensation import Compensation
from mixid.procedure.guard import Guard
from mixid.settings import Settings
from mixid.signals import RELEASE, CalibrationRequest, Command, Operation
from mixid.simulator.compensation import FACTORY_VALUES
from mixid_drivers.frame import Frame
from tests.inputs.test_commands import DBC as OWN_DBC
from tests.inputs.test_commands import MAPPING as OWN_MAPPING
from tests.simulator.bus import DBC, Driver, crc
from tests.support.inputs import DBC_HEAD, settings_from

BUS = BusMap(Settings())
SOUND = Compensation(0.2, 0.75, 0.1, 0.7, -0.05)
UNSTABLE = Compensation(0.2, 0.7, 0.1, 0.9, 0.05)
COMMIT, KEEP = CalibrationRequest(Operation.COMMIT), CalibrationRequest(Operation.KEEP)
READ = CalibrationRequest(Operation.READ, 2, 0)
PROVING = Command(override=True, compensate=True)


def writes(values, banks=(1, 2)):
    return [
        CalibrationRequest(Operation.WRITE, bank, slot, value)
        for bank in banks
        for slot, value in enumerate(values)
    ]


@given(st.sampled_from(Operation), st.integers(0, 5), st.floats(-2, 16), st.integers(0, 255))
def test_requests_are_what_cantools_reads(operation, slot, value, sequence):
    (frame,) = BUS.encode_request(CalibrationRequest(operation, 2, slot, value, sequence))
    assert BUS.is_command(frame)
    assert DBC.decode_message(frame.can_id, frame.data, decode_choices=False) == {
        "CalCrc": crc(frame.data[1:]),
        "CalSequence": sequence,
        "CalOperation": operation,
        "CalBank": 2,
        "CalSlot": slot,
        "CalValue": pytest.approx(value, abs=6e-7),
    }


def test_only_an_undamaged_answer_counts():
    message = DBC.get_message_by_name("EcuCalibration")
    signals = {"CalSequence": 200, "CalOperation": 2, "CalBank": 1, "CalSlot": 4, "CalStatus": 3}
    body = message.encode(signals | {"CalCrc": 0, "CalValue": -0.25})[1:]
    good = Frame(1.0, message.frame_id, bytes([crc(body)]) + body)
    ((echo, status),) = BusMap(Settings()).decode([good]).answers
    assert (echo, status) == ((Operation.WRITE, 1, 4, pytest.approx(-0.25), 200), 3)
    flipped = good._replace(data=good.data[:-1] + b"\x7f")
    damaged = [flipped, good._replace(data=good.data[:5]), good._replace(extended=True)]
    assert BusMap(Settings()).decode(damaged).answers == ()


def bus_with(tmp_path, dbc, mapping):
    (tmp_path / "own.dbc").write_text(dbc)
    return BusMap(settings_from(mapping, tmp_path))


EXTENDING = '[mapping]\ndbc = "own.dbc"\nextends_default = true\n'
BUILT_IN = DEFAULT_DBC.read_text()
SQUATTER = 'BO_ 129 Gearbox: 8 Ecu\n SG_ Gear : 0|8@1+ (1,0) [0|0] "" Ecu\n'


@pytest.mark.parametrize(
    ("dbc", "mapping", "words"),
    [
        (DBC_HEAD + OWN_DBC, OWN_MAPPING, "no BenchCalibration and no EcuCalibration"),
        (BUILT_IN.replace("CM_ BO_ 128", OWN_DBC + "CM_ BO_ 128", 1), OWN_MAPPING, "DisableFilm"),
        (DBC_HEAD + SQUATTER, EXTENDING, "shares its identifier with Gearbox"),
        (BUILT_IN.replace("(0.000001,0)", "(0.01,0)"), EXTENDING, "CalValue cannot hold"),
        (BUILT_IN.replace("CalStatus", "State"), EXTENDING, "CalStatus"),
    ],
    ids=["no frames", "no flag", "identifier taken", "coarse", "no status"],
)
def test_a_bus_without_the_frames_refuses_a_proof_and_nothing_else(tmp_path, dbc, mapping, words):
    bus = bus_with(tmp_path, dbc, mapping)
    assert words in bus.why_no_proof
    assert bus.can_command
    assert bus.encode_request(READ) == []
    assert not bus.is_command(Frame(0.0, 129, bytes(8)))


def test_a_dbc_may_move_the_frames(tmp_path):
    bus = bus_with(tmp_path, BUILT_IN.replace(" 129 ", " 1700 "), EXTENDING)
    assert bus.why_no_proof is None
    assert [frame.can_id for frame in bus.encode_request(READ)] == [1700]


def guarded(requests, command=PROVING, proof=True, **sections):
    """How many of the requests pass, and the guard."""
    guard = Guard(Settings.model_validate(sections), BUS.encode, BUS.is_command, BUS.encode_request)
    guard.open_run(proof=proof)
    sent = [guard.frames(command, 0.01 * tick, each) for tick, each in enumerate(requests)]
    return sum(frame.can_id == 129 for frames in sent for frame in frames), guard


def test_the_guard_passes_a_sound_set():
    requests = [READ, *writes(SOUND), COMMIT, COMMIT, KEEP]
    passed, guard = guarded(requests)
    assert (passed, guard.violation) == (len(requests), None)
    assert guarded([READ], command=RELEASE)[0] == 1
    guard.close_run()
    assert guard.frames(None, 1.0, READ) == []


@pytest.mark.parametrize(
    "requests",
    [
        [*writes(UNSTABLE), COMMIT],
        [*writes(SOUND._replace(tau_s=3)), COMMIT],
        [*writes(SOUND, banks=[1]), COMMIT],
        [*writes(SOUND), KEEP],
        [*writes(SOUND), COMMIT, *writes(UNSTABLE), COMMIT],
        [CalibrationRequest(Operation.WRITE, 1, 0, math.nan)],
        [CalibrationRequest(Operation.WRITE, 3, 0, 0.1)],
        [CalibrationRequest(Operation.WRITE, 1, 6, 0.1)],
        [CalibrationRequest(9)],
    ],
)
def test_the_guard_stops_the_last_request_and_releases(requests):
    passed, guard = guarded(requests)
    assert passed == len(requests) - 1
    assert guard.violation
    (frame,) = guard.frames(PROVING, 0.01 * len(requests), KEEP)
    assert not DBC.decode_message(frame.can_id, frame.data)["Override"]


@pytest.mark.parametrize("command", [None, RELEASE, PROVING])
def test_the_guard_passes_no_request_outside_a_proof_and_no_write_outside_an_override(command):
    assert guarded([READ, *writes(SOUND)], command, proof=False)[0] == 0
    assert guarded([READ], command, can={"listen_only": True})[0] == 0
    assert guarded(writes(SOUND), command)[0] == (12 if command is PROVING else 0)


def test_the_guard_limits_the_rate_of_requests():
    _, guard = guarded([])
    assert sum(len(guard.frames(None, 0.0, READ)) for _ in range(100)) <= 31
    assert guard.violation


def statuses(driver, requests):
    for request in requests:
        driver.bench.receive(*BUS.encode_request(request))
    frames = driver.bench.advance(driver.bench.time_s + 0.002)
    return {answer.status for answer in BusMap(Settings()).decode(frames).answers}


def test_the_ecu_takes_all_values_at_once_or_none():
    driver = Driver()
    calibration = driver.bench.calibration
    assert statuses(driver, [*writes(SOUND), COMMIT, KEEP]) == {2}
    driver.hold(0.05)
    assert statuses(driver, writes(SOUND, banks=[1])) == {0}
    assert statuses(driver, [COMMIT, KEEP]) == {3}
    assert statuses(driver, [*writes(SOUND, banks=[3]), READ._replace(slot=6)]) == {1}
    assert statuses(driver, [*writes(UNSTABLE, banks=[2]), COMMIT]) == {0, 4}
    (frame,) = BUS.encode_request(COMMIT)
    assert statuses(driver, writes(SOUND)) == {0}
    driver.bench.receive(frame._replace(data=b"\x00" + frame.data[1:]))
    assert calibration.active == [FACTORY_VALUES] * 2
    assert statuses(driver, [COMMIT, COMMIT]) == {0}
    assert calibration.active == [pytest.approx(SOUND)] * 2


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("released", [False, True])
def test_the_ecu_drops_a_trial_with_the_override(keep, released):
    driver = Driver()
    driver.hold(0.05)
    assert statuses(driver, [*writes(SOUND), COMMIT, *[KEEP] * keep]) == {0}
    driver.hold(0.01, Override=0) if released else driver.idle(0.1)
    expected = SOUND if keep else FACTORY_VALUES
    assert driver.bench.calibration.active == [pytest.approx(expected)] * 2
    driver.hold(0.05)
    assert statuses(driver, [COMMIT]) == {3}
