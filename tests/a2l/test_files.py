"""Encodings, syntax, includes and damaged files."""

import contextlib
import gzip
import os
import random

import numpy as np
import pytest

from mixid_drivers.a2l.description import CanTransport, Epk, Event
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.errors import InputError
from tests.a2l.files import SAMPLE, block, measurement, project, read, read_text, xcp
from tests.support.parts import shared

TEXT = SAMPLE.read_text(encoding="utf-8")


def content(description):
    return (
        description.epk,
        description.events,
        description.xcp,
        [description.measurement(label) for label in description.measurement_labels],
        [description.characteristic(label) for label in description.characteristic_labels],
    )


def test_the_sample():
    ecu = read_a2l(SAMPLE)
    assert ecu.warnings == ()
    assert ecu.epk == Epk("ENG/4.2//B17", 0x8000)
    assert ecu.events == (
        Event("segment synchronous", "segment", 0, None),
        Event("10 ms raster", "10ms", 1, 0.01),
    )
    assert (ecu.xcp.timeouts_s["can"], ecu.xcp.timestamp_bytes, ecu.xcp.timestamp_tick_s) == (
        0.025,
        2,
        4e-5,
    )
    assert (ecu.xcp.udp, ecu.xcp.tcp) == (None, ("localhost", 5555))
    assert ecu.xcp.can == CanTransport(
        0x18EF0100, 0x18EF0101, True, 500_000, needs_full_frames=True, daq_ids={0: 0x18EF0110}
    )
    assert ecu.measurement_labels["coolant"] == 'Kühlmittel, "gefiltert"'
    coolant, speed = ecu.measurement("coolant"), ecu.measurement("speed")
    assert (coolant.address, coolant.extension, coolant.unit) == (0x1002, 2, "°C")
    assert speed.physical(np.frombuffer(b"\x1f\x40", speed.dtype)) == [2000]
    assert (speed.events, speed.is_fixed_to_events) == ((0,), True)


def test_the_file_that_xcplite_wrote():
    ecu = read_a2l(shared("real/xcp/toy_ecu.a2l"))
    assert (ecu.epk, ecu.warnings) == (Epk("1", 0x80000000), ())
    assert (ecu.xcp.udp, ecu.xcp.timestamp_tick_s) == (("127.0.0.1", 15555), 1e-9)
    assert (ecu.xcp.timeouts_s["udp"], ecu.xcp.segments) == (1, (0, 1))
    speed = ecu.measurement("nmot")
    assert (speed.address, speed.extension, speed.unit) == (0x1E26C, 1, "rpm")
    assert (speed.events, speed.is_fixed_to_events) == ((1,), False)
    film = ecu.characteristic("cal.film")
    assert (film.kind, film.dtype, film.cells(bytes(film.record_size))) == ("MAP", "<f4", (0, 12))
    *_, measurements, characteristics = content(ecu)
    assert (len(measurements), len(characteristics)) == (9, 7)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"],
)
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    (path := tmp_path / "ecu.a2l").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert content(read_a2l(path)) == content(read_a2l(SAMPLE))


@pytest.mark.parametrize(
    ("text", "encoding", "stated"),
    [
        ("°C", "cp1252", None),
        ("エンジン回転数の表", "cp932", None),
        ("Обороты", "cp1251", "cp1251"),
    ],
)
def test_one_text_in_a_code_page_far_into_the_file(tmp_path, text, encoding, stated):
    body = "// plain\n" * 120_000 + measurement("a").replace('""', f'"{text}"')
    (path := tmp_path / "ecu.a2l").write_bytes(project(body).encode(encoding))
    assert read_a2l(path, stated).measurement_labels == {"a": text}


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (r'"a \"b\" c"', 'a "b" c'),
        ('"a ""b"""', 'a "b"'),
        (r'"a\\"', "a\\"),
        (r'"C:\data\"', "C:\\data\\"),
        ('"/* no comment // at all"', "/* no comment // at all"),
        ('"see /end MEASUREMENT or /include x"', "see /end MEASUREMENT or /include x"),
        ('"two\nlines"', "two\nlines"),
        ('/* " /end MEASUREMENT **/ "a"// "\n', "a"),
    ],
)
def test_strings_and_comments(written, meant):
    ecu = read(measurement("a-1").replace('""', written), measurement("b", "ECU_ADDRESS 32"))
    assert ecu.measurement_labels == {"a-1": meant, "b": ""}
    assert [ecu.measurement(label).address for label in ("a-1", "b")] == [16, 32]


