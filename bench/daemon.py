"""The daemon under load: a full bus, the gaps between its commands, and its memory over 100 runs.

The bus is python-can's udp_multicast in a network namespace of our own: a real socket between real
processes, like SocketCAN, but with msgpack to pay for on top.
"""

import asyncio
import contextlib
import itertools
import selectors
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import can
import cantools
import numpy as np
import psutil
from can.interfaces.udp_multicast.utils import pack_message

from bench.scoring import print_table
from mixid.daemon.runtime import favour_control_loop, now, until
from mixid.daemon.service import Daemon
from mixid.remote.client import Client
from mixid.results.folders import state_folder
from mixid.settings import load_settings
from mixid.simulator.bench import VirtualBench
from mixid_drivers.can.adapters.local import _widened_socket
from tests.support.broker import Listener, Mosquitto, wait_for
from tests.support.cell import engine_running, outcomes, start_run, write_settings
from tests.support.namespaces import with_own_network
from tests.support.parts import ROOT

GROUP, FILLER_GROUP, PORT = "239.74.163.2", "239.74.163.3", 43113
IP_MULTICAST_ALL = 49
FILLER_ID, FILLER_PER_S = 0x300, 7000
"""With the engine's 950 and our own 100 frames a second, that fills 1 Mbit/s."""
EXCITATION_S = 20
PEER_S = 10
RUNS, SPEED_UP = 100, 10
METRONOME = """
import signal, sys, time
signal.signal(signal.SIGTERM, lambda *_: sys.exit())
ticks_s = []
try:
    while True:
        time.sleep(0.01)
        ticks_s.append(time.monotonic())
except SystemExit:
    print(*ticks_s)
"""


def main() -> None:
    subprocess.run([*with_own_network(), *_part("full_bus")], check=True, cwd=ROOT)
    subprocess.run(_part("memory"), check=True, cwd=ROOT)


def _part(name):
    return [sys.executable, "-c", f"from bench.daemon import {name}; {name}()"]


@contextlib.contextmanager
def _process(command):
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as child:
        try:
            yield psutil.Process(child.pid)
        finally:
            child.terminate()


@contextlib.contextmanager
def _folder_and_broker():
    with tempfile.TemporaryDirectory() as name, Mosquitto(Path(name)) as broker:
        yield Path(name), broker


def _deaf_to_filler():
    """Spares the virtual engine the load. Other sockets on the port hear both groups."""

    def narrowed(bus):
        twin = _widened_socket(bus)
        twin.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
        return twin

    return mock.patch("mixid_drivers.can.adapters.local._widened_socket", narrowed)


def _core_share(process, work):
    """The share of a core that a process and its children take while `work` runs."""

    def cpu_s():
        return sum(sum(each.cpu_times()[:2]) for each in (process, *process.children()))

    before_s, start_s = cpu_s(), time.monotonic()
    work()
    return (cpu_s() - before_s) / (time.monotonic() - start_s)


def full_bus():
    with _folder_and_broker() as (folder, broker), Listener(broker.port) as listener:
        config = write_settings(
            folder,
            broker.port,
            can={"interface": "udp_multicast", "channel": GROUP},
            procedure={"min_excitation_s": EXCITATION_S, "max_excitation_s": EXCITATION_S},
        )
        settings = load_settings(config)
        with _deaf_to_filler(), engine_running(settings) as bench, _process(_part("filler")):
            with _process([sys.executable, "-m", "mixid", "run", "--config", config]) as daemon:
                wait_for(listener.status, "the daemon")
                with subprocess.Popen(
                    [sys.executable, "-c", METRONOME], stdout=subprocess.PIPE
                ) as metronome:
                    run_id = start_run(listener)
                    share = _core_share(daemon, lambda: outcomes(listener, run_id))
                    metronome.terminate()
                    idle_gaps_ms = 1e3 * np.diff(np.array(metronome.stdout.read().split(), float))
                result = outcomes(listener, run_id)[0]
                assert result["status"] != "aborted", result["reason"]
                dropped = listener.status()["dropped_frames"]
            with _process(_part("peer")) as peer:
                wait_for(lambda: peer.net_connections("udp"), "the peer")
                peer_share = _core_share(peer, lambda: time.sleep(PEER_S))
        rate, missing = _check_recording(state_folder(settings) / "recordings" / f"{run_id}.log")
    gaps_ms = 1e3 * np.diff([time_s for time_s, overrides in bench.commands if overrides])

    def row(name, ours, theirs, unit):
        return [name, f"{ours:.1f}{unit}", f"{theirs:.1f}{unit}", f"{ours / theirs:.2f}"]

    print(f"A whole run on a bus with {rate:.0f} frames/s: the daemon counts {dropped} dropped,")
    print(f"and its recording lacks {missing}. The peer for CPU only decodes, with")
    print("python-can's Notifier and cantools. The peer for gaps only sleeps 10 ms at a time.\n")
    print_table(
        ["", "mixid run", "Peer", "Ratio"],
        [
            row("Share of a core", 100 * share, 100 * peer_share, "%"),
            *(
                row(
                    f"Command gap, {name}",
                    *(np.percentile(g, q) for g in (gaps_ms, idle_gaps_ms)),
                    " ms",
                )
                for name, q in [("median", 50), ("99th percentile", 99), ("longest", 100)]
            ),
        ],
    )


