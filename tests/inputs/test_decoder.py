"""The decoder and the encoder against cantools, on random messages."""

import math

import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.dbc import load_dbc
from mixid_drivers.can.decoder import Decoder
from mixid_drivers.can.encoder import CHECKSUMS, put_field
from mixid_drivers.can.frame import Frame
from mixid_drivers.can.message import Selector
from mixid_drivers.damage import Damage
from mixid_drivers.rows import ABSENT
from tests.inputs.test_databases import KCD
from tests.support.inputs import DBC_HEAD
from tests.support.parts import shared


@pytest.fixture(autouse=True, scope="module")
def _own_cache(tmp_path_factory):
    """Keep the random DBCs out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NUMBA_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@st.composite
def examples(draw):
    """One message: a multiplexer in byte 0 and a signal of any shape on each of its pages."""
    length = draw(st.sampled_from([2, 5, 8, 12, 64]))
    can_id = draw(st.integers(0, 0x7FF) | st.integers(2**31, 2**31 + 2**29 - 1))
    lines = [f"BO_ {can_id} M: {length} Ecu", ' SG_ Page M : 0|2@1+ (1,0) [0|0] "" Ecu']
    types = []
    room = 8 * length - 8
    for page in range(4):
        floating = room >= 64 and draw(st.integers(0, 3)) == 0
        bits = draw(st.sampled_from([32, 64]) if floating else st.integers(1, min(64, room)))
        first = 8 + draw(st.integers(0, room - bits))
        place = draw(st.sampled_from([f"{first}|{bits}@1", f"{first ^ 7}|{bits}@0"]))
        scale = draw(st.sampled_from([1, 0.1, -0.25, 3.0517578125e-05, 0.392157]))
        offset = draw(st.sampled_from([0, -40, 0.5])) if scale != 1 or bits < 53 else 0
        sign = draw(st.sampled_from("+-"))
        lines.append(f' SG_ S{page} m{page} : {place}{sign} ({scale},{offset}) [0|0] "" Ecu')
        types += [f"SIG_VALTYPE_ {can_id} S{page} : {bits // 32};"] * floating
    payloads = draw(st.lists(st.binary(min_size=length, max_size=length), min_size=1, max_size=9))
    payloads += [bytes([page]) + b"\xff" * (length - 1) for page in range(4)]
    return DBC_HEAD + "\n".join([*lines, "", *types, ""]), payloads


def assert_equals_cantools(message, theirs, payloads):
    decoder = Decoder([(Selector(message), field) for field in message.fields], Damage())
    frames = [Frame(0, message.can_id, data, message.extended) for data in payloads]
    rows = decoder.decode(FrameBatch.of(frames, range(len(frames))))
    for data, values in zip(payloads, rows.values.tolist(), strict=True):
        pairs = zip(message.fields, values, strict=True)
        found = {field.name: value for field, value in pairs if value != ABSENT}
        expected = {
            name: float(value) if math.isfinite(value) else math.nan
            for name, value in theirs.decode(data, decode_choices=False).items()
        }
        assert found == pytest.approx(expected, rel=0, abs=0, nan_ok=True)


@given(examples())
def test_values_equal_those_of_cantools(tmp_path_factory, example):
    text, payloads = example
    (path := tmp_path_factory.mktemp("dbc") / "random.dbc").write_text(text)
    (message,) = load_dbc(path).messages
    assert_equals_cantools(message, cantools.database.load_file(path).messages[0], payloads)


@given(examples(), st.floats(0, 1))
def test_cantools_reads_what_is_encoded(tmp_path_factory, example, share):
    (path := tmp_path_factory.mktemp("dbc") / "random.dbc").write_text(example[0])
    (message,) = load_dbc(path).messages
    theirs = cantools.database.load_file(path).messages[0]
    for field in message.fields[1:]:
        low, high = field.raw_range
        raw = -1.25 if field.floating else min(high, low + int(share * (high - low)))
        data = bytearray(example[1][0])
        put_field(data, field, raw)
        assert theirs.decode(bytes(data), scaling=False)[field.name] == raw


def test_checksums_give_their_published_check_values():
    found = {name: checksum(b"123456789") for name, checksum in CHECKSUMS.items()}
    assert found == {"sae-j1850": 0x4B, "autosar": 0xDF, "xor": 0x31, "sum": 0xDD}


def test_nested_multiplexers_of_a_real_dbc():
    path = shared("real/dbc/CSS-Electronics-OBD2-v1.4.dbc")
    payloads = [bytes([4, 0x41, pid, 0x1A, 0xF8, 3, 4, 5]) for pid in (0x0C, 0x10, 0x24)]
    payloads.append(bytes([4, 0x42, 0x02, 0x1A, 0xF8, 3, 4, 5]))
    theirs = cantools.database.load_file(path).messages[0]
    assert_equals_cantools(load_dbc(path).messages[0], theirs, payloads)


@pytest.mark.parametrize(
    ("name", "overlaps"),
    [
        ("CSS-Electronics-OBD2-v1.4", False),
        ("Megasquirt_CAN", False),
        ("opendbc_vw_pq", True),
        ("rusefi_wideband-can", False),
        ("wbo_ecumaster", False),
        ("wbo_motec", True),
    ],
)
def test_real_dbcs_load(name, overlaps):
    messages, warnings = load_dbc(shared(f"real/dbc/{name}.dbc"))
    assert messages and any("overlap" in warning for warning in warnings) == overlaps


def test_a_real_dbc_with_no_flag_on_a_long_identifier():
    messages = load_dbc(shared("real/dbc/wbo_aemnet.dbc")).messages
    assert [each.extended for each in messages if each.can_id == 47616] == [True]


SMALL = DBC_HEAD + 'BO_ 1 M: 2 Ecu\n SG_ T : 0|8@1+ (1,0) [0|0] "°C" Ecu\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_a_dbc_in_any_encoding(tmp_path, encoding):
    (path := tmp_path / "a.txt").write_bytes(SMALL.replace("\n", "\r\n").encode(encoding))
    assert load_dbc(path).messages[0].fields[0].unit == "°C"


def test_an_overlap(tmp_path):
    path = tmp_path / "a.dbc"
    path.write_text(SMALL + ' SG_ U : 4|8@1+ (1,0) [0|0] "" Ecu\n')
    assert load_dbc(path).warnings == (f"{path}: signals overlap: T and U in M (0x1)",)


def test_the_cache_follows_edits_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    (path := tmp_path / "a.kcd").write_text(KCD)
    first = load_dbc(path)
    (entry,) = (tmp_path / "dbc").iterdir()
    assert load_dbc(path) == first
    entry.write_bytes(entry.read_bytes()[:-9])
    assert load_dbc(path) == first
    path.write_text(KCD.replace('"0.25"', '"2"'))
    assert load_dbc(path).messages[0].fields[0].scale == 2
