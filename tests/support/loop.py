"""Procedure, guard, mapping and virtual bench joined in memory: no bus and no sleep."""

import copy
import dataclasses
from typing import NamedTuple

from mixid.mapping.bus_map import BusMap
from mixid.procedure.guard import Guard
from mixid.procedure.machine import Phase
from mixid.procedure.prover import Prover
from mixid.settings import Settings
from mixid.signals import LAMBDA_OF_BANK
from mixid.simulator.bench import VirtualBench
from mixid.simulator.frames import CALIBRATION_ID, Request, unpack_command
from mixid_drivers.frame import Frame

TICK_S = 0.01
TRACK_EVERY_TICKS = 25
QUICK_BUS = {"bus_period_s": 0.01}
"""For `[sim]`: a third of the frames to simulate."""
EXCITING = (Phase.AIR, Phase.FUEL, Phase.BOTH)


class Sent(NamedTuple):
    time_s: float
    request: Request
    """As the ECU reads the frame."""
    frame: Frame


def settings_of(**sections):
    return Settings.model_validate(sections)


class Loop:
    """The daemon's control loop on the bench's clock.

    `rewire` alters each batch, to make another kind of bus; `pedal_scale` makes another throttle.
    A longer `tick_s` saves time in a test that is not about timing.
    """

    def __init__(self, settings, pipeline=None, rewire=None, pedal_scale=1.0, tick_s=TICK_S):
        self.settings = settings
        self.tick_s = tick_s
        self.pipeline = pipeline
        self.rewire = rewire
        self.pedal_scale = pedal_scale
        self.bench = VirtualBench(settings)
        self.bus_map = BusMap(settings)
        self.procedure = Prover(settings)
        self.guard = Guard(
            settings, self._encode, self.bus_map.is_command, self.bus_map.encode_request
        )
        self.ticks = 0
        self.connected = True
        self.sent = []
        self.requests, self.requested_s = [], []
        """The calibration requests that went out, and when."""
        self.endings = []
        self.runs = []
        self.phases = []
        """The phase after every tick."""
        self.lambdas = []
        """The lowest and highest reading of every batch during the excitation."""

    @property
    def now_s(self):
        return self.ticks * self.tick_s

    @property
    def excitation_s(self):
        return self.tick_s * sum(phase in EXCITING for phase in self.phases)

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
        refusal = self.procedure.start(self.now_s)
        if refusal is None:
            self.guard.open_run()
        return refusal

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

    def run_for(self, duration_s):
        for _ in range(round(duration_s / self.tick_s)):
            self.tick()

    def run_until(self, condition, within_s):
        end_s = self.now_s + within_s
        while not condition():
            assert self.now_s < end_s, f"still {self.procedure.phase} after {within_s} s"
            self.tick()

    def stall(self, duration_s):
        """Time passes on the bench, but the control loop does not run."""
        self.ticks += round(duration_s / self.tick_s)

    def tick(self):
        self.ticks += 1
        frames = self.bench.advance(self.now_s)
        if frames and self.connected:
            self._observe(self.bus_map.decode(frames))
        if self.pipeline and self.pipeline.running and self.ticks % TRACK_EVERY_TICKS == 0:
            self.procedure.advise(self.pipeline.track())
        step = self.procedure.step(self.now_s)
        self.transmit(step.command, step.request)
        if step.ended:
            self.guard.close_run()
            self.endings.append(step.ended)
        self.phases.append(self.procedure.phase)

    def transmit(self, command, request=None):
        for frame in self.guard.frames(command, self.now_s, request):
            if frame.can_id == CALIBRATION_ID:
                self.requests.append(request)
                self.requested_s.append(self.now_s)
            else:
                self.sent.append(Sent(self.now_s, unpack_command(frame.data)[0], frame))
            if self.connected:
                self.bench.receive(frame)
        if self.guard.violation:
            self.procedure.abort(self.now_s, self.guard.violation)

    def _observe(self, batch):
        if self.rewire:
            batch = self.rewire(batch)
        self.procedure.observe(batch, self.now_s)
        self.guard.observe(batch)
        if self.pipeline:
            self.runs += self.pipeline.feed(batch)
        if self.procedure.phase in (*EXCITING, Phase.PROVING):
            for bank in range(1, self.settings.engine.banks + 1):
                if series := batch.series.get(LAMBDA_OF_BANK[bank]):
                    values = series.value.tolist()
                    self.lambdas += [min(values), max(values)]

    def _encode(self, command, alive_counter):
        pedal_pct = self.pedal_scale * command.pedal_offset_pct
        scaled = dataclasses.replace(command, pedal_offset_pct=pedal_pct)
        return self.bus_map.encode(scaled, alive_counter)
