import errno
import subprocess
import sys
import time
import uuid

import can
import pytest
from pydantic import ValidationError

from mixid.settings.connections import CanSettings
from mixid_drivers.can.bus import BusError, CanBus
from mixid_drivers.can.frame import Frame
from tests.support.broker import wait_for
from tests.support.namespaces import with_own_network


@pytest.fixture
def config():
    return CanSettings(interface="virtual", channel=uuid.uuid4().hex)


def peer(config, channel=None):
    alone = CanSettings(interface="virtual", channel=channel or config.channel)
    return CanBus(alone, transmit=True, preserve_timestamps=True)


def collect(bus, count):
    frames = []
    wait_for(lambda: frames.extend(bus.receive()) or len(frames) >= count, f"{count} frames")
    return frames


def test_frames_arrive_whole_with_times_in_microseconds(config):
    sent = [
        Frame(1700000000.1234564, 0x100, b"\x01\x02"),
        Frame(1700000000.2, 0x18FEF100, bytes(range(64)), extended=True, fd=True),
        Frame(1700000000.3, 0x7FF, b"", remote=True),
        Frame(1700000000.4, 0x08, bytes(8), error=True),
    ]
    with CanBus(config) as bus, peer(config) as other:
        for frame in sent:
            other.send(frame)
        assert collect(bus, 4) == [
            f._replace(time_s=float(f"{f.time_s:.6f}"), channel=config.channel) for f in sent
        ]


def test_a_bus_sends_only_if_opened_to(config):
    with CanBus(config) as bus, pytest.raises(BusError, match="listening only"):
        bus.send(Frame(0, 1, b""))


def test_a_link_loss_seen_while_sending_also_fails_receive(config, monkeypatch):
    def refuse(*_, **__):
        raise can.CanOperationError("Failed to transmit: Network is down", errno.ENETDOWN)

    with CanBus(config, transmit=True) as bus:
        monkeypatch.setattr("can.interfaces.virtual.VirtualBus.send", refuse)
        with pytest.raises(BusError, match="cannot send"):
            bus.send(Frame(0, 1, b""))
        with pytest.raises(BusError, match="is down"):
            bus.receive()


def test_own_echoes_are_hidden_but_an_equal_foreign_frame_is_not(config):
    with CanBus(config, transmit=True, receive_own_messages=True) as bus, peer(config) as other:
        bus.send(Frame(0, 0x80, b"same"))
        other.send(Frame(1, 0x80, b"same"))
        other.send(Frame(2, 0x81, b"last"))
        assert [frame.time_s for frame in collect(bus, 2)] == [1, 2]


def test_the_queue_is_bounded_and_all_losses_are_counted(config, monkeypatch):
    monkeypatch.setattr("mixid_drivers.can.bus.MAX_QUEUED_FRAMES", 10)
    with CanBus(config) as bus, peer(config) as other:
        other.send(Frame(0, 0x04, b"\x00\x01", error=True))  # the controller overflowed
        for number in range(24):
            other.send(Frame(number, 1, b""))
        wait_for(lambda: bus.dropped == 1 + 15, "the count")
        assert len(bus.receive()) == 10


def test_bus_off_is_raised(config):
    with CanBus(config) as bus, peer(config) as other:
        other.send(Frame(0, 0x40, bytes(8), error=True))
        with pytest.raises(BusError, match="bus-off"):
            collect(bus, 2)


def test_two_channels_merge_by_time_and_a_quiet_one_holds_nothing_up(config, monkeypatch):
    second = uuid.uuid4().hex
    both = config.model_copy(update={"extra_channels": [second]})
    monkeypatch.setattr("mixid_drivers.can.bus.MERGE_WAIT_S", 60)
    with CanBus(both, transmit=True) as bus, peer(config) as one, peer(config, second) as two:
        one.send(Frame(2, 1, b""))
        one.send(Frame(4, 1, b""))
        time.sleep(0.05)
        assert bus.receive() == []
        two.send(Frame(1, 2, b""))
        two.send(Frame(3, 2, b""))
        merged = [(frame.time_s, frame.channel) for frame in collect(bus, 3)]
        assert merged == [(1, second), (2, config.channel), (3, second)]
        monkeypatch.setattr("mixid_drivers.can.bus.MERGE_WAIT_S", 0.02)
        assert collect(bus, 1)[0].time_s == 4
        bus.send(Frame(0, 0x80, b""))
        assert (len(collect(one, 1)), two.receive()) == (1, [])


def test_an_unknown_interface_gives_a_one_line_error():
    with pytest.raises(BusError, match=r"^cannot open nonesuch channel x: .*nonesuch.*$"):
        CanBus(CanSettings(interface="nonesuch", channel="x"))


@pytest.mark.parametrize(
    ("table", "words"),
    [({"extra_channels": ["can0"]}, "once"), ({"options": {"bitrate": 1}}, "move bitrate")],
)
def test_contradictory_settings_are_refused(table, words):
    with pytest.raises(ValidationError, match=words):
        CanSettings(**table)


OVER_A_SOCKET = """
import os, signal, time
from mixid.settings.connections import CanSettings
import mixid_drivers.can.adapters.local
from mixid_drivers.can.bus import CanBus
from mixid_drivers.can.frame import Frame

mixid_drivers.can.adapters.local._SOCKET_BUFFER_BYTES = 20_000
config = CanSettings(interface="udp_multicast", channel="239.74.163.2")
with CanBus(config, transmit=True) as bus:
    bus.send(Frame(0, 0x80, b"own"))
    if (parent := os.getpid()) and not os.fork():
        os.kill(parent, signal.SIGSTOP)
        with CanBus(config, transmit=True) as other:
            for _ in range(500):
                other.send(Frame(0, 0x100, b"foreign"))
        os.kill(parent, signal.SIGCONT)
        os._exit(0)
    os.wait()
    frames = []
    while len(frames) + bus.dropped < 500:
        frames += bus.receive()
        time.sleep(0.01)
    print({frame.data for frame in frames}, len(frames) + bus.dropped, bus.dropped > 0)
"""


def test_on_a_socket_the_kernels_losses_are_counted_and_echoes_hidden():
    command = [*with_own_network(), sys.executable, "-c", OVER_A_SOCKET]
    output = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert output.stdout == "{b'foreign'} 500 True\n", output.stderr
