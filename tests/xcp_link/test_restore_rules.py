"""The rules of restoring, each alone and quickly, for `make mutants`."""

import asyncio
import json
import shutil
import struct
from pathlib import Path

import pytest

from mixid.ecu.xcp import journal_format
from mixid.ecu.xcp.custody import Custody
from mixid.ecu.xcp.endpoint import CanIds, CanPort, Endpoint
from mixid.ecu.xcp.journal import Journal, JournalError, registered
from mixid.ecu.xcp.memory import ForeignValueError, restore, restore_in_new_session
from mixid.ecu.xcp.originals import LabelMemory, Originals, Software
from mixid.ecu.xcp.writer import GivenUp, LabelWriter
from mixid_drivers.xcp.errors import XcpError
from tests.support.disk import Disk
from tests.support.virtual_time import virtual
from tests.xcp.scripted import OK, Slave, connected, error, key_of, now_s

TRIM = LabelMemory("TRIM", 10, 0, b"\xff", b"\x80", ((b"\x70", b"\x90"),), original_text="1")
MAP = LabelMemory("MAP", 20, 0, b"\xff\xff", b"\1\1\2\2\3\3", ((bytes(6), bytes(6)),))
LOW_BIT = LabelMemory("LOW", 30, 0, b"\x03", b"\x01", ((b"\0", b"\0"),))
HIGH_BIT = LabelMemory("HIGH", 30, 0, b"\x30", b"\x10", ((b"\0", b"\0"),))
COUNTER = LabelMemory("COUNTER", 40, 0, b"\xff", b"\x07", is_counter=True)
PLACES = [COUNTER, MAP, LOW_BIT, HIGH_BIT, TRIM]
BEFORE = {10: b"\x80", 20: MAP.original, 30: b"\x91", 40: b"\x07"}
IN_A_RUN = {10: b"\x73", 20: bytes(6), 30: b"\x80", 40: b"\x55"}
ON_CAN = Endpoint(
    "can",
    key_hook="key.py",
    can_port=CanPort("slcan", "/dev/ttyACM0", 500_000, False, {"a": 1}, 0.25),
    can_ids=CanIds(1, 2, False, False, True, (3, 4)),
)
ORIGINALS = Originals(ON_CAN, Software("EPK of version 1.2.3", None), {0: 1}, PLACES)
FORMAT_1 = Path(__file__).with_name("originals_format_1.jsonl").read_bytes()


@pytest.mark.parametrize(
    ("layout", "kind", "ours", "theirs"),
    [
        ("<H", "u", (100, 300, 40_000), (99, 40_001)),
        (">H", "u", (100, 300, 40_000), (99, 40_001)),
        ("<h", "i", (-500, -1, 0, 20_000), (-501, 20_001, -32_768)),
        (">b", "i", (-5, 0, 100), (-6, 101)),
        ("<f", "f", (-0.5, 0.25, 2.0), (-0.51, 2.01, float("nan"))),
        (">d", "f", (-0.5, 0.25, 2.0), (-0.51, 2.01)),
    ],
)
def test_a_value_is_ours_from_one_end_of_the_range_to_the_other(layout, kind, ours, theirs):
    def cells(*values):
        return b"".join(struct.pack(layout, value) for value in values)

    order = "little" if layout[0] == "<" else "big"
    low, high, mask = ours[0], ours[-1], b"\xff" * struct.calcsize(layout)
    span = cells(low, high), cells(high, low)
    place = LabelMemory("X", 0, 0, mask, cells(theirs[0], low), (span,), kind, order)
    assert all(place.ours(cells(value, value)) == [True, True] for value in ours)
    assert place.ours(cells(theirs[0], theirs[0])) == [True, False]
    assert not any(any(place.ours(cells(value, value))) for value in theirs[1:])


