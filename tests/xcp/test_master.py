"""The master's commands against a scripted slave, in virtual time."""

import asyncio
import functools
import random
import subprocess
import sys

import pytest

from mixid_drivers.xcp.errors import NoAnswerError, RefusedError, XcpError
from mixid_drivers.xcp.master import Master, Resource
from tests.support.virtual_time import virtual
from tests.xcp.scripted import OPTIONAL, Slave, Wire, at_command, connected, key_of, now_s

KINDS = {
    "can": {},
    "ethernet": {"max_cto": 32, "order": ">"},
    "plain": {"lacks": OPTIONAL},
    "silent": {"lacks": OPTIONAL, "silent": True, "max_cto": 16},
}
each_kind = pytest.mark.parametrize("kind", KINDS)


async def use_memory(master, slave):
    expected = bytearray(slave.memory)
    assert await master.read(3, 0, 4) == expected[3:7]
    assert await master.read(40, 0, 4) == expected[40:44]
    assert await master.read(100, 0, 40) == expected[100:140]
    for address, data in ((200, bytes(range(20))), (300, bytes(4))):
        await master.write(address, 0, data, 4)
        expected[address : address + len(data)] = data
    assert await master.read(300, 0, 4) == bytes(4)
    assert slave.memory == expected
    assert all(address % 4 == size % 4 == 0 for address, size in slave.writes)


@each_kind
@pytest.mark.parametrize("fault", Wire.FAULTS)
@virtual
async def test_one_fault_at_any_command_changes_no_result(kind, fault):
    for number in range(45):
        slave = Slave(**KINDS[kind])
        master = Master(Wire(slave, at_command(number, fault)))
        await master.connect()
        await use_memory(master, slave)


@each_kind
@pytest.mark.parametrize("fault", ["repeated", "repeated at next"])
@virtual
async def test_every_answer_may_be_repeated(kind, fault):
    slave = Slave(**KINDS[kind])
    master = Master(Wire(slave, lambda _: fault))
    await master.connect()
    await use_memory(master, slave)


@virtual
async def test_a_stray_acknowledgement_for_a_lost_set_mta_sends_no_data_astray():
    slave = Slave(**KINDS["plain"])
    master, wire = await connected(slave)
    wire.fault = at_command(0, "repeated")
    await master.write(40, 0, b"ab")
    lose_first = at_command(0, "lost command")

    def swap_for_a_stray(command):
        if fault := lose_first(command):
            wire.deliver(b"\xff")
        return fault

    wire.fault = swap_for_a_stray
    await master.write(100, 0, b"cd")
    assert set(slave.writes) == {(40, 2), (100, 2)}


@pytest.mark.parametrize("lost", range(3))
@virtual
async def test_a_lost_packet_costs_far_less_than_a_time_out(lost):
    master, wire = await connected(Slave(**KINDS["plain"]))
    for _ in range(20):
        await master.write(40, 0, b"ab")
    wire.fault, began_s = at_command(lost, "lost answer"), now_s()
    await master.write(40, 0, b"cd")
    assert now_s() - began_s < 0.06


@each_kind
@virtual
async def test_many_faults_give_no_wrong_reading_and_no_stray_write(kind):
    chance, slave, failures = random.Random(2), Slave(**KINDS[kind]), 0
    master, wire = await connected(slave)
    wire.fault = lambda _: chance.choice(Wire.FAULTS) if chance.random() < 0.15 else None
    for _ in range(150):
        at = 8 * chance.randrange(100)
        slave.writes.clear()
        try:
            await master.write(at, 0, chance.randbytes(8), 2)
            assert await master.read(at + 8, 0, 9, sure=True) == slave.memory[at + 8 : at + 17]
        except NoAnswerError:
            failures += 1
        assert all(at <= start and start + size <= at + 8 for start, size in slave.writes)
    assert failures < 15


@virtual
async def test_a_sure_reading_survives_a_stale_answer_in_place_of_a_lost_one():
    slave = Slave()
    master, wire = await connected(slave)
    wire.fault = at_command(0, "lost answer")
    wire.deliver(b"\xffold!")
    assert await master.read(0, 0, 4, sure=True) == slave.memory[:4]


@virtual
async def test_a_cancelled_read_does_not_answer_the_next():
    slave = Slave()
    master, wire = await connected(slave)
    wire.fault = at_command(0, "late")
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(master.read(0, 0, 4), 0.01)
    assert await master.read(8, 0, 4) == slave.memory[8:12]


