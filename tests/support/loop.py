"""The daemon's control cycle against the virtual bench, in memory and faster than real time."""

import copy
import dataclasses
import functools
from typing import NamedTuple

from mixid.daemon.control import CYCLE_S, RunControl
from mixid.ecu.dbc.link import DbcLink
from mixid.procedure.machine import Phase
from mixid.results.result import Origin
from mixid.settings import Settings
from mixid.signals import LAMBDA_OF_BANK
from mixid.simulator.bench import VirtualBench
from mixid.simulator.frames import COMMAND_ID, Request, unpack_command
from mixid.simulator.throttle import flow_share
from mixid_drivers.can.bus import BusError
from mixid_drivers.can.frame import Frame

TICK_S = CYCLE_S
TRACK_EVERY_TICKS = 25
QUICK_BUS = {"bus_period_s": 0.01}
"""For `[sim]`: a third of the frames to simulate."""
EXCITING = (Phase.AIR, Phase.FUEL, Phase.BOTH)


class Sent(NamedTuple):
    time_s: float
    request: Request
    """As the ECU reads the frame."""
    frame: Frame


class NoTimeout(Settings):
    """Has the procedure treat any link as one with no time-out. CAN is quicker to simulate."""

    @property
    def link_has_timeout(self):
        return False


def settings_of(kind=Settings, **sections):
    return kind.model_validate(sections)


class BenchBus:
    """A CAN bus in memory, with the virtual bench at its other end and a clock of ticks."""

    dropped = 0
    delay_s = 0.0
    clock_fault = None
    warnings = ()

    def __init__(self, settings, tick_s=TICK_S):
        self.settings = settings
        self.tick_s = tick_s
        self.bench = VirtualBench(settings)
        self.ticks = 0
        self.connected = True
        """False is a pulled cable: frames vanish both ways, with no error."""
        self.broken = set()
        """With "send" in it, `send` raises BusError. With "receive", every use does."""
        self.sent = []
        """The command frames."""

    @property
    def now_s(self):
        return self.ticks * self.tick_s

    def open_bus(self, _settings):
        if "receive" in self.broken:
            raise BusError("can0 is bus-off")
        return self

    def flush(self):
        pass

    def close(self, _farewell):
        pass

    def receive(self):
        frames = self.bench.advance(self.now_s)
        if "receive" in self.broken:
            raise BusError("can0 is bus-off")
        return frames if self.connected else []

    def send(self, frame):
        if self.broken:
            raise BusError("no buffer space")
        if frame.can_id == COMMAND_ID:
            self.sent.append(Sent(self.now_s, unpack_command(frame.data)[0], frame))
        if self.connected:
            self.bench.receive(frame)


class ControlOnBench(BenchBus):
    """The shipped control cycle and DBC link on that bus. A subclass digests each cycle."""

    def __init__(self, settings, make_link=DbcLink, tick_s=TICK_S):
        super().__init__(settings, tick_s)
        self.link = make_link(settings, self.open_bus)
        self.link.open(self._note_loss)
        self._is_lost = False
        self.control = RunControl(settings, self.link)

    def tick(self):
        self.ticks += 1
        if self._is_lost and not self.broken:  # as the daemon's LinkSupervisor does
            self.link.close()
            self.link.open(self._note_loss)
            self._is_lost = False
        self._digest(self.control.cycle(self.now_s))

    def run_for(self, duration_s):
        for _ in range(round(duration_s / self.tick_s)):
            self.tick()

    def run_until(self, condition, within_s=20):
        end_s = self.now_s + within_s
        while not condition():
            assert self.now_s < end_s, f"still {self.control.state} after {within_s} s"
            self.tick()

    def stall(self, duration_s):
        """Time passes on the bench, but the control loop does not run."""
        self.ticks += round(duration_s / self.tick_s)

    def _note_loss(self, _error):
        self._is_lost = True

    def _digest(self, cycle):
        raise NotImplementedError


