import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.dbc.lookup import DEFAULT_DBC
from mixid.settings.root import Settings
from mixid.signals import RELEASE, Command
from mixid.simulator.bench import VirtualBench
from mixid_drivers.can.frame import Frame
from mixid_drivers.errors import InputError
from tests.support.inputs import DBC_HEAD, settings_from

BUILT_IN = BusCodec(Settings())
BENCH_DBC = cantools.database.load_file(DEFAULT_DBC)

DBC = """BO_ 2147484417 Mode: 4 Ecu
 SG_ Request : 7|2@0+ (1,0) [0|0] "" Ecu
 SG_ Fix : 0|1@1+ (1,0) [0|0] "" Ecu
 SG_ LambdaOn : 1|1@1+ (1,0) [0|0] "" Ecu
 SG_ Count : 8|4@1+ (1,0) [0|14] "" Ecu
 SG_ Key : 16|8@1+ (1,0) [0|0] "" Ecu
 SG_ Sum : 31|8@0+ (1,0) [0|0] "" Ecu

BO_ 770 Values: 8 Ecu
 SG_ Pedal : 7|12@0+ (0.05,-50) [0|0] "%" Ecu
 SG_ Time : 23|16@0+ (1,0) [0|0] "us" Ecu
 SG_ Trim : 39|8@0- (0.125,0) [0|0] "%" Ecu
 SG_ Spare : 47|8@0+ (1,0) [0|0] "" Ecu

BA_DEF_ SG_ "GenSigStartValue" INT 0 255;
BA_DEF_DEF_ "GenSigStartValue" 0;
BA_ "GenSigStartValue" SG_ 770 Spare 85;
"""
MAPPING = """[mapping]
dbc = "own.dbc"
extends_default = true
[mapping.command]
override = { signal = "Request", on = 2, off = 1 }
fix_injection = "Fix"
disable = { signal = "LambdaOn", on = 0, off = 1 }
fixed_injection_time = "Time"
pedal_offset = "Pedal"
injection_trim = "Trim"
alive_counter = "Count"
checksum = "Sum"
checksum_kind = "xor"
constants = { Key = 90 }
"""


def own_codec(folder, old="", new=""):
    """The map of the layout above, with one edit to the DBC or the settings."""
    assert old in DBC + MAPPING
    (folder / "own.dbc").write_text(DBC_HEAD + DBC.replace(old, new))
    return BusCodec(settings_from(MAPPING.replace(old, new), folder))


@given(st.floats(0.5, 25), st.floats(-25, 25), st.floats(-25, 25), st.integers(0, 10**9))
def test_cantools_reads_the_built_in_command(fixed_ms, pedal_pct, trim_pct, counter):
    (frame,) = BUILT_IN.encode(Command(True, fixed_ms, pedal_pct, trim_pct), counter)
    sent = BENCH_DBC.decode_message(frame.can_id, frame.data)
    assert sent["AliveCounter"] == counter % 16 and sent["Override"] and sent["FixInjection"]
    assert sum(value for name, value in sent.items() if name.startswith("Disable")) == 7
    assert sent["FixedInjectionTime"] == pytest.approx(fixed_ms, abs=0.00051)
    assert sent["PedalOffset"] == pytest.approx(pedal_pct, abs=0.0051)
    assert sent["InjectionTrim"] == pytest.approx(trim_pct, abs=0.1251)
    assert BUILT_IN.is_command(frame)


def test_the_virtual_ecu_accepts_command_and_release():
    bench = VirtualBench(Settings())
    for first, command in ((0, Command(True, 7.0)), (8, RELEASE)):
        for tick in range(first, first + 8):
            bench.receive(*BUILT_IN.encode(command, tick))
            bench.advance((tick + 1) / 100)
        assert bench.overridden == command.override


@pytest.mark.parametrize(
    "command",
    [
        Command(True, 66),
        Command(True, -1),
        Command(True, None, 328),
        Command(True, None, 0, 32),
        Command(True, float("nan")),
        Command(True, None, float("inf")),
    ],
)
def test_no_value_wraps(command):
    with pytest.raises(ValueError, match="cannot hold"):
        BUILT_IN.encode(command, 0)