def test_commented_objects_and_a2ml_are_skipped():
    grammar = block("A2ML", 'block "IF_DATA" taggedunion { "odd; /begin MEASUREMENT x };')
    ecu = read(grammar, "/*", measurement("a"), "*/ //", measurement("b"), measurement("c"))
    assert list(ecu.measurement_labels) == ["c"]


@pytest.mark.parametrize(
    ("flawed", "cause"),
    [
        (measurement().replace('""', '"a 5" pipe"'), "no closing quote"),
        (measurement().replace("/end MEASUREMENT", ""), "has no /end"),
        (measurement().replace("/end MEASUREMENT", "/end MEASURE"), "closed by /end MEASURE"),
        (measurement(options="ECU_ADDRESS 1 /begin IF_DATA XCP"), "IF_DATA is closed by"),
        (measurement(options="ECU_ADDRESS 0x1G"), "0x1G where a whole number"),
        (measurement(options="ECU_ADDRESS 1 ECU_ADDRESS 2"), "ECU_ADDRESS more than once"),
        (measurement(options=""), "no ECU_ADDRESS"),
        (measurement(limits="0 1,5"), "1,5 where a number"),
        (measurement(limits="0 1 5"), "too many parameters"),
        (measurement(type="WORD"), "WORD is not a data type"),
        (measurement(method="lost"), "no COMPU_METHOD named lost"),
        (block("MEASUREMENT", 'm ""'), "too few parameters"),
    ],
)
def test_a_flawed_object_spoils_only_itself(flawed, cause):
    ecu = read(measurement("before"), flawed, measurement("after"))
    assert ecu.measurement("before").address == ecu.measurement("after").address == 0x10
    with pytest.raises(InputError, match=f"^m cannot be used: .*ecu.a2l, line 5: .*{cause}"):
        ecu.measurement("m")


def test_defaults_are_not_lost_to_a_flaw():
    motorola = block("MOD_COMMON", '"" BYTE_ORDER MSB_FIRST')
    ecu = read('/begin GROUP g ""\n', motorola, measurement(), common="")
    assert ecu.measurement("m").dtype == ">u2"
    with pytest.raises(InputError, match="line 3: /end MOD_COMMON has no /begin"):
        read(measurement(), common=motorola.replace("/begin", "begin"))


def test_includes(tmp_path):
    (tmp_path / "Sub Dir").mkdir()
    (tmp_path / "Sub Dir/A.a2l").write_text(measurement("a") + "/include b.a2l // end", "utf-16")
    (tmp_path / "Sub Dir/b.a2l").write_text("\n" + measurement("b", "/include address.txt"))
    (tmp_path / "address.txt").write_text("ECU_ADDRESS 0x77")
    includes = '/include "sub dir\\a.A2L" /include absent.aml // /include none.a2l\n'
    (path := tmp_path / "ecu.a2l").write_text(project(includes, measurement("flawed", "")))
    ecu = read_a2l(path)
    assert (ecu.measurement("a").address, ecu.measurement("b").address) == (0x10, 0x77)
    with pytest.raises(InputError, match=r"ecu\.a2l, line 5"):
        ecu.measurement("flawed")
    (tmp_path / "address.txt").write_text("")
    with pytest.raises(InputError, match=r"b\.a2l, line 2: it has no ECU_ADDRESS"):
        read_a2l(path).measurement("b")
    (tmp_path / "address.txt").write_text("\n\n/include ecu.a2l")
    with pytest.raises(InputError, match=r"address\.txt, line 3: .*ecu\.a2l includes itself"):
        read_a2l(path)
    (tmp_path / "address.txt").unlink()
    with pytest.raises(InputError, match=r"b\.a2l, line 2: cannot read .*address\.txt"):
        read_a2l(path)