class _AlteredLink(DbcLink):
    """Alters the signals on their way in, and the commands on their way out."""

    def __init__(self, settings, open_bus, rewire, pedal_scale):
        super().__init__(settings, open_bus)
        self.rewire, self.pedal_scale = rewire, pedal_scale
        self.delayed = None
        """Given each override, it says what is in force instead."""
        self.last_request = None

    def poll(self):
        polled = super().poll()
        if self.rewire and polled.batch:
            return polled._replace(batch=self.rewire(polled.batch))
        return polled

    def apply(self, approved):
        self.last_request = approved.request
        if command := approved.command:
            if self.delayed and command.override:
                command = self.delayed(command)
            pedal_pct = self.pedal_scale * command.pedal_offset_pct
            scaled = dataclasses.replace(command, pedal_offset_pct=pedal_pct)
            approved = dataclasses.replace(approved, command=scaled)
        super().apply(approved)


class Loop(ControlOnBench):
    """For tests of the procedure: it keeps every phase and ending, and has no analysis.

    `rewire` alters each batch, to make another kind of bus; `pedal_scale` makes another throttle.
    A longer `tick_s` saves time in a test that is not about timing.
    """

    def __init__(self, settings, pipeline=None, rewire=None, pedal_scale=1.0, tick_s=TICK_S):
        make_link = functools.partial(_AlteredLink, rewire=rewire, pedal_scale=pedal_scale)
        super().__init__(settings, make_link, tick_s)
        self.pipeline = pipeline
        self.requests, self.requested_s = [], []
        """The compensation requests that went out, and when."""
        self.endings = []
        self.runs = []
        self.phases = []
        """The phase after every tick."""
        self.lambdas = []
        """The lowest and highest reading of every batch during the excitation."""

    @property
    def procedure(self):
        return self.control.procedure

    @property
    def excitation_s(self):
        return self.tick_s * sum(phase in EXCITING for phase in self.phases)

    @property
    def flow_changes_pct(self):
        """What each command's pedal offset does to the air flow, once that has settled."""
        sim = self.settings.sim
        offsets_pct = (sent.request.pedal_offset_pct for sent in self.sent)
        return [100 * (flow_share(sim, sim.load_pct, pct) - 1) for pct in offsets_pct]

    def watch_cylinders(self):
        """A list that gets the true lambda of each firing during the excitation."""
        lambdas = []

        def noted(lambda_):
            if self.procedure.phase in EXCITING:
                lambdas.append(lambda_)

        self.bench.engine.on_burn = noted
        return lambdas

    def clone(self):
        """A twin of a loop that has had no fault. The bench cannot be copied, so it is replayed."""
        bench = VirtualBench(self.settings)
        for sent in self.sent:
            bench.advance(sent.time_s)
            bench.receive(sent.frame)
        bench.advance(self.now_s)
        lists = (self.sent, self.phases, self.lambdas)
        ready = {id(self.bench): bench, id(self.settings): self.settings}
        return copy.deepcopy(self, ready | {id(items): list(items) for items in lists})

    def start(self):
        """Gives the refusal, if any."""
        return self.control.start(Origin("vcan0", "run1"), self.now_s)

    def identify(self):
        """A whole run, from a bench that has only just been switched on; gives its Ending."""
        self.run_for(0.2)
        refusal = self.start()
        assert refusal is None, refusal
        return self.finish()

    def finish(self):
        count = len(self.endings)
        self.run_until(lambda: len(self.endings) > count, self.settings.limits.max_run_s + 10)
        return self.endings[-1]

    def tick(self):
        is_due = (self.ticks + 1) % TRACK_EVERY_TICKS == 0
        is_proving = self.procedure.phase is Phase.PROVING  # a proof takes no advice
        if is_due and not is_proving and self.pipeline and self.pipeline.running:
            self.control.advise(self.pipeline.track())
        super().tick()

    def transmit(self, command, request=None):
        """Hand the guard a command that the procedure did not give."""
        self.control._transmit(command, request, self.now_s)

    def send(self, frame):
        super().send(frame)
        if frame.can_id != COMMAND_ID:
            self.requests.append(self.link.last_request)
            self.requested_s.append(self.now_s)

    def _digest(self, cycle):
        if cycle.batch:
            self._observe(cycle.batch)
        if cycle.ended:
            self.endings.append(cycle.ended)
            self.control.conclude()
        self.phases.append(self.procedure.phase)

    def _observe(self, batch):
        if self.pipeline:
            self.runs += self.pipeline.feed(batch)
        if self.phases and self.phases[-1] in (*EXCITING, Phase.PROVING):
            for bank in range(1, self.settings.engine.banks + 1):
                if series := batch.series.get(LAMBDA_OF_BANK[bank]):
                    values = series.value.tolist()
                    self.lambdas += [min(values), max(values)]
