"""The simulator's frames as cantools reads and writes them."""

import collections
import gzip

import cantools
import numpy as np

from mixid.settings import Settings
from mixid.simulator.bench import VirtualBench
from mixid_drivers.can.frame import Frame
from tests.support.parts import ROOT, shared

DBC = cantools.database.load_file(ROOT / "dbc" / "bench.dbc")
FUNCTIONS = (
    "LambdaControl",
    "LambdaAdaptation",
    "Purge",
    "Egr",
    "FilmCompensation",
    "PostInjection",
    "LoadFilter",
)


def settings_with(cylinders=6, banks=2, **sim):
    """The basic engine, unless `sim` names another model or an effect."""
    sim = {"model": "basic"} | sim
    return Settings.model_validate({"engine": {"cylinders": cylinders, "banks": banks}, "sim": sim})


def decode(frames):
    """By signal name, an array of times and an array of values."""
    readings = collections.defaultdict(list)
    for frame in frames:
        for name, value in DBC.decode_message(frame.can_id, frame.data).items():
            readings[name].append((frame.time_s, value))
    return {name: np.array(pairs).T for name, pairs in readings.items()}


def read_recording(name, later_s=0.0):
    """The frames of a shared recording, on a clock that starts with it."""
    with gzip.open(shared(name), "rt") as log:
        return [
            Frame(float(stamp[1:-1]) - 1790000000 + later_s, int(can_id, 16), bytes.fromhex(data))
            for stamp, _, can_id, data in (line.replace("#", " ").split() for line in log)
        ]


def crc(data):
    value = 0xFF
    for byte in data:
        value ^= byte
        for _ in range(8):
            value = (value << 1 ^ (0x1D if value & 0x80 else 0)) & 0xFF
    return value ^ 0xFF


def command(counter, **signals):
    """An override with every function disabled, unless `signals` say otherwise."""
    message = DBC.get_message_by_name("BenchCommand")
    values = {signal.name: int(signal.name.startswith("Disable")) for signal in message.signals}
    values |= {"Override": 1, "FixInjection": int("FixedInjectionTime" in signals)}
    body = message.encode(values | {"AliveCounter": counter % 16} | signals)[1:]
    return Frame(0.0, message.frame_id, bytes([crc(body)]) + body)


class Driver:
    """A virtual bench, and someone who commands it every 10 ms."""

    def __init__(self, **settings):
        self.bench = VirtualBench(settings_with(**settings))
        self._counter = 0

    def idle(self, duration_s):
        return decode(self.bench.advance(self.bench.time_s + duration_s))

    def hold(self, duration_s, **signals):
        commands = [command(counter, **signals) for counter in range(16)]
        frames = []
        for _ in range(round(duration_s * 100)):
            self._counter += 1
            self.bench.receive(commands[self._counter % 16])
            frames += self.bench.advance(self.bench.time_s + 0.01)
        return decode(frames)
