"""The XCP slave in memory: its answers and its DAQ packets."""

import random
import struct

import numpy as np
import pytest

from mixid.simulator.xcp.labels import CALIBRATION_AREA, EPK_AREA, LABELS
from mixid.simulator.xcp.protocol import Command
from tests.simulator.xcp import CONNECT, DISCONNECT, GET_STATUS, Master, settings_of

OK, UNKNOWN, LOCKED = b"\xff", b"\xfe\x20", b"\xfe\x25"


@pytest.mark.parametrize(
    ("transport", "order", "answer"),
    [("udp", "little", "ff0580f800020101"), ("can", "big", "ff05810800080101")],
)
def test_connect_states_the_byte_order_and_the_packet_sizes(transport, order, answer):
    master = Master(settings_of(transport, byte_order=order))
    assert master.connected.hex() == answer
    assert master.read("NMAX", "H") == 6800 * 4
    assert master.ask(0xFC) == b"\xfe\x00"


def test_a_write_outlives_the_session_but_daq_does_not():
    master = Master()
    master.measure(("2ms", ["mshfm_w"]))
    assert master.write("PEDOFS", "h", -150) == OK
    assert master.do(0xFD)[0] == 0x40
    assert master.bench.receive(DISCONNECT) == [OK]
    assert master.bench.receive(GET_STATUS) == []
    assert master.run(1) == []
    assert master.bench.is_overridden
    assert master.bench.value("PEDOFS") == -1.5
    assert master.bench.slave.writes == [(LABELS["PEDOFS"].address, 1, b"\x6a\xff")]


def test_the_epk_is_in_memory_and_behind_get_id():
    master = Master(settings_of(epk="ONE"))
    assert master.do(0xF4, "BxBI", 3, 0, EPK_AREA.address) == b"ONE"
    master.bench.slave.set_epk("OTHER")
    assert master.do(0xFA, "B", 5) == bytes([0, 0, 0, 5, 0, 0, 0])
    assert master.do(0xF5, "B", 2) + master.do(0xF5, "B", 3) == b"OTHER"
    assert master.do(0xF4, "BxBI", 5, 0, EPK_AREA.address) == b"OTHER"


def test_only_characteristics_can_be_written():
    master = Master()
    before = master.bench.calibration()
    start, extension, size = CALIBRATION_AREA
    assert master.write("nmot_w", "H", 1) == b"\xfe\x23"
    assert master.ask(0xED, "BxBIH", 2, 0, start, 1) == b"\xfe\x24"
    assert master.ask(0xED, "BxBIH", 2, extension, start + size - 1, 1) == b"\xfe\x24"
    assert master.ask(0xED, "BxBIB", 2, extension, start, 1) == b"\xfe\x21"
    assert (master.bench.calibration(), master.bench.slave.writes) == (before, [])
    master.do(0xED, "BxBIH", 2, extension, start, 4000)
    assert master.bench.value("NMAX") == 1000


def test_the_reference_page_hides_written_values_and_takes_none():
    master = Master()
    master.write("CLRS", "B", 0)
    master.do(0xEB, "BBB", 0x83, 0, 1)
    assert master.do(0xEA, "BB", 1, 0)[2] == 1
    assert (master.read("CLRS", "B"), master.bench.is_overridden) == (5, False)
    assert master.write("CLRS", "B", 1) == b"\xfe\x23"
    master.do(0xEB, "BBB", 0x03, 0, 0)
    assert (master.read("CLRS", "B"), master.bench.is_overridden) == (0, True)


def test_a_busy_slave_does_not_carry_out_the_command():
    master = Master()
    master.point_at("CLRS")
    master.bench.slave.busy_for = 2
    assert [master.ask(0xF0, "BB", 1, 0) for _ in range(3)] == [b"\xfe\x10", b"\xfe\x10", OK]
    assert len(master.bench.slave.writes) == 1


def test_a_key_in_two_parts_opens_one_resource_for_one_session():
    master = Master(settings_of("can", locked=True))

    def unlock(mask):
        first, second = master.do(0xF8, "BB", 0, 1), master.do(0xF8, "BB", 1, 0)
        assert (first[0], second[0]) == (8, 2)
        key = bytes(byte ^ mask for byte in first[1:] + second[1:])
        master.do(0xF7, "B6s", 8, key[:6])
        return master.ask(0xF7, "B2s", 2, key[6:])

    assert master.write("CLRS", "B", 0) == LOCKED
    assert unlock(0x5B) == LOCKED
    assert master.bench.receive(GET_STATUS) == []
    master.bench.receive(CONNECT)
    assert unlock(0x5A) == b"\xff\x04"
    assert (master.write("CLRS", "B", 0), master.ask(0xD6)) == (OK, LOCKED)
    master.bench.receive(DISCONNECT)
    master.bench.receive(CONNECT)
    assert master.write("CLRS", "B", 0) == LOCKED


