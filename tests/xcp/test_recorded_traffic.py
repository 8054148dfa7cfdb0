"""Our master against a recording of pyxcp and XCPlite."""

import json
import struct

import pytest

from mixid_drivers.xcp.daq import DaqList, Entry
from mixid_drivers.xcp.master import Master
from tests.support.parts import shared
from tests.support.virtual_time import virtual
from tests.xcp.scripted import Wire

LAYOUTS = ("<ffIHB", "<fIH")


def packets_of(datagram):
    while datagram:
        (length,) = struct.unpack_from("<H", datagram)
        yield datagram[4 : 4 + length]
        datagram = datagram[4 + length :]


class RecordedSlave:
    """Answers as in the recording, so the master must send what pyxcp sent."""

    max_cto = 248

    def __init__(self, lines):
        self.answers = {b"\xfc": b"\xfe\0", b"\xfd": b"\xff\0\0"}
        self.entries, self.daq = [], []
        for time_s, direction, text in map(str.split, lines):
            for packet in packets_of(bytes.fromhex(text)):
                if direction == ">":
                    command = packet
                    self.note(command)
                elif packet[0] < 0xFC:
                    self.daq.append((packet, float(time_s)))
                else:
                    self.answers[command] = packet

    def note(self, command):
        if command[0] == 0xE2:
            self.entries.append([])
        if command[0] == 0xE1:
            size, extension, address = struct.unpack_from("<BBI", command, 2)
            self.entries[-1].append(Entry(address, extension, size))

    def answer(self, packet):
        # pyxcp sets the pointer once for an ODT, and we do for each entry.
        return self.answers[packet[:5] + b"\0" if packet[0] == 0xE2 else packet]


@virtual
async def test_recorded_daq_is_decoded_as_pyxcp_did():
    slave = RecordedSlave(shared("real/xcp/traffic.txt").read_text().splitlines())
    rows = [json.loads(it) for it in shared("real/xcp/decoded.jsonl").read_text().splitlines()]
    master = Master(wire := Wire(slave))
    await master.connect()
    decoder = await master.start_daq([DaqList(i, tuple(it)) for i, it in enumerate(slave.entries)])
    for packet, time_s in slave.daq:
        wire.on_packet(packet, time_s)
    samples = decoder.take()
    assert len(samples) == len(rows) > 600 and decoder.lost == 0
    for sample, row in zip(samples, rows, strict=True):
        index, stamp_ns, *values = row.values()
        assert sample.list_index == index
        assert list(struct.unpack(LAYOUTS[index], sample.data)) == values
        # pyxcp counts from each list's first sample.
        first = next(it for it in samples if it.list_index == index)
        assert (sample.time_s - first.time_s) * 1e9 == pytest.approx(stamp_ns, abs=0.01)
