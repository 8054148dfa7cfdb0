"""From a user's own DBC to signals, by settings alone."""

import struct

import numpy as np
import pytest
from pydantic import ValidationError

from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.inputs import KINDS
from mixid.settings.mapping import MappingSettings
from mixid.settings.root import Settings
from mixid.signals import RELEASE, Signal
from mixid_drivers.can.frame import Frame
from mixid_drivers.errors import InputError
from tests.support.inputs import DBC_HEAD, bench_traffic, read, settings_from, words, write_log
from tests.support.parts import shared

DBC = """BO_ 512 Engine: 8 Ecu
 SG_ N : 0|16@1+ (1,0) [0|9000] "U/min" Ecu
 SG_ Air : 16|16@1+ (0.01,0) [0|0] "g/s" Ecu
 SG_ Ti : 32|16@1+ (1,0) [0|0] "µs" Ecu
 SG_ Afr : 48|16@1+ (0.001,0) [0|0] "AFR" Ecu

BO_ 513 Slow: 4 Ecu
 SG_ Volts : 0|8@1+ (0.1,0) [0|0] "V" Ecu
 SG_ State : 8|8@1+ (1,0) [0|0] "" Ecu
 SG_ Lag : 16|16@1+ (0.001,0) [0|0] "ms" Ecu

BO_ 2566844672 Meter: 16 Ecu
 SG_ Page M : 7|8@0+ (1,0) [0|0] "" Ecu
 SG_ Lambda m1 : 64|32@1- (1,0) [0|0] "" Ecu
 SG_ Ratio m2 : 15|16@0- (0.001,0) [0|0] "" Ecu

BO_ 514 Twin: 2 Ecu
 SG_ Volts : 0|8@1+ (0.1,0) [0|0] "V" Ecu

BO_ 515 Huge: 200 Ecu
 SG_ Far : 800|8@1+ (1,0) [0|0] "%" Ecu

VAL_ 512 Air 65000 "SNA" 0 "no error" ;
SIG_VALTYPE_ 2566844672 Lambda : 1;
"""
BASE = {
    "dbc": '"own.dbc"',
    "speed": '"N"',
    "air_flow": '"Engine.Air"',
    "injection_time": '"Ti"',
    "lambda_1": '"Afr"',
    "injector_dead_time_ms": "0",
}


@pytest.fixture
def own(tmp_path):
    """Settings for the DBC above, with some keys replaced."""
    (tmp_path / "own.dbc").write_text(DBC_HEAD + DBC, encoding="cp1252")

    def build(more="", **keys):
        lines = [f"{key} = {value}" for key, value in (BASE | keys).items() if value is not None]
        head = f"{more}\n[engine]\ncylinders = 4\nbanks = 1\n[mapping]\n"
        return settings_from(head + "\n".join(lines), tmp_path)

    return build


def engine(time_s=1.0, n=3000, air=2500, ti=4000, afr=14700, **more):
    return Frame(time_s, 512, words(n, air, ti, afr), **more)


def values(settings, frames, key):
    return pytest.approx(BusCodec(settings).decode(frames).series[key].value.tolist(), nan_ok=True)


def test_every_input_has_a_setting():
    assert set(Signal) <= KINDS.keys() <= MappingSettings.model_fields.keys()


def test_the_built_in_bus():
    frames = [
        *bench_traffic(0.001),
        Frame(1.7e9 + 0.005, 0x120, words(9000, 9000) + b"\2", channel="can0"),
    ]
    series = BusCodec(Settings()).decode(frames).series
    assert series["injection_time"].value == pytest.approx([8 - 0.769])
    assert series["lambda_1"].value == pytest.approx([0.95, np.nan], nan_ok=True)
    assert series["lambda_2"].value == pytest.approx([1.05, 0.9])
    firsts = {key: series[key].value[0] for key in ("speed", "air_flow", "coolant_temperature")}
    assert firsts == {"speed": 2000, "air_flow": 100, "coolant_temperature": 90}


def test_an_own_dbc_inherits_nothing(own):
    codec = BusCodec(own())
    assert codec.mapped == {"speed", "air_flow", "injection_time", "lambda_1"}
    assert not codec.can_command and codec.encode(RELEASE, 0) == []
    assert not codec.is_command(Frame(0, 0x80, bytes(8)))
    series = codec.decode([*bench_traffic(0.01), engine(2e9), engine(2e9)]).series
    found = {key: each.value[0] for key, each in series.items()}
    assert found == pytest.approx(
        {"speed": 3000, "air_flow": 90, "injection_time": 4, "lambda_1": 1}
    )


def test_an_own_meter_beside_the_built_in_bus(own):
    settings = own(
        **dict.fromkeys(BASE) | {"dbc": '"own.dbc"', "lambda_1": '"Afr"'},
        extends_default="true",
        load="false",
    )
    codec = BusCodec(settings)
    assert codec.can_command and "override_active" in codec.mapped
    assert "load" not in codec.mapped
    assert values(settings, [engine()], "lambda_1") == [1]  # the built-in valid flag is not asked


