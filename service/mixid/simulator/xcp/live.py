"""The virtual bench in real time as an XCP slave, on Ethernet or on CAN."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from operator import attrgetter

from mixid.settings import Settings
from mixid.settings.mapping import INPUT_KEYS
from mixid.simulator import frames
from mixid.simulator.live import OLDEST_FRAME_S, BenchClock, Role, play_on_can
from mixid.simulator.xcp.a2l import can_ids, write_a2l
from mixid.simulator.xcp.bench import XcpBench
from mixid.simulator.xcp.dcm import write_dcm
from mixid.simulator.xcp.ethernet import Port, open_port
from mixid_drivers.can.frame import MAX_STANDARD_ID, Frame
from mixid_drivers.errors import InputError

STEP_S = 0.001
"""A DAQ packet leaves up to this late. On Ethernet a command does not wait for the step's end."""


def run_xcp_live(
    settings: Settings,
    stop: threading.Event,
    bench: XcpBench | None = None,
    on_air: Callable[[], object] = lambda: None,
) -> None:
    """Write the A2L and any DCM, and serve the slave over xcp.transport until `stop` is set.

    `bench` goes on from its present time. `on_air` is called when a master can connect.
    Raises InputError if the A2L, the port or the bus is not to be had.
    """
    bench = bench or XcpBench(settings)
    if settings.xcp.transport == "can":
        on_can = _OnCan(settings, bench)
        write_a2l(settings)
        write_dcm(settings)
        play_on_can(settings, stop, on_can, lambda _: on_air(), Role(STEP_S, on_can.command_id))
        return
    slave = _OnEthernet(bench, keeps_frames=maps_can(settings))
    with contextlib.closing(open_port(settings, slave.hang_up)) as port:
        write_a2l(settings)
        write_dcm(settings)
        if maps_can(settings):
            _serve_beside_can(settings, stop, slave, port, on_air)
        else:
            clock = BenchClock(bench.time_s)
            on_air()
            slave.serve(port, clock, stop)


def maps_can(settings: Settings) -> bool:
    """Whether [mapping] takes any input or command from the bus, beside XCP."""
    mapping = settings.mapping
    inputs = [getattr(mapping, key) for key in INPUT_KEYS]
    return mapping.extends_default or any(inputs) or mapping.command.is_mapped


class _OnCan:
    """The bench with its XCP packets as CAN frames."""

    def __init__(self, settings: Settings, bench: XcpBench) -> None:
        self._bench = bench
        self._keeps_frames = maps_can(settings)
        self.command_id, self._response_id, self._extended = can_ids(settings)
        self._answers: list[Frame] = []
        ids = {self.command_id, self._response_id}
        taken = frames.SENT_IDS | {frames.COMMAND_ID, frames.CALIBRATION_ID}
        if len(ids) == 1 or (self._keeps_frames and not self._extended and ids & taken):
            raise InputError(
                "xcp.command_id and xcp.response_id must differ from each other,"
                " and from the identifiers of bench.dbc"
            )
        if max(ids) > MAX_STANDARD_ID and not self._extended:
            raise InputError(f"0x{max(ids):X} has more than 11 bits; set xcp.extended_ids = true")

    @property
    def time_s(self) -> float:
        return self._bench.time_s

    def receive(self, frame: Frame) -> None:
        if (frame.can_id, frame.extended) != (self.command_id, self._extended):
            self._bench.bench.receive(frame)
        elif not (frame.error or frame.remote):
            self._answers += [self._frame(self.time_s, p) for p in self._bench.receive(frame.data)]

    def advance(self, until_s: float) -> list[Frame]:
        packets, others = self._bench.advance(until_s)
        due, self._answers = self._answers, []
        due += [self._frame(*packet) for packet in packets]
        return sorted(due + others, key=attrgetter("time_s")) if self._keeps_frames else due

    def _frame(self, time_s: float, packet: bytes) -> Frame:
        return Frame(round(time_s, 6), self._response_id, packet, self._extended)


class _OnEthernet:
    """The bench, shared by the thread of the port and that of a CAN bus.

    Either moves it on, and leaves the other's share of the output for it.
    """

    def __init__(self, bench: XcpBench, keeps_frames: bool) -> None:
        self._bench = bench
        self._lock = threading.Lock()
        self._packets: deque[tuple[float, bytes]] = deque()
        self._frames: deque[Frame] = deque(maxlen=None if keeps_frames else 0)

    @property
    def time_s(self) -> float:
        return self._bench.time_s

    def receive(self, frame: Frame) -> None:
        with self._lock:
            self._bench.bench.receive(frame)

    def advance(self, until_s: float) -> list[Frame]:
        with self._lock:
            self._move(until_s)
            due = list(self._frames)
            self._frames.clear()
            return due

    def hang_up(self) -> None:
        with self._lock:
            self._bench.hang_up()
            self._packets.clear()

    def serve(self, port: Port, clock: BenchClock, stop: threading.Event) -> None:
        while not stop.is_set():
            for command in port.commands(STEP_S):
                packets = self._due_packets(clock.now_s())
                with self._lock:
                    packets += self._bench.receive(command)
                port.send(packets)
            port.send(self._due_packets(clock.now_s()))

    def _due_packets(self, now_s: float) -> list[bytes]:
        with self._lock:
            self._move(now_s)
            due = []
            while self._packets and self._packets[0][0] <= now_s:
                due.append(self._packets.popleft())
            return [packet for time_s, packet in due if time_s > now_s - OLDEST_FRAME_S]

    def _move(self, until_s: float) -> None:
        packets, can_frames = self._bench.advance(until_s)
        self._packets += packets
        self._frames += can_frames


def _serve_beside_can(
    settings: Settings,
    stop: threading.Event,
    slave: _OnEthernet,
    port: Port,
    on_air: Callable[[], object],
) -> None:
    """The port has a thread of its own, so that it goes on while the bus is lost."""
    bus_ended = threading.Event()
    serving: list[Future[None]] = []

    def serve(clock: BenchClock) -> None:
        try:
            slave.serve(port, clock, bus_ended)
        except BaseException:
            stop.set()
            raise

    with ThreadPoolExecutor(1, "xcp slave") as pool:

        def start(clock: BenchClock) -> None:
            serving.append(pool.submit(serve, clock))
            on_air()

        try:
            play_on_can(settings, stop, slave, start, Role(STEP_S))
        finally:
            bus_ended.set()
    serving[0].result()