def test_the_sign_of_a_bit_field_is_its_own_highest_bit():
    place = LabelMemory("X", 0, 0, b"\x3c", b"\0", ((b"\x38", b"\x08"),), "i")
    assert [it for it in range(0, 64, 4) if place.ours(bytes([it]))[0]] == [0, 4, 8, 0x38, 0x3C]
    wide = LabelMemory(
        "X", 0, 0, b"\xff\x03", bytes(2), ((b"\x00\x03", b"\x00\x01"),), "i", "little"
    )
    assert [wide.ours(it) for it in (b"\xff\x03", b"\x00\x02")] == [[True], [False]]


def test_only_a_labels_own_bits_are_read_and_changed():
    place = LabelMemory("X", 0, 0, b"\x0f\xff", bytes(4))
    assert place.own_bits(b"\xab\xcd\xef\x12") == b"\x0b\xcd\x0f\x12"
    assert place.put_into(b"\xab\xcd\xef\x12", b"\x01\x02\x03\x04") == b"\xa1\x02\xe3\x04"
    assert MAP.is_whole and not place.is_whole
    assert ORIGINALS.labels == "COUNTER, MAP, LOW, HIGH, TRIM"


def test_any_one_whole_line_of_a_journal_restores():
    content = journal_format.encode(ORIGINALS)
    line = len(content) // 3
    assert journal_format.decode(content[: line - 1]) == ORIGINALS
    assert journal_format.decode(content[: line - 2]) is None
    for at in range(0, len(content), 7):
        damaged = content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]
        assert journal_format.decode(damaged) == ORIGINALS
    assert journal_format.decode(content.replace(b"\n", b" ", 1)) == ORIGINALS
    assert journal_format.decode(content.replace(b'"80"', b'"81"')) is None
    assert journal_format.decode(content.replace(b'"format": 2', b'"format": 3')) is None


def test_a_stored_journal_of_format_2_opens():
    content = Path(__file__).with_name("originals_format_2.jsonl").read_bytes()
    assert journal_format.decode(content) == ORIGINALS


def test_a_journal_of_format_1_gives_each_value_that_its_whole_lines_hold():
    head, *lines = FORMAT_1.splitlines()
    on_can = json.loads(head) | {"page": None, "can_ids": [1, 2, False, False, True, []]}
    on_can["places"][0][-1] = True
    lines = [b'[8, "70"]', b"[8, \xff", b'[8, "7777"]', *lines[1:], b'[8, "88', bytes(9)]
    endpoint, software, pages, places, *_ = journal_format.decode(b"\n".join([head, *lines]))
    assert (endpoint, software, pages) == (Endpoint(), ("MIXID_VIRTUAL_ECU_1.0", 0x800000), {0: 0})
    trim = places[8]
    assert (trim.label, trim.address, trim.extension, trim.mask) == ("FRKAP", 0x81C003, 1, b"\xff")
    assert [it for it in range(256) if trim.ours(bytes([it]))[0]] == [0x70, 0x81, 0x87]
    assert places[0].spans == ()
    endpoint, _, pages, places, *_ = journal_format.decode(json.dumps(on_can).encode())
    assert (endpoint.can_ids[:2], pages, places[0].is_counter) == ((1, 2), {}, True)


def put(slave, values):
    for address, value in values.items():
        slave.memory[address : address + len(value)] = value


def holds(slave):
    return {at: bytes(slave.memory[at : at + len(value)]) for at, value in BEFORE.items()}


class Ecu(Slave):
    """One in a run. `on_write` may do something else with a write, and return the answer."""

    def __init__(self, **options):
        super().__init__(max_cto=32, **options)
        self.on_write = lambda address, data: None
        self.sent = []
        put(self, IN_A_RUN)

    def do_ed(self):
        (address,), data = self.get("xxxI"), bytes(self.packet[8:])
        self.sent.append((address, data))
        return self.on_write(address, data) or super().do_ed()