@pytest.mark.parametrize(
    ("key", "signal", "unit", "expected"),
    [
        ("speed", "Ti", "rev/s", 2400),
        ("speed", "N", "1/min", 3000),
        ("air_flow", "Air", "kg/h", 25),
        ("air_flow", "Air", "grams/sec", 90),
        ("air_flow", "Air", "mg per stroke", 25e-6 * 4 * 1500 * 60),
        ("lambda_1", "Air", "AFR", 25 / 14.7),
        ("lambda_1", "Afr", "equivalence ratio", 0.8),
        ("lambda_1", "Afr", "λ", 1.25),
        ("injection_time", "Ti", "us", 0.04),
        ("injection_time", "Ti", "μs", 0.04),
        ("injection_time", "Ti", "ms", 40),
        ("coolant_temperature", "Ti", "deg F", 40 / 9),
        ("coolant_temperature", "Ti", "temperature:C", 40),
        ("manifold_pressure", "N", "mbar", 300),
    ],
)
def test_units(own, key, signal, unit, expected):
    settings = own(**{key: f'{{ signal = "{signal}", unit = "{unit}" }}'})
    assert values(settings, [engine(ti=40, afr=1250)], key) == [expected]


def test_factor_and_offset(own):
    settings = own(injection_time='{ signal = "Ti", unit = "s", factor = 2e-6, offset = 1e-3 }')
    assert values(settings, [engine()], "injection_time") == [9]


def test_not_available_is_a_gap(own):
    frames = [engine(air=65000, n=9001), engine(air=65535, n=9000), engine(air=0, afr=0)]
    assert values(own(), frames, "air_flow") == [np.nan, np.nan, 0]
    assert values(own(), frames, "speed") == [np.nan, 9000, 3000]
    assert values(own(), frames, "lambda_1") == [1, 1, np.nan]
    settings = own(speed='{ signal = "N", not_available = 3000 }')
    assert values(settings, frames, "speed") == [9001, 9000, np.nan]


def slow(time_s, volts=120, state=0, lag=500):
    return Frame(time_s, 513, bytes([volts, state]) + words(lag))


def test_dead_time_from_a_constant_a_signal_or_a_curve(own):
    frames = [
        engine(1),
        slow(1.01),
        engine(1.02),
        slow(1.03, 200, 0, 700),
        engine(1.04),
        engine(1.05, ti=0),
    ]
    assert values(own(injector_dead_time_ms=1), frames, "injection_time") == [3, 3, 3, 0]
    by_signal = own(injector_dead_time_ms=None, injector_dead_time='"Lag"')
    assert values(by_signal, frames, "injection_time") == [np.nan, 3.5, 3.3, 0]
    curve = own(injector_dead_time_ms="[[10, 1.2], [14, 0.8]]", battery_voltage='"Slow.Volts"')
    assert values(curve, frames, "injection_time") == [np.nan, 3, 3.2, 0]


def test_flags_by_bit_and_by_value(own):
    frames = [slow(1, state=7), engine(1), slow(1.1, state=2), engine(1.1)]
    settings = own(
        lambda_1_valid='{ signal = "State", on = [7] }',
        purge_active='{ signal = "State", bit = 2 }',
        egr_active='{ signal = "State", bit = 2, on = 0 }',
    )
    assert values(settings, frames, "lambda_1") == [1, np.nan]
    assert values(settings, frames, "purge_active") == [1, 0]
    assert values(settings, frames, "egr_active") == [0, 1]


def test_a_multiplexed_float_in_a_29_bit_fd_frame_with_a_mask(own):
    def meter(can_id, page):
        data = bytes([page, *bytes(7)]) + struct.pack("<f", 0.875) + bytes(4)
        return Frame(1, can_id, data, extended=True, fd=True)

    frames = [
        meter(0x18FEF100, 1),
        meter(0x18FEF100, 2),
        meter(0x18FEF1A7, 1),
        meter(0x18FEF200, 1),
    ]
    assert values(own(lambda_1='"Lambda"'), frames, "lambda_1") == [0.875]
    masked = own(lambda_1='{ signal = "Lambda", message = 0x18FEF100, mask = 0x1FFFFF00 }')
    assert values(masked, frames, "lambda_1") == [0.875, 0.875]
    moved = own(lambda_1='{ signal = "Lambda", can_id = 0x18FEF200 }')
    assert values(moved, frames[2:], "lambda_1") == [0.875]


def test_only_data_frames_of_the_right_kind_count(own):
    others = [engine(n=1, **{kind: True}) for kind in ("extended", "remote", "error")]
    assert values(own(), [*others, engine()], "speed") == [3000]


def test_a_sender_that_always_uses_fewer_bytes_than_its_dbc(own):
    frames = [Frame(1, 512, words(speed, 2500)) for speed in (1000, 2000, 3000)]
    series = BusCodec(own()).decode(frames).series
    assert series["speed"].value.tolist() == [2000, 3000] and "lambda_1" not in series