def test_what_is_no_command():
    codec = BusCodec(settings_from('[can]\nextra_channels = ["can1"]\nlisten_only = true'))
    assert not codec.can_command and codec.is_command(Frame(0, 0x80, bytes(8)))
    for other in ({"extended": True}, {"error": True}, {"remote": True}, {"channel": "can1"}):
        assert not codec.is_command(Frame(0, 0x80, bytes(8), **other))


def test_an_own_layout_in_two_messages(tmp_path):
    codec = own_codec(tmp_path)
    database = cantools.database.load_file(tmp_path / "own.dbc")

    def sent(command, counter):
        mode, values = frames = codec.encode(command, counter)
        assert mode.extended and not values.extended and all(map(codec.is_command, frames))
        assert mode.data[3] == mode.data[0] ^ mode.data[1] ^ mode.data[2]
        both = database.decode_message("Mode", mode.data) | database.decode_message(
            "Values", values.data
        )
        return [value for name, value in both.items() if name != "Sum"]

    assert sent(Command(True, 4.5, -2, 3), 16) == pytest.approx([2, 1, 0, 1, 90, -2, 4500, 3, 85])
    assert sent(RELEASE, 14) == pytest.approx([1, 0, 1, 14, 90, 0, 0, 0, 85])
    assert not codec.is_command(Frame(0, 0x80, bytes(8)))


@pytest.mark.parametrize(
    "absent",
    [["fix_injection"], ["fixed_injection_time"], ["fix_injection", "fixed_injection_time"]],
)
def test_only_fixed_fuel_needs_the_signals_that_fix_it(tmp_path, absent):
    (tmp_path / "own.dbc").write_text(DBC_HEAD + DBC)
    mapping = "".join(line for line in MAPPING.splitlines(True) if line.split()[0] not in absent)
    codec, trimmed = BusCodec(settings_from(mapping, tmp_path)), Command(True, None, -2, 3)
    assert codec.encode(trimmed, 1) == own_codec(tmp_path).encode(trimmed, 1)
    with pytest.raises(ValueError, match="no signal for"):
        codec.encode(Command(True, 4.5), 1)
    with pytest.raises(InputError, match=f'"fixed" needs {", ".join(absent)};'):
        BusCodec(settings_from(f'{mapping}[procedure]\nfuel = "fixed"', tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('override = { signal = "Request", on = 2, off = 1 }', "", "also need override"),
        ('injection_trim = "Trim"', "", "also need injection_trim"),
        ("on = 2, off = 1", "on = 2, off = 2", "two different raw values"),
        ("on = 2, off = 1", "on = 4, off = 0", "from 0 to 3"),
        ("(0.05,-50)", "(0.05,-50.02)", "Pedal cannot hold exactly 0"),
        ("(0.05,-50)", "(0.05,0)", "Pedal cannot hold -5 %"),
        ("(0.05,-50) [0|0]", "(0.05,-50) [-2|2]", "Pedal cannot hold -5 %"),
        ("(0.125,0)", "(0.05,0)", "Trim cannot hold -12 %"),
        ("23|16@0+", "23|12@0+", "Time cannot hold 25 ms"),
        ("23|16@0+", "63|16@0+", "Time lies outside"),
        ('"us"', '""', "Time has no unit"),
        ("Fix : 0|1", "Fix : 7|1", "Request shares bits with Fix"),
        ('injection_trim = "Trim"', 'injection_trim = "Pedal"', "Pedal shares bits with Pedal"),
        ("Sum : 31|8", "Sum : 31|4", "one whole byte"),
        ("Key = 90", "Key = 256", "Key cannot hold 256"),
        ("770", "272", "would be read back as mapping.air_flow"),
    ],
)
def test_an_unsafe_layout_is_refused_at_load(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        own_codec(tmp_path, old, new)
