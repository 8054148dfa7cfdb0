"""The master against the virtual ECU's slave, which shares no code with it."""

import asyncio

import pytest

from mixid.settings.root import Settings
from mixid.simulator.xcp.labels import CALIBRATION_AREA, EVENTS, LAMBDA_RAM, RAM
from mixid.simulator.xcp.memory import Memory
from mixid.simulator.xcp.protocol import Dialect
from mixid.simulator.xcp.slave import Slave
from mixid_drivers.xcp.daq import DaqList, Entry, Timestamp
from mixid_drivers.xcp.master import Master, Resource
from tests.support.virtual_time import virtual
from tests.xcp.scripted import now_s


class Direct:
    address, lost = "simulator", 0

    def __init__(self, slave):
        self.slave = slave

    async def open(self, on_packet, on_loss):
        self.on_packet = on_packet

    async def close(self):
        pass

    def send(self, packet):
        for answer in self.slave.receive(packet):
            asyncio.get_running_loop().call_soon(self.on_packet, answer, now_s())


async def key_of(resource, seed):
    return bytes(byte ^ 0x5A for byte in seed)


@pytest.mark.parametrize("transport", ["udp", "can"])
@pytest.mark.parametrize("minimal", [False, True])
@pytest.mark.parametrize(
    ("byte_order", "identification", "timestamp_bytes"),
    [("little", "absolute", 4), ("big", "byte", 2), ("big", "word", 0), ("big", "aligned_word", 2)],
)
@virtual
async def test_a_whole_session(transport, minimal, byte_order, identification, timestamp_bytes):
    options = {"byte_order": byte_order, "identification": identification, "minimal": minimal}
    options |= {"timestamp_bytes": timestamp_bytes, "locked": True}
    settings = Settings.model_validate({"sim": {"xcp": options}})
    xcp = settings.xcp.model_copy(update={"transport": transport})
    dialect = Dialect(settings.model_copy(update={"xcp": xcp}))
    memory = Memory(dialect, lambda name: sum(name.encode()) % 7, lambda: None)
    wire = Direct(slave := Slave(dialect, memory, now_s))

    async def run_engine():
        while True:
            await asyncio.sleep(0.01)
            for packet in slave.daq.sample(0) + slave.daq.sample(1):
                wire.on_packet(packet, now_s())

    engine, master = asyncio.create_task(run_engine()), Master(wire, key_of=key_of)
    await master.connect()
    for resource in Resource:
        await master.unlock(resource)
    names = await master.event_names()
    assert list(names) == ([] if minimal else [it.name for it in EVENTS])
    slave.busy_for = 5
    await master.write(*CALIBRATION_AREA[:2], bytes(range(20)), 2)
    assert memory.working[:20] == bytes(range(20))
    assert await master.read(*CALIBRATION_AREA, sure=True) == memory.working

    entries = (Entry(*RAM), Entry(*LAMBDA_RAM))
    timestamp = Timestamp(timestamp_bytes, 1e-6) if timestamp_bytes else None
    lists = [DaqList(0, entries), DaqList(1, entries[1:])]
    decoder = await master.start_daq(lists, timestamp=timestamp)
    await asyncio.sleep(0.205)
    samples, values = decoder.take(), [await master.read(*it) for it in entries]
    assert [it.data for it in samples[:40]] == [b"".join(values), values[1]] * 20
    assert samples[39].time_s - samples[0].time_s == pytest.approx(0.19, abs=1e-5)
    assert decoder.lost == 0 and decoder.has_timestamps == bool(timestamp_bytes)
    await master.close()
    engine.cancel()
    assert not slave.is_connected
