"""The least of an XCP master, written out byte by byte, for the tests of the slave."""

import struct

from mixid.settings import Settings
from mixid.simulator.xcp.bench import XcpBench
from mixid.simulator.xcp.labels import EVENTS, LABELS
from mixid.simulator.xcp.mapping import COMMAND
from tests.support.faults import set_value

CONNECT, DISCONNECT, GET_STATUS = b"\xff\x00", b"\xfe", b"\xfd"


def settings_of(transport="udp", sim=None, **slave):
    xcp = {"a2l": "virtual.a2l", "transport": transport}
    return Settings.model_validate({"xcp": xcp, "sim": {"noise": 0, "xcp": slave} | (sim or {})})


class Master:
    """Connected to a bench of its own."""

    def __init__(self, settings=None):
        self.bench = XcpBench(settings or settings_of())
        self.connected = self.bench.receive(CONNECT)[0]
        self.order = ">" if self.connected[2] & 1 else "<"

    def ask(self, code, layout="", *values):
        (answer,) = self.bench.receive(struct.pack(f"{self.order}B{layout}", code, *values))
        return answer

    def do(self, code, layout="", *values):
        answer = self.ask(code, layout, *values)
        assert answer[0] == 0xFF, answer.hex()
        return answer[1:]

    def point_at(self, name):
        self.do(0xF6, "2xBI", LABELS[name].area.extension, LABELS[name].address)

    def read(self, name, layout):
        self.point_at(name)
        data = self.do(0xF5, "B", struct.calcsize(layout))
        return struct.unpack(self.order + layout, data)[0]

    def write(self, name, layout, raw):
        """The answer to the DOWNLOAD."""
        self.point_at(name)
        return self.ask(0xF0, "B" + layout, struct.calcsize(layout), raw)

    def configure(self, *lists, mode=0x10):
        """Each list is its event's name, and then the labels of each ODT."""
        self.do(0xD6)
        self.do(0xD5, "xH", len(lists))
        for number, (_, *odts) in enumerate(lists):
            self.do(0xD4, "xHB", number, len(odts))
        for number, (event, *odts) in enumerate(lists):
            for odt, names in enumerate(odts):
                self.do(0xD3, "xHBB", number, odt, len(names))
                self.do(0xE2, "xHBB", number, odt, 0)
                for label in map(LABELS.get, names):
                    size = struct.calcsize(label.data_type)
                    self.do(0xE1, "BBBI", 0xFF, size, label.area.extension, label.address)
            self.do(0xE0, "BHHBB", mode, number, [each.name for each in EVENTS].index(event), 1, 0)

    def measure(self, *lists, mode=0x10):
        self.configure(*lists, mode=mode)
        for number in range(len(lists)):
            self.do(0xDE, "BH", 2, number)
        self.do(0xDD, "B", 1)

    def run(self, duration_s):
        """The DAQ packets, with their times."""
        return self.bench.advance(self.bench.time_s + duration_s)[0]

    def disable_all(self):
        for name, value in COMMAND["disable"].items():
            set_value(self.bench, name, 0 if value == "off" else value)
