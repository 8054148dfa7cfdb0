"""The ECU keeps the promises of bench.dbc, and breaks them when a fault says so."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid.simulator import frames
from mixid.simulator.faults import FUNCTION_FAULTS, Fault
from tests.simulator.bus import FUNCTIONS, Driver, command, crc


def test_the_reference_crc_gives_the_standards_check_value():
    assert crc(b"123456789") == 0x4B


@given(st.integers(0, 15), st.integers(0, 127), st.integers(-9999, 9999), st.integers(-128, 127))
def test_a_command_has_the_bits_that_cantools_gives_it(counter, disabled, pedal, trim):
    flags = {f"Disable{name}": disabled >> bit & 1 for bit, name in enumerate(FUNCTIONS)}
    values = {"PedalOffset": pedal / 100, "InjectionTrim": trim / 4, "FixedInjectionTime": 40.5}
    data = command(counter, **flags, **values).data
    request = frames.Request(True, disabled, 40.5, pedal / 100, trim / 4)
    assert frames.pack_command(request, counter) == data
    assert frames.unpack_command(data) == (request, counter)


def test_cantools_reads_the_frames_of_an_engine_at_rest():
    signals = Driver(noise=0, cylinders=4, banks=1, speed_rpm=3000, coolant_c=85).idle(0.101)
    first = {name: values[0] for name, (_, values) in signals.items()}
    assert first == pytest.approx(
        {f"{name}Active": 1 for name in FUNCTIONS}
        | {"OverrideActive": 0, "CoolantTemperature": 85, "BatteryVoltage": 13.8}
        | {"SegmentCounter": 0, "FiringPosition": 0, "Bank": 1, "EngineSpeed": 3000, "Load": 50}
        | {"InjectionTime": 8.613, "InjectorDeadTime": 0.769, "AirMassFlow": 112.24}
        | {"Lambda1": 1, "Lambda2": 0, "Lambda1Valid": 1, "Lambda2Valid": 0}
    )
    assert list(signals["FiringPosition"][1]) == [0, 1, 2, 3] * 2 + [0, 1]
    assert list(signals["SegmentCounter"][1]) == sorted([*range(10)] * 2)


def test_the_override_is_confirmed_after_a_delay_and_released_at_once():
    driver = Driver()
    time_s, confirmed = driver.hold(0.1)["OverrideActive"]
    assert 0.04 <= time_s[confirmed == 1][0] <= 0.061
    driver.bench.receive(command(0, Override=0, FixedInjectionTime=20))
    assert not driver.bench.overridden
    signals = driver.idle(0.05)
    assert signals["OverrideActive"][1][-1] == 0
    assert signals["InjectionTime"][1].max() < 10


@pytest.mark.parametrize(
    "spoil",
    [
        lambda frame: command(10, PedalOffset=2),  # the last counter again
        lambda frame: frame._replace(data=frame.data[:-1] + b"\x01"),
        lambda frame: frame._replace(data=frame.data[:-1]),
        lambda frame: frame._replace(data=b"", remote=True),
        lambda frame: frame._replace(extended=True),
        lambda frame: frame._replace(can_id=0x81),
    ],
)
def test_the_override_ends_100_ms_after_the_last_valid_frame(spoil):
    driver = Driver(noise=0)
    before_kg_h = driver.hold(0.1, PedalOffset=2)["AirMassFlow"][1][0]
    for tick in range(11, 19):
        driver.bench.receive(spoil(command(tick, PedalOffset=2)))
        driver.bench.advance(tick / 100)
    driver.bench.advance(0.1899)
    assert driver.bench.overridden
    driver.bench.advance(0.1901)
    assert not driver.bench.overridden
    assert driver.idle(0.3)["AirMassFlow"][1][-1] == pytest.approx(before_kg_h, rel=0.006)


def test_the_time_out_is_a_setting():
    driver = Driver(ecu_timeout_s=1)
    driver.hold(0.01)
    assert driver.idle(0.98)["OverrideActive"][1][-1] == 1
    assert driver.idle(0.05)["OverrideActive"][1][-1] == 0


def tip_in(driver, **signals):
    """Lambda around a step of the pedal, with the injection time fixed."""
    driver.hold(0.5, FixedInjectionTime=7.9, **signals)
    return driver.hold(1.5, FixedInjectionTime=8.1, PedalOffset=2, **signals)


@pytest.mark.parametrize(("name", "fault"), list(zip(FUNCTIONS, FUNCTION_FAULTS, strict=True)))
def test_a_function_that_is_left_on_says_so_and_disturbs_lambda(name, fault):
    left_on = tip_in(Driver(noise=0), **{f"Disable{name}": 0})
    assert [other for other in FUNCTIONS if left_on[f"{other}Active"][1].any()] == [name]
    clean = tip_in(Driver(noise=0))
    assert np.abs(left_on["Lambda1"][1] - clean["Lambda1"][1]).max() > 0.002
    faulty = Driver(noise=0)
    faulty.bench.inject(fault)
    assert np.array_equal(tip_in(faulty)["Lambda1"], left_on["Lambda1"])


def test_unannounced_purge_shows_in_lambda_alone():
    driver = Driver(noise=0)
    driver.bench.inject(Fault.UNANNOUNCED_PURGE)
    purged, clean = tip_in(driver), tip_in(Driver(noise=0))
    differing = [name for name in clean if not np.array_equal(purged[name], clean[name])]
    assert differing == ["Lambda1", "Lambda2"]


def test_lambda_control_corrects_a_trim():
    signals = Driver(noise=0).hold(4, InjectionTrim=-10, DisableLambdaControl=0)
    assert signals["Lambda1"][1].max() > 1.04
    assert signals["Lambda1"][1][-1] == pytest.approx(1, abs=0.002)


def last(name):
    return lambda signals: signals[name][1][-1]


def is_frozen(name):
    return lambda signals: np.ptp(signals[name][1]) == 0


SYMPTOMS = {
    Fault.LEAN_RUNAWAY: lambda signals: last("Lambda1")(signals) > 1.3,
    Fault.RICH_RUNAWAY: lambda signals: last("Lambda2")(signals) < 0.7,
    Fault.OVERSPEED: lambda signals: last("EngineSpeed")(signals) > 8500,
    Fault.UNDERSPEED: lambda signals: last("EngineSpeed")(signals) < 400,
    Fault.OVERHEATED: lambda signals: last("CoolantTemperature")(signals) > 125,
    Fault.COLD: lambda signals: last("CoolantTemperature")(signals) < 40,
    Fault.SEGMENT_STALE: lambda signals: "EngineSpeed" not in signals,
    Fault.INJECTION_STALE: lambda signals: "InjectionTime" not in signals,
    Fault.HFM_STALE: lambda signals: "AirMassFlow" not in signals,
    Fault.LAMBDA_STALE: lambda signals: "Lambda1" not in signals,
    Fault.STATUS_STALE: lambda signals: "OverrideActive" not in signals,
    Fault.LAMBDA_INVALID: lambda signals: not signals["Lambda1Valid"][1].any(),
    Fault.LAMBDA_FROZEN: is_frozen("Lambda2"),
    Fault.HFM_FROZEN: is_frozen("AirMassFlow"),
    Fault.PEDAL_NOT_APPLIED: lambda signals: signals["AirMassFlow"][1].mean() < 115,
    Fault.TRIM_NOT_APPLIED: lambda signals: last("InjectionTime")(signals) < 9.5,
    Fault.FIXED_INJECTION_NOT_APPLIED: lambda signals: not is_frozen("InjectionTime")(signals),
    Fault.COMMANDS_IGNORED: lambda signals: last("PurgeActive")(signals) == 1,
    Fault.OVERRIDE_NOT_CONFIRMED: lambda signals: not signals["OverrideActive"][1].any(),
}


@pytest.mark.parametrize("fault", SYMPTOMS)
def test_a_fault_shows_on_the_bus_until_it_is_cleared(fault):
    driver = Driver(bus_period_s=0.013)
    excited = {"FixedInjectionTime": 8.5, "PedalOffset": 2, "InjectionTrim": 5}
    driver.bench.inject(fault)
    driver.hold(0.7, **excited)
    assert SYMPTOMS[fault](driver.hold(0.3, **excited))
    driver.bench.clear(fault)
    driver.hold(1, **excited)
    assert not SYMPTOMS[fault](driver.hold(0.3, **excited))


def test_a_fault_can_strike_one_bank():
    driver = Driver()
    driver.bench.inject(Fault.LAMBDA_INVALID, bank=2)
    signals = driver.idle(0.1)
    assert signals["Lambda1Valid"][1].all()
    assert not signals["Lambda2Valid"][1].any()


def test_a_release_can_go_unconfirmed():
    driver = Driver()
    driver.bench.inject(Fault.RELEASE_NOT_CONFIRMED)
    assert not driver.idle(0.1)["OverrideActive"][1].any()
    driver.hold(0.1)
    assert driver.hold(0.3, Override=0)["OverrideActive"][1].all()
    assert not driver.bench.overridden
    driver.bench.clear(Fault.RELEASE_NOT_CONFIRMED)
    assert driver.idle(0.1)["OverrideActive"][1][-1] == 0
