"""The control cycle and the XCP link against the virtual slave, in memory and in virtual time."""

import asyncio
import math
import random
import re
from collections import deque

from mixid.daemon.control import RunControl
from mixid.daemon.link_supervisor import RETRY_S
from mixid.ecu.link import LinkError
from mixid.ecu.xcp.custody import Custody
from mixid.ecu.xcp.journal import Journal
from mixid.ecu.xcp.link import Wiring, XcpLink
from mixid.simulator.xcp import mapping
from mixid.simulator.xcp.a2l import write_a2l
from mixid.simulator.xcp.bench import XcpBench
from mixid_drivers.clock_fit import ClockFit
from tests.support.disk import Disk
from tests.support.loop import TICK_S, BenchBus, ControlOnBench, Loop, settings_of
from tests.support.rig import CampaignRig, Rig
from tests.support.virtual_time import VirtualLoop

LATENCY_S = 0.0003
LONG_TICK_S = 0.04
"""For a stretch whose timing is not under test. Most of the work is per tick."""
SHORT_DOWNLOAD = 0xED
SYNCH, BUSY = b"\xfc", b"\xfe\x10"
NO_COUNTERS = ("segment_counter", "bank", "injection_counter")
SHORT = {"sequence": "together", "max_excitation_s": 8}
SPLIT = {
    "xcp": {
        "inputs": {k: v for k, v in mapping.INPUTS.items() if not re.match(r"lambda_\d", k)},
        "command": {k: v for k, v in mapping.COMMAND.items() if k != "pedal_offset"},
    },
    "mapping": {
        "lambda_1": "Lambda.Lambda1",
        "lambda_2": "Lambda.Lambda2",
        "command": {
            "override": "BenchCommand.Override",
            "pedal_offset": "BenchCommand.PedalOffset",
            "alive_counter": "BenchCommand.AliveCounter",
            "checksum": "BenchCommand.Crc",
        },
    },
}
"""The sections for a lambda meter and a pedal actuator on CAN."""


def inputs_without(*keys):
    return {key: source for key, source in mapping.INPUTS.items() if key not in keys}


def xcp_settings(folder, **sections):
    """Settings that drive the virtual slave, whose A2L this writes. `sections` add to them."""
    usual = {
        "xcp": {
            "a2l": folder / "ecu.a2l",
            "watchdog": "none",
            "inputs": mapping.INPUTS,
            "command": mapping.COMMAND,
        },
        "mapping": {"injector_dead_time_ms": 0},
        "storage": {"folder": folder},
    }
    settings = settings_of(**sections | {k: v | sections.get(k, {}) for k, v in usual.items()})
    write_a2l(settings)
    return settings


class Wire:
    """A Transport. Each share is that of the commands or answers that suffer the fault."""

    address = "the test's wire"
    lost = 0
    sees_loss = True

    def __init__(self, ecu, clock):
        self._ecu, self._clock = ecu, clock
        self._on_packet = None
        self._chance = random.Random(0).random
        self.frames = deque(maxlen=5000)
        """What the bench has sent on CAN."""
        self.is_cut = False
        self.lost_share = self.late_share = self.repeated_share = self.busy_share = 0.0
        self.daq_lost_share = self.straggling_share = 0.0
        """A straggler is a SHORT_DOWNLOAD that later commands overtake."""
        self.straggled = False
        self.latency_s = LATENCY_S
        self.task_s = 0.0
        """The period of the ECU's task that serves commands. It has room for one command."""
        self._waiting = None
        self.before_command = lambda packet: None

    async def open(self, on_packet, on_loss):
        self._on_packet = on_packet

    def send(self, packet):
        straggles = self.straggling_share and packet[0] == SHORT_DOWNLOAD
        straggles = straggles and self._chance() < self.straggling_share
        self.straggled |= bool(straggles)
        delay_s = self._late_s() if straggles else self.latency_s
        self._clock.call_later(delay_s, self._arrive, packet, self._on_packet)

    async def close(self):
        self._on_packet = None

    def catch_up(self):
        """Run the engine up to the present."""
        packets, frames = self._ecu.advance(self._clock.time())
        self.frames += frames
        for left_s, packet in packets:
            if not (self.daq_lost_share and self._chance() < self.daq_lost_share):
                if self.latency_s > LATENCY_S:
                    self._clock.call_at(left_s + self.latency_s, self._deliver, packet)
                else:
                    self._deliver(packet, left_s)

    def _late_s(self):
        return 0.26 + 0.3 * self._chance()

    def _arrive(self, packet, sender):
        if sender != self._on_packet:  # a slave serves only its latest master
            return
        if not self.task_s:
            self._serve(packet)
            return
        if self._waiting is None:
            due_s = self.task_s * (math.floor(self._clock.time() / self.task_s) + 1)
            self._clock.call_at(due_s, self._run_task)
        self._waiting = packet

    def _run_task(self):
        packet, self._waiting = self._waiting, None
        self._serve(packet)

    def _serve(self, packet):
        self.catch_up()
        if self.is_cut or self._chance() < self.lost_share / 2:
            return
        self.before_command(packet)
        is_busy = self._chance() < self.busy_share
        for answer in [BUSY] if is_busy else self._ecu.receive(packet):
            if self._chance() < self.lost_share / 2:
                continue
            delays_s = [self._late_s() if self._chance() < self.late_share else self.latency_s]
            if self._chance() < self.repeated_share:
                delays_s.append(delays_s[0] + 0.003 * self._chance())
            for delay_s in delays_s:
                self._clock.call_later(delay_s, self._answer, answer, self._on_packet)

    def _answer(self, packet, master):
        if master == self._on_packet:  # a later master has another port
            self._deliver(packet)

    def _deliver(self, packet, arrived_s=None):
        if self._on_packet and not self.is_cut:
            self._on_packet(packet, self._clock.time() if arrived_s is None else arrived_s)


