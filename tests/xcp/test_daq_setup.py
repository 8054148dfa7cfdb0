"""Setting up DAQ on scripted slaves of many kinds."""

import asyncio

import pytest

from mixid_drivers.xcp.daq import DaqList, Entry, Timestamp
from mixid_drivers.xcp.daq_layout import Identification
from mixid_drivers.xcp.errors import XcpError
from tests.support.virtual_time import virtual
from tests.xcp.scripted import Slave, Wire, at_command, connected, now_s

LISTS = (
    DaqList(0, (Entry(0, 0, 4), Entry(9, 0, 1), Entry(16, 0, 8), Entry(6, 1, 2), Entry(33, 0, 20))),
    DaqList(1, (Entry(64, 0, 4),)),
)


async def measure(master, wire, lists=LISTS, **options):
    """Start DAQ, check three events of each list, and return the decoder."""
    slave, expected = wire.slave, []

    async def run_engine():
        while True:
            await asyncio.sleep(0.01)
            for packet in slave.event(0, now_s()):
                wire.on_packet(packet, now_s())

    engine = asyncio.create_task(run_engine())
    decoder = await master.start_daq(lists, **options)
    engine.cancel()
    decoder.take()
    for _ in range(3):
        for index, (event, entries) in enumerate(lists):
            await asyncio.sleep(0.01)
            slave.memory[:] = slave.memory[1:] + slave.memory[:1]
            data = b"".join(slave.memory[at : at + size] for at, _, size in entries)
            expected.append((index, data))
            for packet in slave.event(event, now_s()):
                wire.on_packet(packet, now_s())
    samples = decoder.take()
    assert [(it.list_index, it.data) for it in samples] == expected
    assert samples[-1].time_s - samples[0].time_s == pytest.approx(
        0.01 * len(samples[1:]), abs=2e-4
    )
    assert decoder.lost == 0
    return decoder


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("identification", range(4))
@pytest.mark.parametrize("max_dto", [8, 64])
@virtual
async def test_every_form_of_packet(order, identification, max_dto):
    for size in (0, 1, 2, 4):
        slave = Slave(order, 8, max_dto, identification=identification, stamp_size=size, min_daq=2)
        decoder = await measure(*await connected(slave))
        has_room = identification + 1 + size < max_dto
        assert decoder.has_timestamps == (size > 1 and has_room)


@pytest.mark.parametrize(
    "options",
    [
        {"granularity": 4},
        {"needs_prepare": True},
        {"stamp_fixed": True, "stamp_size": 4, "identification": 3},
        {"properties": 0x01, "stamp_size": 0},
        {"lacks": {0xDD}},
        {"lacks": {0xD9}, "stamp_fixed": True},
        *(
            {"lacks": {0xDA, 0xD9, 0xDD}, "silent": True, "identification": it, "order": order}
            for it in range(4)
            for order in "<>"
        ),
    ],
    ids=str,
)
@virtual
async def test_slaves_with_quirks_start_twice_and_stop(options):
    master, wire = await connected(slave := Slave(**options))
    await measure(master, wire, timestamp=Timestamp(2, 1e-4))
    master, wire = await connected(slave)
    assert await master.ping()
    await measure(master, wire, LISTS[:1], timestamp=Timestamp(2, 1e-4))
    await master.close()
    assert not slave.running and not slave.connected


@pytest.mark.parametrize("fault", Wire.FAULTS)
@virtual
async def test_a_fault_at_any_command_leaves_the_layout_right(fault):
    lists = (DaqList(0, LISTS[0].entries[:2]), LISTS[1])
    for number in range(42):
        master, wire = await connected(Slave())
        wire.fault = at_command(number, fault)
        await measure(master, wire, lists)


@pytest.mark.parametrize(
    ("options", "lists", "cause"),
    [
        ({"properties": 0x10}, LISTS, "static"),
        ({"lacks": {0xDA}}, LISTS, "lacks GET_DAQ_PROCESSOR_INFO"),
        ({}, [DaqList(0, (Entry(0, 0, 1000),))], "so many"),
        ({}, [DaqList(0, ())], "nothing to measure"),
    ],
)
@virtual
async def test_what_cannot_be_measured_is_refused(options, lists, cause):
    master, _ = await connected(Slave(**options))
    with pytest.raises(XcpError, match=cause):
        await master.start_daq(lists)


@virtual
async def test_a_known_identification_field_needs_no_trial():
    master, wire = await connected(slave := Slave(lacks={0xDA}, identification=2))
    await measure(master, wire, identification=Identification.LIST_WORD)
    assert slave.commands.count(0xD5) == 1


@virtual
async def test_a_gap_in_the_counter_or_an_overload_keeps_two_events_apart():
    master, wire = await connected(slave := Slave())
    decoder = await master.start_daq(LISTS)
    first, *others = slave.event(0, 0.0)
    wire.on_packet(first, 0.0)
    wire.lost += len(others) + 1
    for packet in (*others, first, b"\xfd\x06", *others):
        wire.on_packet(packet, 0.0)
    assert (decoder.take(), decoder.lost) == ([], 2)