@virtual
async def test_tasks_share_a_master():
    slave = Slave(lacks=OPTIONAL)
    master, _ = await connected(slave)
    parts = await asyncio.gather(*(master.read(at, 0, 50) for at in range(0, 200, 50)))
    assert b"".join(parts) == slave.memory[:200]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        (lambda _: "lost command", "stopped answering"),
        (lambda _: "busy", "stays busy"),
        (lambda command: command[0] != 0xFC and "busy", "stays busy"),
        (lambda command: command[0] != 0xFC and "lost answer", "no clear answer"),
    ],
)
@pytest.mark.parametrize("pending", [False, True])
@virtual
async def test_every_wait_ends(fault, cause, pending):
    master, wire = await connected(Slave())
    wire.fault = fault
    pinging = asyncio.create_task(master.ping())
    while not pinging.done():
        assert now_s() < (15 if pending else 4)
        if pending:
            wire.deliver(b"\xfd\x05")
        await asyncio.sleep(0.1)
    with pytest.raises(XcpError, match=cause):
        await pinging
    began_s = now_s()
    await master.close()
    assert wire.closed and now_s() - began_s < 0.8


@virtual
async def test_a_pending_command_is_not_repeated():
    slave = Slave()
    master, wire = await connected(slave)
    slave.commands.clear()
    wire.deliver(b"\xfd\x05", 0.2)
    wire.fault = at_command(0, "late")
    await master.ping()
    assert slave.commands.count(0xFD) == 1


@virtual
async def test_connecting_ignores_what_was_meant_for_a_dead_master():
    slave = Slave(order=">", max_cto=20)
    master = Master(wire := Wire(slave))
    connecting = asyncio.create_task(master.connect())
    await asyncio.sleep(0)
    for packet in (b"\x00daq", b"\xff" + bytes(7), b"\x01daq"):
        wire.on_packet(packet, 0.0)
    await connecting
    assert master.big_endian and master.max_cell_size == 18


@virtual
async def test_refusals_name_their_cause():
    with pytest.raises(NoAnswerError, match="does not answer"):
        await Master(wire := Wire(Slave(), lambda _: "lost command")).connect()
    assert wire.closed
    with pytest.raises(XcpError, match="addresses words"):
        await connected(Slave(mode=2))
    master, _ = await connected(slave := Slave())
    with pytest.raises(RefusedError, match="ACCESS_DENIED") as refusal:
        await master.read(5000, 0, 4)
    assert refusal.value.code == 0x24
    with pytest.raises(XcpError, match="half of a value"):
        await master.write(0, 0, bytes(8), 8)
    with pytest.raises(XcpError, match="cannot address"):
        await master.write(2**32 - 7, 0, bytes(8))
    assert not slave.writes


@each_kind
@virtual
async def test_optional_questions(kind):
    master, _ = await connected(Slave(**KINDS[kind]))
    found = await master.identity(5), await master.calibration_pages(0), await master.event_names()
    if "lacks" in KINDS[kind]:
        assert found == (None, None, {})
    else:
        assert found == (b"EPK of version 1.2.3", (0, 1), {"segment_synchronous": 0, "10ms": 1})
    assert await master.identity(1) is None


async def right_key(resource, seed):
    return key_of(seed)


@pytest.mark.parametrize("fault", Wire.FAULTS)
@virtual
async def test_long_seeds_and_keys_unlock(fault):
    for number in range(10):
        master, wire = await connected(slave := Slave(locked=5), key_of=right_key)
        wire.fault = at_command(number, fault)
        await master.unlock(Resource.CALIBRATION)
        assert slave.locked == 4


@pytest.mark.parametrize(
    ("hook", "cause"),
    [
        (None, "set a hook"),
        (lambda *_: asyncio.sleep(0, b"wrong"), "rejects the key"),
        (lambda *_: asyncio.sleep(0, "text"), "1 to 255 bytes"),
        (lambda *_: asyncio.sleep(99), "no key within"),
        (functools.partial(right_key, 0), "hook failed"),
    ],
)
@virtual
async def test_a_failure_to_unlock_names_its_cause(hook, cause):
    master, _ = await connected(slave := Slave(locked=4), key_of=hook)
    await master.unlock(Resource.CALIBRATION)
    with pytest.raises(XcpError, match=cause):
        await master.unlock(Resource.DAQ)
    assert slave.commands.count(0xF7) <= 1


@virtual
async def test_the_end_of_a_session_is_told_once():
    losses, wire = [], Wire(Slave())
    master = Master(wire)
    await master.connect(losses.append)
    wire.on_packet(b"\xfd\x07", 0.0)
    with pytest.raises(XcpError, match="ended the session"):
        await master.ping()
    wire.on_loss(XcpError("gone"))
    assert len(losses) == 1


def test_the_master_loads_no_large_library():
    code = "import sys, mixid_drivers.xcp.master, mixid_drivers.xcp.ethernet; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "can", "pydantic"} & set(loaded)