class _Clock(VirtualLoop):
    """Also the link's BackgroundLoop, which runs only while the test lets time pass."""

    def run_in_executor(self, _executor, work, *arguments):
        done = self.create_future()
        try:
            done.set_result(work(*arguments))
        except Exception as error:
            done.set_exception(error)
        return done


class _Background:
    def __init__(self, clock):
        self.run, self.call_soon = clock.run_until_complete, clock.call_soon

    def close(self):
        pass


class OverXcp(ControlOnBench):
    """Takes the place of ControlOnBench. The CAN bus has a clock of its own, which drifts."""

    BUS_CLOCK_S, BUS_RATE = 5000.0, 1 - 1e-4

    new_ecu = XcpBench

    def __init__(self, settings, _make_link=None, tick_s=TICK_S):
        BenchBus.__init__(self, settings, tick_s)
        self.ecu = self.new_ecu(settings)
        self.bench = self.ecu.bench
        self.original = self.ecu.calibration()
        self.clock = _Clock()
        self.wire = Wire(self.ecu, self.clock)
        self._bus_clock = ClockFit()
        self.start_daemon()

    @property
    def now_s(self):
        return self.clock.time()

    @property
    def is_restored(self):
        return self.ecu.calibration() == self.original and not self.journal.path.exists()

    def start_daemon(self):
        self.journal = Journal(self.settings.storage.folder)
        wiring = Wiring(
            lambda: _Background(self.clock), lambda *_: self.wire, self.open_bus, self.clock.time
        )
        self.disk = Disk()
        self.link = XcpLink(self.settings, Custody(self.journal, on_disk=self.disk.start), wiring)
        self.control = RunControl(self.settings, self.link)
        self.problem, self._reopen_s = None, self.now_s
        """Why the link was last lost, or could not be opened."""

    def kill_daemon(self):
        """It gets no further, and its last command is lost."""
        self.wire.is_cut, was_cut = True, self.wire.is_cut
        for task in asyncio.all_tasks(self.clock):
            task.cancel()
        self.clock.advance(0.1)
        self.wire.is_cut = was_cut
        self.journal.leave()

    def end(self):
        self.kill_daemon()
        self.clock.close()

    def tick(self):
        self.ticks += 1
        if self._reopen_s is not None and self.now_s >= self._reopen_s:
            self._reopen()
        self.stall(self.tick_s)
        self._digest(self.control.cycle(self.now_s))

    def stall(self, duration_s):
        """The link's own thread goes on."""
        self.clock.advance(duration_s)
        self.wire.catch_up()
        self.disk.catch_up()

    def _reopen(self):
        self.link.close()
        self._reopen_s = self.problem = None
        try:
            self.link.open(self._note_loss)
        except LinkError as error:
            self.problem, self._reopen_s = str(error), self.now_s + RETRY_S

    def _note_loss(self, error):
        self.problem, self._reopen_s = str(error), self.now_s

    # The CAN bus of a split bench.

    @property
    def clock_offset_s(self):
        return self._bus_clock.offset_s

    def receive(self):
        frames = []
        while self.wire.frames:
            frame = self.wire.frames.popleft()
            frames.append(frame._replace(time_s=self.BUS_CLOCK_S + self.BUS_RATE * frame.time_s))
            self._bus_clock.note(frames[-1].time_s, frame.time_s + LATENCY_S)
        return frames if self.connected else []


class XcpLoop(Loop, OverXcp):
    def start_at(self, phase):
        """Start a run, and go on in long ticks until it is in that phase."""
        self.run_for(0.5)
        assert self.start() is None
        tick_s, self.tick_s = self.tick_s, LONG_TICK_S
        self.run_until(lambda: self.procedure.phase is phase)
        self.tick_s = tick_s
        return self


class XcpRig(Rig, OverXcp):
    def start(self, run_id="r"):
        self.run_until(lambda: self.ticks > 30)
        super().start(run_id)


class XcpCampaignRig(CampaignRig, OverXcp):
    pass