@virtual
async def test_labels_go_back_in_reverse_order_and_a_word_whole():
    master, _ = await connected(
        ecu := Ecu(locked=1), key_of=lambda _, s: asyncio.sleep(0, key_of(s))
    )
    await restore_in_new_session(master, ORIGINALS)
    assert ecu.sent == [(at, BEFORE[at]) for at in (10, 30, 30, 20, 40)]
    assert holds(ecu) == BEFORE and now_s() < 0.2


@virtual
async def test_one_reading_goes_before_a_write_and_no_cell_is_split():
    master, _ = await connected(slave := Slave())
    wide = LabelMemory("WIDE", 8, 0, b"\xff" * 4, bytes(8), ((bytes(8), b"\xff" * 8),))
    await restore(master, ORIGINALS._replace(places=[wide]))
    assert slave.writes == [(8, 4), (12, 4)]
    assert slave.commands[: slave.commands.index(0xF0)].count(0xF4) == 2  # for its 8 bytes


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"software": Software("EPK", None)}, "other software"), ({"pages": {0: 0}}, "switched away")],
)
@virtual
async def test_other_software_or_another_page_is_not_written(change, cause):
    master, _ = await connected(ecu := Ecu())
    with pytest.raises(XcpError, match=cause):
        await restore_in_new_session(master, ORIGINALS._replace(**change))
    assert not ecu.sent


@virtual
async def test_each_cell_beyond_the_range_stays_and_is_named_and_all_else_goes_back():
    master, _ = await connected(ecu := Ecu())
    put(ecu, {10: b"\x91", 22: b"\0\x09", 30: b"\xa0"})
    with pytest.raises(ForeignValueError) as raised:
        await restore(master, ORIGINALS)
    assert holds(ecu) == BEFORE | {10: b"\x91", 20: b"\1\1\0\x09\3\3", 30: b"\xa1"}
    assert str(raised.value).split(", and ") == [
        f"{label} holds a value that is neither its original{text} nor known to be a run's"
        for label, text in (("TRIM", " (1)"), ("HIGH", ""), ("MAP", ""))
    ]


@pytest.mark.parametrize(
    ("answer", "cause"), [(OK, "it reads as before"), (error(0x23), ".*WRITE_PROTECTED")]
)
@virtual
async def test_a_cell_that_keeps_a_runs_value_is_an_error_after_a_second(answer, cause):
    master, _ = await connected(ecu := Ecu())
    put(ecu, {20: b"\1\1\2\2"})
    ecu.on_write = lambda address, _: answer if address == 20 else None
    with pytest.raises(XcpError, match=f"MAP does not take its original value back: {cause}"):
        await restore(master, ORIGINALS)
    assert 1 < now_s() < 1.25 and holds(ecu) == BEFORE | {20: b"\1\1\2\2\0\0"}


@virtual
async def test_a_refusal_does_not_matter_where_the_original_is_in_place():
    master, _ = await connected(ecu := Ecu())
    put(ecu, BEFORE)
    ecu.on_write = lambda *_: error(0x23)
    await restore(master, ORIGINALS)
    assert dict(ecu.sent) == BEFORE  # tried all the same, as a value may still be on its way


@pytest.mark.parametrize("lost", [10, 40])
@virtual
async def test_a_write_that_is_lost_though_acknowledged_is_made_again(lost):
    master, _ = await connected(ecu := Ecu())
    ecu.on_write = lambda *write: OK if write[0] == lost and ecu.sent.count(write) == 1 else None
    await restore(master, ORIGINALS)
    assert holds(ecu) == BEFORE and now_s() < 0.5


@virtual
async def test_an_ecu_may_change_its_counter_itself():
    master, _ = await connected(ecu := Ecu())
    ecu.on_write = lambda address, _: OK if address == 40 else None
    await restore(master, ORIGINALS)
    assert holds(ecu) == BEFORE | {40: b"\x55"}


