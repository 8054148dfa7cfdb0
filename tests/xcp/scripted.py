"""A small, strict XCP slave for the master's tests, and a wire to it that can misbehave."""

import asyncio
import random
import struct
from dataclasses import dataclass, field

from mixid_drivers.xcp.master import Master

OK = b"\xff"
OPTIONAL = frozenset({0xFA, 0xF4, 0xED, 0xEA, 0xE7, 0xD7})
EVENTS = (b"segment_synchronous", b"10ms")


def error(code):
    return bytes([0xFE, code])


def key_of(seed):
    return bytes(byte ^ 0x5A for byte in seed) + b"key"


@dataclass
class Slave:
    order: str = "<"
    max_cto: int = 8
    max_dto: int = 8
    mode: int = 0
    lacks: frozenset = frozenset()
    silent: bool = False
    locked: int = 0
    identification: int = 0
    stamp_size: int = 2
    stamp_fixed: bool = False
    granularity: int = 1
    min_daq: int = 0
    properties: int = 0x51
    needs_prepare: bool = False
    memory: bytearray = field(default_factory=lambda: bytearray(random.Random(1).randbytes(1024)))

    def __post_init__(self):
        self.connected = self.prepared = False
        self.source = self.at = None
        self.lists, self.writes, self.commands = {}, [], []

    @property
    def running(self):
        return any(it["running"] for it in self.lists.values())

    def answer(self, packet):
        code = packet[0]
        self.commands.append(code)
        if not self.connected and code != 0xFF:
            return None
        if code in self.lacks:
            return None if self.silent else error(0x20)
        self.packet = packet
        answer = getattr(self, f"do_{code:x}")()
        assert len(answer) <= self.max_cto
        return answer

    def get(self, layout):
        return struct.unpack_from(self.order + layout, self.packet, 1)

    def put(self, layout, *values):
        return OK + struct.pack(self.order + layout, *values)

    def do_ff(self):
        self.connected = True
        mode = self.mode | (self.order == ">")
        return self.put("BBBHBB", 5, mode, self.max_cto, self.max_dto, 1, 1)

    def do_fe(self):
        self.connected = False
        return OK

    def do_fd(self):
        return self.put("BBxH", 0x40 * self.running, self.locked, 0)

    def do_fc(self):
        self.source = self.pointer = self.key = None
        return error(0)

    def do_fa(self):
        self.source, self.at = b"EPK of version 1.2.3" * (self.packet[1] == 5), 0
        return self.put("BxxI", 0, len(self.source))

    def do_f8(self):
        if self.packet[1] == 0:
            self.resource, self.seed, self.key = self.packet[2], bytes(range(1, 16)), b""
        rest, self.seed = self.seed, self.seed[self.max_cto - 2 :]
        return OK + bytes([len(rest)]) + rest[: self.max_cto - 2]

    def do_f7(self):
        self.key += self.packet[2 : 2 + self.packet[1]]
        if self.packet[1] <= self.max_cto - 2:
            if self.key != key_of(bytes(range(1, 16))):
                self.connected = False
                return error(0x25)
            self.locked &= ~self.resource
        return self.put("B", self.locked)

    def do_f6(self):
        self.source, (self.at,) = self.memory, self.get("xxxI")
        return OK

    def do_f5(self):
        start, self.at = self.at, self.at + self.packet[1]
        return OK + self.source[start : self.at] if self.at <= len(self.source) else error(0x24)

    def do_f4(self):
        self.do_f6()
        return self.do_f5()

    def do_f0(self, start=2):
        if self.locked & 1:
            return error(0x25)
        data = self.packet[start : start + self.packet[1]]
        self.writes.append((self.at, len(data)))
        self.source[self.at : self.at + len(data)] = data
        self.at += len(data)
        return OK

    def do_ed(self):
        self.do_f6()
        return self.do_f0(8)

    def do_ea(self):
        return self.put("xxB", self.packet[1] - 1)

    def do_da(self):
        return self.put("BHHBB", self.properties, 0, 2, self.min_daq, self.identification << 6)

    def do_d9(self):
        mode = 0x40 | self.stamp_size | 8 * self.stamp_fixed
        return self.put("BBxxBH", self.granularity, 8, mode, 10)

    def do_d7(self):
        (event,) = self.get("xH")
        if event >= len(EVENTS):
            return error(0x22)
        self.source, self.at = EVENTS[event], 0
        return self.put("BBBxxx", 4, 255, len(self.source))

    def do_d6(self):
        if self.running:
            return error(0x11)
        self.lists = {}
        return OK

    def do_d5(self):
        for _ in range(*self.get("xH")):
            self.lists[self.min_daq + len(self.lists)] = {"odts": [], "running": False}
        return OK

    def do_d4(self):
        number, count = self.get("xHB")
        self.lists[number]["odts"] += [[] for _ in range(count)]
        return OK

    def do_d3(self):
        number, odt, count = self.get("xHBB")
        self.lists[number]["odts"][odt] += [None] * count
        return OK

    def do_e2(self):
        self.pointer = self.get("xHBB")
        return OK

    def do_e1(self):
        number, odt, index = self.pointer
        _, size, _, address = self.get("BBBI")
        entries = self.lists[number]["odts"][odt]
        assert entries[index] is None
        assert size <= 8 and size % self.granularity == address % self.granularity == 0
        entries[index] = (address, size)
        return OK

    def do_e0(self):
        mode, number, event = self.get("BHH")
        if bool(mode & 0x10) != bool(self.stamp_size) and (self.stamp_fixed or mode & 0x10):
            return error(0x21)
        self.lists[number].update(event=event, stamped=mode & 0x10)
        return OK

    def do_de(self):
        mode, number = self.get("BH")
        if number not in self.lists:
            return error(0x22)
        self.lists[number].update(running=mode == 1, selected=mode == 2)
        return self.put("B", self.first_pid(number))

    def do_dd(self):
        mode = self.packet[1]
        if mode == 1 and self.needs_prepare and not self.prepared:
            return error(0x29)
        self.prepared = mode == 3
        for it in self.lists.values():
            it["running"] = mode == 1 and it["selected"]
        return OK

    def first_pid(self, number):
        return 3 + sum(len(it["odts"]) for other, it in self.lists.items() if other > number)

    def event(self, event, time_s):
        """The DAQ packets of one event. A tick is 0.1 ms."""
        packets = []
        for number, it in self.lists.items():
            for odt, entries in enumerate(it["odts"] if it["running"] else ()):
                layout = self.order + ("", "BB", "BH", "BxH")[self.identification]
                packet = bytes([self.first_pid(number) + odt])
                if self.identification:
                    packet = struct.pack(layout, odt, number)
                if odt == 0 and it["stamped"]:
                    ticks = round(time_s * 1e4) % 256**self.stamp_size
                    packet += ticks.to_bytes(
                        self.stamp_size, "big" if self.order == ">" else "little"
                    )
                packet += b"".join(self.memory[at : at + size] for at, size in entries)
                assert len(packet) <= self.max_dto
                packets += [packet] * (it["event"] == event)
        return packets


