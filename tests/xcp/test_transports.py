"""The transports, on real sockets and python-can's virtual bus."""

import asyncio
import socket
import struct
import threading
import uuid
from types import SimpleNamespace

import can
import pytest

from mixid.settings.connections import CanSettings
from mixid_drivers.can.bus import BusError, CanBus
from mixid_drivers.can.frame import Frame
from mixid_drivers.xcp import ethernet
from mixid_drivers.xcp.can import CanTransport
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.ethernet import TcpTransport, UdpTransport
from mixid_drivers.xcp.master import Master
from tests.xcp.scripted import Slave

HOST = "127.0.0.1"
PATIENCE_S = 60


def framed(packet, count=0):
    return struct.pack("<HH", len(packet), count % 65536) + packet


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        for _ in iter(lambda: bool(condition()), True):
            await asyncio.sleep(0.002)


async def use(transport, slave):
    master = Master(transport, timeout_s=PATIENCE_S)
    await master.connect()
    await master.write(10, 0, b"more than one frame")
    assert await master.read(0, 0, 100) == slave.memory[:100]
    assert slave.memory[10:29] == b"more than one frame"
    await master.close()
    assert not slave.connected


def test_a_session_on_udp_with_a_counter_that_stands_still():
    slave = Slave(max_cto=64)

    class Server(asyncio.DatagramProtocol):
        def connection_made(self, transport):
            self.transport = transport

        def datagram_received(self, data, peer):
            self.transport.sendto(framed(slave.answer(data[4:])) + b"\0\0", peer)

    async def main():
        server, _ = await asyncio.get_running_loop().create_datagram_endpoint(Server, (HOST, 0))
        await use(UdpTransport("localhost", server.get_extra_info("sockname")[1]), slave)
        server.close()

    asyncio.run(main())


def test_a_session_on_tcp_with_split_packets_and_then_a_hang_up():
    slave, losses, writers = Slave(max_cto=64), [], []

    async def serve(reader, writer):
        writers.append(writer)
        while header := await reader.read(4):
            answer = framed(slave.answer(await reader.readexactly(header[0])))
            for at in range(0, len(answer), 3):
                writer.write(answer[at : at + 3])
                await asyncio.sleep(0)
        writer.close()

    async def main():
        async with await asyncio.start_server(serve, HOST, 0) as server:
            port = server.sockets[0].getsockname()[1]
            await use(TcpTransport(HOST, port), slave)
            master = Master(TcpTransport(HOST, port), timeout_s=PATIENCE_S)
            await master.connect(losses.append)
            writers[-1].close()
            await until(lambda: losses)
            await master.close()

    asyncio.run(main())
    assert ["closed the connection" in str(it) for it in losses] == [True]


def test_a_port_where_nothing_listens_is_refused():
    with socket.socket() as unheard:
        unheard.bind((HOST, 0))
        with pytest.raises(XcpError, match="connection refused"):
            asyncio.run(Master(TcpTransport(*unheard.getsockname())).connect())


def test_a_name_look_up_that_hangs_has_a_deadline(monkeypatch):
    over = threading.Event()

    def look_up(*_, flags=0, **__):
        if not flags:
            over.wait()
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setattr(ethernet, "OPEN_TIMEOUT_S", 0.01)
    with pytest.raises(XcpError, match="cannot reach udp://ecu:5555: no answer"):
        asyncio.run(Master(UdpTransport("ecu", 5555)).connect())
    over.set()


@pytest.mark.parametrize(
    ("stream", "lost", "repeats"),
    [
        ("d65534 d65535 r0 d1 d2", 0, 0),
        ("d10 d11 r3 d12 r4 d13", 0, 0),
        ("d0 d0 r0 d0 d0", 0, 0),
        ("d254 d255 d0 d1", 0, 0),
        ("d65534 d65535 r1 d3 d4", 2, 0),
        ("d1 d2 d3 d4 d3 d4 d5", 0, 2),
    ],
)
def test_only_true_gaps_in_the_counter_are_loss(stream, lost, repeats):
    async def main(server):
        received, transport = [], UdpTransport(*server.getsockname())
        await transport.open(lambda packet, _: received.append(packet), pytest.fail)
        transport.may_batch = True
        transport.send(b"\xff\0")
        _, peer = server.recvfrom(100)
        for word in stream.split():
            server.sendto(framed(b"\xff" if word[0] == "r" else b"\0daq", int(word[1:])), peer)
        server.sendto(framed(b"\xfd\0") + framed(b"\xfcend"), peer)
        await until(lambda: b"\xfcend" in received)
        await transport.close()
        assert (transport.lost, len(stream.split()) + 2 - len(received)) == (lost, repeats)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((HOST, 0))
        asyncio.run(main(server))


def test_a_fast_stream_read_in_batches_arrives_whole():
    async def main(server):
        received, transport = [], UdpTransport(*server.getsockname())
        await transport.open(lambda packet, _: received.append(packet), pytest.fail)
        transport.may_batch = True
        sent = [bytes([0xFF if it % 20 == 0 else 0, it]) for it in range(100)]
        for count, packet in enumerate(sent):
            if packet[0]:
                transport.send(b"\xfd")
                _, peer = server.recvfrom(100)
            server.sendto(framed(packet, count), peer)
            await asyncio.sleep(0)
        await until(lambda: len(received) == len(sent))
        await transport.close()
        assert (received, transport.lost) == (sent, 0)

    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((HOST, 0))
        asyncio.run(main(server))


@pytest.mark.parametrize("fd", [False, True])
def test_a_session_on_can(fd):
    slave, channel, lengths = Slave(max_cto=64 if fd else 8), str(uuid.uuid4()), set()
    config = CanSettings(interface="virtual", channel=channel, fd=fd)

    def answer(message):
        lengths.add(message.dlc)
        data = slave.answer(bytes(message.data)).ljust(8, b"\xaa")
        for can_id, extended, sent in ((0x11, True, b"\xfe\x31"), (0x11, False, data)):
            bus.send(can.Message(0, can_id, extended, data=sent, is_fd=fd))

    transport = CanTransport(
        lambda: CanBus(config, transmit=True), 0x10, 0x11, fd=fd, pad=True, address="virtual"
    )
    with can.Bus(channel, "virtual") as bus, can.Notifier(bus, [answer], timeout=0.01):
        asyncio.run(use(transport, slave))
    assert lengths == ({8, 32} if fd else {8})


def test_can_frames_keep_their_spacing_and_a_failed_bus_is_a_loss():
    batches = [[Frame(1000 + it * 0.001, 0x20, b"\0") for it in range(3)]]
    arrivals_s, losses = [], []

    def receive():
        if not batches:
            raise BusError("the bus is off")
        return batches.pop()

    async def main():
        bus = SimpleNamespace(receive=receive, close=lambda: None)
        transport = CanTransport(lambda: bus, 0x10, 0x11, daq_ids=[0x20], address="bus")
        await transport.open(lambda _, at_s: arrivals_s.append(at_s), losses.append)
        await until(lambda: losses)
        await transport.close()

    asyncio.run(main())
    assert [it - arrivals_s[0] for it in arrivals_s] == pytest.approx([0, 0.001, 0.002], abs=1e-6)
    assert [str(it) for it in losses] == ["the bus is off"]