def _check_recording(path):
    """Frames per second, and the fillers missing from their count."""
    frames = list(can.CanutilsLogReader(path))
    counts = np.array([int.from_bytes(f.data) for f in frames if f.arbitration_id == FILLER_ID])
    rate = len(frames) / (frames[-1].timestamp - frames[0].timestamp)
    return rate, int(((np.diff(counts) - 1) % 2**14).sum())


def filler():
    messages = (
        can.Message(arbitration_id=FILLER_ID, is_extended_id=False, data=count.to_bytes(8))
        for count in range(2**14)
    )
    datagrams = itertools.cycle([pack_message(message) for message in messages])
    sender, start_s = socket.socket(type=socket.SOCK_DGRAM), time.monotonic()
    membership = socket.inet_aton(FILLER_GROUP) + bytes(4)
    sender.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
    for sent, datagram in enumerate(datagrams):
        if sent > FILLER_PER_S * (time.monotonic() - start_s):
            time.sleep(0.001)
        sender.sendto(datagram, (FILLER_GROUP, PORT))


def peer():
    database = cantools.database.load_file(ROOT / "dbc/bench.dbc")
    known = {message.frame_id: message for message in database.messages}

    async def decode():
        reader = can.AsyncBufferedReader()
        can.Notifier(can.Bus(GROUP, "udp_multicast"), [reader], loop=asyncio.get_running_loop())
        async for frame in reader:
            if message := known.get(frame.arbitration_id):
                message.decode(frame.data)

    asyncio.run(decode())


class _HurriedSelector(selectors.DefaultSelector):
    """Waits a fraction of what it is asked to, and books the whole."""

    time_s = 0.0

    def select(self, timeout=None):
        events = super().select(timeout and timeout / SPEED_UP)
        self.time_s += 0.0 if events else timeout or 0.0
        return events


class _HurriedLoop(asyncio.SelectorEventLoop):
    def time(self):
        return self._selector.time_s


class _BenchAsBus:
    """The virtual engine, in step with the loop's clock."""

    dropped = delay_s = 0
    clock_fault = None
    warnings = ()

    def __init__(self, settings):
        self._bench = VirtualBench(settings)
        self.send = self._bench.receive

    def receive(self):
        return self._bench.advance(now())

    def flush(self):
        pass

    def close(self, _farewell):
        pass


def memory():
    async def resident_after_each_run(settings):
        daemon, stop, sizes_mb, estimated = Daemon(settings), asyncio.Event(), [], 0
        both = (psutil.Process(), psutil.Process(daemon._analysis.process.pid))
        favour_control_loop()
        serving = asyncio.create_task(daemon.run(stop))
        await until(lambda: daemon.status().speed_rpm, 10)
        async with Client(settings) as client:
            await client.status()
            for _ in range(RUNS):
                reply = await client.ask("identify")
                assert reply.accepted, reply.reason
                results = await client.outcomes(reply.run_id, lambda _: None)
                estimated += all(result.parameters for result in results)
                sizes_mb.append(sum(each.memory_info().rss for each in both) / 1e6)
        stop.set()
        await serving
        return sizes_mb, estimated

    with _folder_and_broker() as (folder, broker):
        settings = load_settings(write_settings(folder, broker.port))
        with (
            mock.patch("mixid.ecu.dbc.link.open_can_bus", lambda _: _BenchAsBus(settings)),
            asyncio.Runner(loop_factory=lambda: _HurriedLoop(_HurriedSelector())) as runner,
        ):
            sizes_mb, estimated = runner.run(resident_after_each_run(settings))
    print(
        f"{RUNS} short runs ({estimated} with estimates) on a fast clock, with broker and disk.\n"
    )
    print_table(
        ["After run", "Resident memory, both processes", "Ratio to run 10"],
        [
            [str(run), f"{sizes_mb[run - 1]:.1f} MB", f"{sizes_mb[run - 1] / sizes_mb[9]:.3f}"]
            for run in (1, 10, RUNS // 2, RUNS)
        ],
    )


if __name__ == "__main__":
    main()