def test_a_minimal_slave_calibrates_and_measures_with_no_optional_command():
    master = Master(settings_of(minimal=True))
    for code in 0xFB, 0xFA, 0xF4, 0xED, 0xEB, 0xEA, 0xDC, 0xDA, 0xD9, 0xD7:
        assert master.ask(code, "7x") == UNKNOWN
    assert master.write("CLRS", "B", 0) == OK
    master.measure(("20ms", ["B_lr"]))
    assert len(master.run(1)) == 50


@pytest.mark.parametrize(
    ("identification", "heads"),
    [
        ("absolute", ["01", "02"]),
        ("byte", ["0001", "0101"]),
        ("word", ["000001", "010001"]),
        ("aligned_word", ["00000001", "01000001"]),
    ],
)
def test_daq_packets_of_a_second_list_with_two_odts(identification, heads):
    slave = {"byte_order": "big", "timestamp_bytes": 2, "timestamp_tick_ns": 2000}
    master = Master(settings_of("can", identification=identification, **slave))
    master.measure(("20ms", ["tmot"]), ("segment", ["nmot_w"], ["segctr", "zbank", "tvub_w"]))
    packets = [packet.hex() for time_s, packet in master.run(0.011) if time_s == 0.01]
    assert packets == [f"{heads[0]}{5000:04x}{8000:04x}", f"{heads[1]}0001{769:04x}"]
    assert master.do(0xDA)[6] >> 6 == len(heads[0]) // 2 - 1
    assert master.do(0xD9)[4:] == b"\x32\x00\x02"


def test_daq_refuses_a_wrong_order_and_an_odt_that_does_not_fit():
    master = Master(settings_of("can"))
    master.do(0xD6)
    assert master.ask(0xD4, "xHB", 0, 1) == b"\xfe\x29"
    master.configure(("2ms", ["nmot_w", "rl_w"]))
    assert master.ask(0xDE, "BH", 1, 0) == b"\xfe\x2a"
    master.measure(("2ms", ["nmot_w", "rl_w"]), mode=0)
    assert {len(packet) for _, packet in master.run(0.1)} == {5}
    assert master.ask(0xE2, "xHBB", 0, 0, 0) == b"\xfe\x11"


def test_timestamps_drift_and_wrap_and_batches_leave_them_alone():
    def sampled(batch_ms):
        master = Master(settings_of(clock_drift_ppm=5000, timestamp_bytes=2, batch_ms=batch_ms))
        master.measure(("segment", ["segctr"]))
        times_s, packets = zip(*master.run(0.505), strict=True)
        return np.array(times_s), [struct.unpack("<xHx", packet)[0] for packet in packets]

    times_s, stamps = sampled(0)
    assert stamps == pytest.approx(times_s * 1.005e6 % 65536, abs=1.01)
    batched_s, batched_stamps = sampled(50)
    assert batched_stamps[:45] == stamps[:45]
    assert np.unique(batched_s) == pytest.approx(np.arange(1, 11) * 0.05)


@pytest.mark.parametrize("keep", [False, True])
def test_a_reset_ends_the_session_and_restarts_the_clock(keep):
    master = Master(settings_of(write_delay_ms=100))
    before = master.bench.calibration()
    master.measure(("2ms", ["mshfm_w"]))
    master.run(1)
    master.write("CLRS", "B", 0)
    master.bench.reset(keep_calibration=keep)
    assert (master.run(0.25), master.bench.receive(GET_STATUS)) == ([], [])
    assert (master.bench.calibration() != before) == master.bench.is_overridden == keep
    master.bench.receive(CONNECT)
    assert struct.unpack("<3xI", master.do(0xDC)) == (250_000,)
    assert master.ask(0xDE, "BH", 1, 0) == b"\xfe\x22"


@pytest.mark.parametrize("locked", [False, True])
def test_every_malformed_command_gets_one_answer_that_fits(locked):
    master, chance = Master(settings_of("can", locked=locked)), random.Random(1)
    errors = set()
    for _ in range(5000):
        parameters = chance.choices([0, 0, 0, 1, 1, 2, 4, 255], k=chance.randrange(9))
        master.bench.receive(CONNECT)
        (answer,) = master.bench.receive(bytes([chance.choice(list(Command)), *parameters]))
        assert len(answer) <= 8
        errors.add(answer[:2])
        master.run(0.0001)
    assert {b"\xfe\x21", b"\xfe\x22", b"\xfe\x29"} <= errors