class Wire:
    """A transport in memory that keeps the order of packets, and pads them as CAN may.

    `fault(command)` may return one of FAULTS.
    """

    FAULTS = ("lost command", "lost answer", "late", "repeated", "repeated at next", "busy")
    address, lost = "memory", 0

    def __init__(self, slave, fault=lambda command: None):
        self.slave, self.fault = slave, fault
        self.closed = False
        self._free_s = 0.0
        self._repeat = None

    async def open(self, on_packet, on_loss):
        self.on_packet, self.on_loss = on_packet, on_loss

    async def close(self):
        self.closed = True

    def send(self, packet):
        assert len(packet) <= self.slave.max_cto
        if self._repeat:
            self.deliver(self._repeat)
        fault, self._repeat = self.fault(packet), None
        if fault == "lost command":
            return
        answer = error(0x10) if fault == "busy" else self.slave.answer(packet)
        if answer is None or fault == "lost answer":
            return
        self.deliver(answer, 0.3 if fault == "late" else 0.001)
        if fault == "repeated":
            self.deliver(answer)
        if fault == "repeated at next":
            self._repeat = answer

    def deliver(self, packet, delay_s=0.0002):
        loop = asyncio.get_running_loop()
        self._free_s = max(self._free_s + 1e-5, loop.time() + delay_s)
        loop.call_at(self._free_s, self.on_packet, bytes(packet).ljust(8, b"\0"), self._free_s)


async def connected(slave, **options):
    wire = Wire(slave)
    master = Master(wire, **options)
    await master.connect()
    return master, wire


def at_command(number, fault):
    """A fault that strikes once, at the command with this number."""
    count = iter(range(10**6))
    return lambda _: fault if next(count) == number else None


def now_s():
    return asyncio.get_running_loop().time()