@virtual
async def test_a_write_that_may_still_be_on_its_way_is_waited_for():
    master, _ = await connected(ecu := Ecu())
    await asyncio.sleep(5 - now_s())
    master.writes_land_by_s = now_s() + 0.9
    asyncio.get_running_loop().call_later(0.85, put, ecu, IN_A_RUN)
    await restore(master, ORIGINALS)
    assert holds(ecu) == BEFORE and 5.9 < now_s() < 6.1


def misread_once(ecu, address, value, after=0):
    """As when a stale answer stands in for a lost one."""
    upload, readings = ecu.do_f4, iter(range(1000))

    def answer():
        true = upload()
        return OK + value if ecu.get("xxxI") == (address,) and next(readings) == after else true

    ecu.do_f4 = answer


@pytest.mark.parametrize(("address", "value"), [(10, b"\x01"), (30, b"\x40")])
@virtual
async def test_one_wrong_reading_neither_leaves_a_value_nor_changes_other_bits(address, value):
    master, _ = await connected(ecu := Ecu())
    misread_once(ecu, address, value)
    await restore(master, ORIGINALS)
    assert holds(ecu) == BEFORE and now_s() < 0.2


@virtual
async def test_one_wrong_reading_does_not_pass_for_restored():
    master, _ = await connected(ecu := Ecu())
    misread_once(ecu, 10, b"\x80", after=1)
    ecu.on_write = lambda address, _: OK if address == 10 else None
    with pytest.raises(XcpError, match="TRIM does not take"):
        await restore(master, ORIGINALS)


@virtual
async def test_nothing_beyond_the_stored_range_is_ever_written():
    master, _ = await connected(ecu := Ecu())
    writer = LabelWriter(master)
    with pytest.raises(GivenUp, match="TRIM is beyond"):
        await writer.write(TRIM, b"\x91")
    for place, value in (TRIM, b"\x90"), (COUNTER, b"\x08"):
        await writer.write(place, value)
    assert ecu.sent == [(10, b"\x90"), (40, b"\x08")] and writer.unshown == [TRIM]


@virtual
async def test_one_wrong_reading_in_a_run_changes_no_other_bits():
    master, _ = await connected(ecu := Ecu())
    misread_once(ecu, 30, b"\x40")
    await LabelWriter(master).write(LOW_BIT, b"\x01")
    assert ecu.memory[30] == 0x81


@virtual
async def test_a_value_that_does_not_show_is_sent_four_times():
    master, _ = await connected(ecu := Ecu())
    ecu.on_write, writer = lambda *_: OK, LabelWriter(master)
    await writer.write(TRIM, b"\x90")
    with pytest.raises(GivenUp, match="keeps its old value"):
        while now_s() < 1.2:
            await writer.read_back(TRIM)
    assert len(ecu.sent) == 4


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", str(tmp_path))
    journal, disk = Journal(tmp_path / "cell1"), Disk()
    yield Custody(journal, "mixid.toml", on_disk=disk.start), journal, disk
    journal.leave()


@virtual
async def test_a_journal_is_open_from_its_storing_to_its_closing(bench):
    custody, journal, _ = bench
    assert not (custody.is_open or custody.awaits_person or custody.has_earlier)
    assert await custody.take() is None and not Journal(journal.folder).claim()
    await custody.leave()
    await custody.store(ORIGINALS)
    assert custody.is_open and not Journal(journal.folder).claim()
    assert [it.load() for it in registered("mixid.toml")] == [ORIGINALS]
    assert Custody(Journal(journal.folder)).is_open
    custody.awaits_person = True
    custody.close()
    assert not (custody.is_open or custody.awaits_person or journal.exists)
    assert not Journal(journal.folder).claim()
    assert await custody.take() is None


def test_the_register_forgets_a_folder_that_is_gone(bench, tmp_path):
    _, journal, _ = bench
    for each in Journal(tmp_path / "demo"), journal:
        shutil.rmtree(tmp_path / "demo", ignore_errors=True)
        each.folder.mkdir()
        each.store(ORIGINALS, None)
    assert [it.folder for it in registered()] == [journal.folder]


