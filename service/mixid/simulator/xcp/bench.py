"""The virtual bench with its ECU on XCP: commands in, answers and DAQ packets out."""

import math
import threading
from collections import deque

from mixid.settings import Settings
from mixid.simulator.agenda import Task
from mixid.simulator.bench import Firing, VirtualBench
from mixid.simulator.noise import Noise
from mixid.simulator.xcp.calibrating import Calibrating
from mixid.simulator.xcp.labels import EVENTS, SEGMENT_EVENT
from mixid.simulator.xcp.measuring import Measuring
from mixid.simulator.xcp.memory import WORKING_PAGE, Memory
from mixid.simulator.xcp.protocol import Dialect
from mixid.simulator.xcp.slave import Slave
from mixid.simulator.xcp.software import software_for
from mixid_drivers.can.frame import Frame

_NOISE_SEED_OFFSET = 1 << 64
"""Keeps the noise on XCP apart from that on CAN, of this seed and of any other."""


class XcpBench:
    """Has no I/O and no clock. Its methods may be called while another thread plays it."""

    def __init__(self, settings: Settings, start_s: float = 0.0) -> None:
        sim = settings.sim
        self.bench = VirtualBench(settings, start_s)
        self._start_s = start_s
        self._booted_s = 0.0
        self._clock_rate = 1 + sim.xcp.clock_drift_ppm / 1e6
        self._batch_s = sim.xcp.batch_ms / 1000
        self._loss_pct = 0.0 if settings.xcp.transport == "tcp" else sim.frame_loss_pct
        self._lock = threading.Lock()
        self._outbox: deque[tuple[float, bytes]] = deque()
        dialect, noise = Dialect(settings), Noise(sim.seed + _NOISE_SEED_OFFSET, sim.noise)
        self._order = dialect.order
        self._software = software = software_for(sim.xcp.strategy)
        if software.strategy:
            tables = software.lookups(software.factory_page(self._order), self._order)
            self.bench.strategy = software.strategy(self.bench.engine, settings.engine, tables)
        self._measuring = Measuring(self.bench, sim, noise)
        self._memory = Memory(dialect, self._measuring.value, self._submit)
        self._calibrating = Calibrating(self.bench, sim, dialect.order, self._memory.reference)
        self.slave = Slave(dialect, self._memory, self._clock_s)
        self._chance_pct = noise.uniform(100)
        self.bench.on_firing = self._on_firing
        phase = noise.uniform()
        for number, event in enumerate(EVENTS):
            if period_s := event.period_ms / 1000 / self._clock_rate:
                self.bench.schedule(phase() * period_s, self._timer(number, period_s))

    @property
    def time_s(self) -> float:
        """The bench's present time."""
        return self.bench.time_s

    @property
    def is_overridden(self) -> bool:
        """Whether any value in force, other than the watchdog's counter, is not its default."""
        return self._calibrating.is_overridden

    def receive(self, packet: bytes) -> list[bytes]:
        """Carry out a command at the present time. Packets have no transport header."""
        with self._lock:
            answers = self.slave.receive(packet)
            if not self.slave.is_connected:
                self._outbox.clear()
            return answers

    def advance(self, until_s: float) -> tuple[list[tuple[float, bytes]], list[Frame]]:
        """Run until then. Gives the DAQ packets, each with when it left, and the CAN frames."""
        with self._lock:
            self._calibrating.review()  # A fault may have come or gone.
            frames = self.bench.advance(until_s)
            packets = []
            while self._outbox and self._outbox[0][0] <= until_s:
                packets.append(self._outbox.popleft())
            return packets, frames

    def hang_up(self) -> None:
        """End the session, as when the transport has lost its master."""
        with self._lock:
            self.slave.disconnect()
            self._outbox.clear()

    def reset(self, keep_calibration: bool = False) -> None:
        """Restart the ECU: no session, no DAQ lists, and its clock from 0. The engine runs on."""
        with self._lock:
            self.slave.disconnect()
            self.slave.daq.forget()
            self._outbox.clear()
            self._booted_s = self.bench.elapsed_s
            memory = self._memory
            memory.ecu_page = memory.xcp_page = WORKING_PAGE
            if not keep_calibration:
                memory.working[:] = memory.reference
            self._calibrating.restart(memory.ecu_image)

    def calibration(self) -> bytes:
        """All writable memory."""
        return bytes(self._memory.working)

    def value(self, label: str) -> float | list[float]:
        """A label's physical value, as written or measured; a table's in the memory's order."""
        it = self._software.labels[label]
        with self._lock:
            if it.area != self._software.area:
                return self._measuring.value(label)
            values = it.load(self._memory.working, self._order)
            return values if len(values) > 1 else values[0]

    def _submit(self) -> None:
        self._calibrating.submit(self._memory.ecu_image)

    def _clock_s(self) -> float:
        return (self.bench.elapsed_s - self._booted_s) * self._clock_rate

    def _on_firing(self, firing: Firing) -> None:
        self._measuring.firing = firing
        self._sample(SEGMENT_EVENT)

    def _timer(self, event: int, period_s: float) -> Task:
        def task(now_s: float) -> float:
            self._sample(event)
            return now_s + period_s

        return task

    def _sample(self, event: int) -> None:
        faults = self.bench.faults
        if faults and any(fault in faults for fault in EVENTS[event].stopped_by):
            return
        leaves_s = self.bench.elapsed_s
        if self._batch_s:
            leaves_s = math.ceil(leaves_s / self._batch_s) * self._batch_s
        for packet in self.slave.daq.sample(event):
            if not (self._loss_pct and self._chance_pct() < self._loss_pct):
                self._outbox.append((self._start_s + leaves_s, packet))
