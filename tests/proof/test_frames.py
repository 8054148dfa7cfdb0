"""The calibration frames: in the mapping and in the virtual ECU."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.dbc.lookup import DEFAULT_DBC
from mixid.settings import Settings
from mixid.signals import CompensationRequest, Operation
from mixid.simulator.ecu.compensation import FACTORY_VALUES
from mixid_drivers.can.frame import Frame
from tests.ecu.test_command_frames import DBC as OWN_DBC
from tests.ecu.test_command_frames import MAPPING as OWN_MAPPING
from tests.simulator.bus import DBC, Driver, crc
from tests.support.inputs import DBC_HEAD, settings_from
from tests.support.requests import COMMIT, KEEP, READ, SOUND, UNSTABLE, writes

BUS = BusCodec(Settings())


@given(st.sampled_from(Operation), st.integers(0, 5), st.floats(-2, 16), st.integers(0, 255))
def test_requests_are_what_cantools_reads(operation, slot, value, sequence):
    (frame,) = BUS.encode_request(CompensationRequest(operation, 2, slot, value, sequence))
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
    ((echo, status),) = BusCodec(Settings()).decode([good]).answers
    assert (echo, status) == ((Operation.WRITE, 1, 4, pytest.approx(-0.25), 200), 3)
    flipped = good._replace(data=good.data[:-1] + b"\x7f")
    damaged = [flipped, good._replace(data=good.data[:5]), good._replace(extended=True)]
    assert BusCodec(Settings()).decode(damaged).answers == ()


def bus_with(tmp_path, dbc, mapping):
    (tmp_path / "own.dbc").write_text(dbc)
    return BusCodec(settings_from(mapping, tmp_path))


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


def statuses(driver, requests):
    for request in requests:
        driver.bench.receive(*BUS.encode_request(request))
    frames = driver.bench.advance(driver.bench.time_s + 0.002)
    return {answer.status for answer in BusCodec(Settings()).decode(frames).answers}


def test_the_ecu_takes_all_values_at_once_or_none():
    driver = Driver()
    calibration = driver.bench.compensation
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
    assert driver.bench.compensation.active == [pytest.approx(expected)] * 2
    driver.hold(0.05)
    assert statuses(driver, [COMMIT]) == {3}