@virtual
async def test_with_the_originals_in_memory_a_stalled_disk_is_hardly_waited_for(bench):
    custody, journal, disk = bench
    await custody.store(ORIGINALS)
    disk.is_stalled = True
    await custody.leave()
    assert 0.04 < now_s() < 0.06
    for _ in range(3):
        assert await custody.take() == ORIGINALS and custody.is_open
    custody.close()
    assert now_s() < 0.06 and journal.exists and not custody.is_open and len(disk.jobs) == 2
    disk.is_stalled = False
    disk.catch_up()
    assert not journal.exists


@virtual
async def test_a_first_look_at_a_stalled_disk_is_as_short(bench):
    custody, _, disk = bench
    await custody.store(ORIGINALS)
    disk.is_stalled = True
    assert await custody.take() == ORIGINALS and now_s() < 0.06


@virtual
async def test_once_all_is_restored_the_disk_gets_a_second_to_remove_the_journal(bench):
    custody, _, disk = bench
    await custody.store(ORIGINALS)
    disk.is_stalled = True
    custody.close()
    await custody.leave()
    assert 1 <= now_s() < 1.1


@pytest.mark.parametrize("step", [lambda it: it.take(), lambda it: it.store(ORIGINALS)])
@virtual
async def test_with_none_in_memory_the_disk_must_answer(bench, step):
    custody, _, disk = bench
    disk.is_stalled = True
    with pytest.raises(JournalError, match="does not answer"):
        await step(custody)
    assert 10 <= now_s() < 10.1 and not custody.is_open


@virtual
async def test_a_person_may_give_the_originals_up_between_two_attempts(bench):
    custody, journal, _ = bench
    await custody.store(ORIGINALS)
    custody.awaits_person = True
    await custody.leave()
    theirs = Journal(journal.folder)
    assert theirs.claim()
    with pytest.raises(JournalError, match="mixid release"):
        await custody.take()
    theirs.leave()
    assert await custody.take() == ORIGINALS and custody.awaits_person
    journal.set_aside()
    assert await custody.take() is None
    assert not (custody.is_open or custody.awaits_person) and now_s() == 0


@virtual
async def test_a_journal_that_cannot_be_removed_is_not_restored_twice(bench, monkeypatch, caplog):
    def refuse():
        raise JournalError("read-only")

    custody, journal, _ = bench
    await custody.store(ORIGINALS)
    with monkeypatch.context() as patch:
        patch.setattr(journal, "clear", refuse)
        custody.close()
        assert caplog.messages
        assert await custody.take() is None and journal.exists
        assert caplog.messages == ["the ECU is restored, but its journal stays: read-only"]
        await custody.store(ORIGINALS)
        assert await custody.take() == ORIGINALS
        custody.close()
    assert await custody.take() is None and not journal.exists
    journal.store(ORIGINALS, None)
    assert await custody.take() == ORIGINALS and not custody.awaits_person


@virtual
async def test_a_journal_in_an_earlier_folder_is_restored_first_and_then_left(bench, tmp_path):
    _, own, disk = bench
    earlier, other = Journal(tmp_path / "earlier"), ORIGINALS._replace(pages={})
    for journal, originals in (own, ORIGINALS), (earlier, other):
        journal.folder.mkdir()
        journal.store(originals, None)
    assert not Custody(own, earlier=[Journal(own.folder), Journal(tmp_path)]).has_earlier
    custody = Custody(own, earlier=[earlier], on_disk=disk.start)
    for originals in other, ORIGINALS:
        assert custody.has_earlier and await custody.take() == originals
        custody.close()
    assert await custody.take() is None and not (own.exists or earlier.exists)
    assert earlier.claim() and not Journal(own.folder).claim()
    earlier.leave()