TWO_BUSES = [
    engine(1 + step / 100, n=speed, afr=afr, channel=channel)
    for step in range(30)
    for channel, speed, afr in (("a", 3000, 14700), ("b", 1000, 29400))
]


def test_inputs_on_two_channels(own):
    can = '[can]\nchannel = "a"\nextra_channels = ["b"]'
    settings = own(can, lambda_1='{ signal = "Afr", channel = ["b", "2"] }')
    assert values(settings, TWO_BUSES, "speed") == [3000] * 30
    assert values(settings, TWO_BUSES, "lambda_1") == [2] * 30


def test_one_identifier_on_two_buses_is_never_mixed(own, tmp_path):
    path = write_log(tmp_path / "log", TWO_BUSES)
    with pytest.raises(InputError, match=r"Engine \(0x200\) comes on .* a, b; name the right one"):
        read(path, own())
    readings, (note,) = read(path, own('[can]\nchannel = "a"'))
    assert set(readings["speed"][:, 1]) == {3000} and "second channel: 30" in note


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dbc": '"absent.dbc"'}, "absent.dbc: cannot read the DBC"),
        ({"air_flow": '"air"'}, "no signal air in own.dbc; did you mean Engine.Air"),
        ({"speed": '{ signal = "N", message = 7 }'}, "no such message for N in message 0x7"),
        ({"load": '"Volts"'}, r"several messages: Slow \(0x201\), Twin \(0x202\)"),
        ({"speed": '"Air"'}, 'mapping.speed: Air has the unknown unit "g/s".*"rpm", "rev/s"'),
        ({"lambda_1": '"Ratio"'}, "Ratio has no unit"),
        ({"load": '"Far"'}, "line 26: Huge does not fit a CAN frame"),
        ({"speed": None, "lambda_1": None}, "lacks speed, lambda_1"),
        ({"injector_dead_time_ms": None}, "whether it includes the injector's dead time"),
        ({"injector_dead_time_ms": "[[10, 1], [14, 1]]"}, "needs mapping.battery_voltage"),
        ({"speed": '{ signal = "N", bit = 1 }'}, "bit has no meaning"),
        ({"speed": '{ signal = "N", channel = "can7" }'}, "add its channel to can.extra_channels"),
        ({"injection_counter": '"State"'}, "same frame as mapping.injection_time"),
    ],
)
def test_a_wrong_mapping_is_named(own, keys, message):
    with pytest.raises(InputError, match=message):
        BusCodec(own(**keys))


@pytest.mark.parametrize(
    "value", ["770", "-1", "[[14, 1], [10, 2]]", "[[10, 1]]", "[[10, 9], [14, 8]]"]
)
def test_an_impossible_dead_time_is_refused(own, value):
    with pytest.raises(ValidationError):
        own(injector_dead_time_ms=value)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"lambda_1": '{ signal = "Afr", unit = "lambda" }'}, "lambda_1 reads 14.7, but"),
        ({"injection_time": '{ signal = "Ti", unit = "ms" }'}, "injection_time reads 4000 ms"),
        ({"speed": '{ signal = "N", unit = "rev/s" }'}, "speed reads 1.8e.05 rpm"),
        ({"purge_active": '"N"'}, "not 0 or 1"),
    ],
)
def test_an_implausible_range_is_named(own, tmp_path, keys, message):
    path = write_log(tmp_path / "log", [engine(1 + step / 100) for step in range(50)])
    with pytest.raises(InputError, match=message):
        read(path, own(**keys))


def test_rest_fuel_cut_and_misfires_are_plausible(own, tmp_path):
    states = [{"n": 0, "air": 3, "ti": 0, "afr": 65000}] * 3000 + [{"n": 180, "air": 20}] * 100
    states += [{}] * 40 + [{"ti": 0, "afr": 60000}] * 300 + [{"afr": 40000}]
    frames = [engine(1 + step / 100, **state) for step, state in enumerate(states)]
    readings, notes = read(write_log(tmp_path / "log", frames), own())
    assert not notes and not np.isnan(readings["lambda_1"]).any()


def test_the_real_fuel_steps_read_with_default_settings():
    readings, notes = read(shared("real/fuel_steps_2000rpm.log.gz"))
    assert not notes and len(readings["speed"]) == 1128
    assert np.isnan(readings["lambda_2"][:, 1]).all()


def test_the_passat_shows_its_speed_and_names_what_is_missing():
    dbc = shared("real/dbc/opendbc_vw_pq.dbc")
    settings = settings_from(f'[mapping]\ndbc = "{dbc}"\nspeed = "Motordrehzahl"')
    message = "speed 743.25 to 762.25 rpm.*air_flow, lambda_1, lambda_2, injection_time"
    with pytest.raises(InputError, match=message):
        read(shared("real/passat-idling.trc"), settings)