@pytest.mark.parametrize(
    ("leaf", "cause"),
    [(" " * 3_000_000, "repeated files make more than 10 MB"), ("", "more than 10000 files")],
    ids=["large", "empty"],
)
def test_files_that_are_included_again_and_again_are_refused(tmp_path, leaf, cause):
    for level in range(30):
        (tmp_path / f"{level}.a2l").write_text(f"/include {level + 1}.a2l\n" * 2)
    (tmp_path / "30.a2l").write_text(leaf)
    with pytest.raises(InputError, match=rf"\.a2l, line \d: .*{cause}"):
        read_a2l(tmp_path / "0.a2l")


def test_a_snippet_may_be_included_by_every_object(tmp_path):
    (tmp_path / "address.txt").write_text("ECU_ADDRESS 0x77")
    objects = (measurement(f"m{number}", "/include address.txt") for number in range(500))
    (path := tmp_path / "ecu.a2l").write_text(project(*objects))
    assert read_a2l(path).measurement("m499").address == 0x77


def test_what_would_fill_the_memory_is_not_read(tmp_path):
    with (path := tmp_path / "ecu.a2l").open("wb") as file:
        file.truncate(500_000_001)
    with pytest.raises(InputError, match="more than 500 MB"):
        read_a2l(path)
    path.write_text(f'/include "{os.devnull}"')
    with pytest.raises(InputError, match="cannot read"):
        read_a2l(path)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "it is empty"),
        (b'VERSION ""\nBO_ 100 Engine: 8 ECU /* \n', "not an A2L file"),
        (random.Random(1).randbytes(5000), "not an A2L file"),
        (gzip.compress(TEXT.encode(), mtime=0), "unpack"),
    ],
    ids=["empty", "dbc", "binary", "gzip"],
)
def test_other_files(tmp_path, data, cause):
    (path := tmp_path / "ecu.a2l").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_a2l(path)


def test_a_cut_file_is_refused():
    for end in range(TEXT.index("/begin MOD_COMMON"), TEXT.index("/end PROJECT"), 23):
        with pytest.raises(InputError, match=r"ecu\.a2l, line \d+: "):
            read_text(TEXT[:end])


def test_damage_gives_only_input_errors():
    chance, words = random.Random(0), TEXT.split(" ")
    places = [at for at, word in enumerate(words) if word]
    junk = ["", '"', "-1", "0", "1e999", "9" * 30, "/*", "/end", "/begin", "\0", "/include"]
    usable = 0
    for _ in range(250):
        damaged = words.copy()
        damaged[chance.choice(places)] = chance.choice([*junk, words[chance.choice(places)]])
        with contextlib.suppress(InputError):
            *_, characteristics = content(read_text(" ".join(damaged)))
            for each in characteristics:
                each.physical(each.raw(np.array([1.0])))
            usable += 1
    assert 0 < usable < 250


def test_duplicates():
    same = measurement("same").replace('""', '"other words"')
    ecu = read(measurement("same"), same, measurement(), measurement(options="ECU_ADDRESS 2"))
    assert ecu.measurement("same").address == 0x10
    with pytest.raises(InputError, match=r"line 6: m has another, different .*line 7"):
        ecu.measurement("m")


def test_modules_do_not_mix():
    gearbox = block("MODULE", f'gearbox "" {measurement("gear")} {measurement("n")}')
    engine = block("MODULE", f'engine "" {xcp()} {measurement("n", "ECU_ADDRESS 2")}')
    ecu = read_text(block("PROJECT", f'p "" {gearbox} {engine}'))
    assert ecu.measurement("n").address == 2
    assert "only engine is read" in ecu.warnings[0]
    with pytest.raises(InputError, match="in its module engine, only in gearbox"):
        ecu.measurement("gear")
