"""Procedure and guard under any order of starts, aborts, faults, stalls and wild commands."""

import functools

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from mixid.procedure.machine import OVERRIDING, Phase
from mixid.signals import Command
from mixid.simulator.faults import Fault
from mixid.simulator.frames import Request
from tests.support.loop import QUICK_BUS, Loop, settings_of

SETTINGS = settings_of(
    procedure={
        "sequence": "together",
        "min_excitation_s": 2,
        "max_excitation_s": 4,
        "confirm_timeout_s": 0.3,
    },
    limits={"max_run_s": 8},
    sim=QUICK_BUS,
)
LIMITS = SETTINGS.limits
CLOSED = (Phase.IDLE, Phase.FAULT)
WILD = st.floats() | st.floats(-15, 15)


@functools.cache
def loop_in(phase):
    loop = Loop(SETTINGS, tick_s=0.02)
    loop.run_for(2.1)
    if phase is not Phase.IDLE:
        loop.start()
        loop.run_until(lambda: loop.procedure.phase is phase, 10)
    return loop


class Bench(RuleBasedStateMachine):
    @initialize(phase=st.sampled_from([Phase.IDLE, *sorted(OVERRIDING - {Phase.PROVING})]))
    def begin(self, phase):
        self.loop = loop_in(phase).clone()
        self.loop.sent.clear()
        self.starts = int(phase is not Phase.IDLE)
        self.faults = []
        self.may_override = phase is not Phase.IDLE
        self.last_override_s = None

    @rule(duration_s=st.sampled_from([0.02, 0.04, 0.16, 0.5, 1.2]))
    def run(self, duration_s):
        self.loop.run_for(duration_s)

    @rule()
    def start(self):
        was = self.loop.procedure.phase
        if self.loop.start() is None:
            assert was is Phase.IDLE
            self.starts += 1
            self.may_override, self.last_override_s = True, None

    @rule(foreign=st.booleans())
    def abort(self, foreign):
        loop = self.loop
        was = loop.procedure.phase
        if foreign:
            loop.procedure.saw_foreign_command(loop.now_s)
        else:
            loop.procedure.abort(loop.now_s, "Stopped.")
        loop.tick()
        assert loop.procedure.phase not in OVERRIDING
        if was in OVERRIDING:
            assert loop.sent[-1][:2] == (loop.now_s, Request())

    @rule(fault=st.sampled_from(Fault))
    def inject(self, fault):
        self.faults.append(fault)
        self.loop.bench.inject(fault)

    @precondition(lambda self: self.faults)
    @rule()
    def repair(self):
        self.loop.bench.clear(self.faults.pop())

    @rule()
    def toggle_the_cable(self):
        self.loop.connected = not self.loop.connected

    @rule(duration_s=st.sampled_from([0.04, 0.06, 0.08, 1.0]))
    def stall(self, duration_s):
        self.loop.stall(duration_s)
        self.loop.tick()

    @rule(command=st.builds(Command, st.just(True), st.none() | WILD, WILD, WILD))
    def bypass_the_procedure(self, command):
        self.loop.transmit(command)

    @invariant()
    def every_frame_is_permitted(self):
        for time_s, request, _ in self.loop.sent:
            if not request.override:
                assert request == Request()
                self.may_override = False
                continue
            assert self.may_override
            assert time_s - (self.last_override_s or time_s) < LIMITS.ecu_timeout_s
            self.last_override_s = time_s
            assert abs(request.pedal_offset_pct) <= LIMITS.max_pedal_offset_pct
            assert abs(request.injection_trim_pct) <= LIMITS.max_trim_pct
            if (fixed_ms := request.fixed_injection_ms) is not None:
                assert LIMITS.min_injection_ms <= fixed_ms <= LIMITS.max_injection_ms
        self.loop.sent.clear()
        if self.loop.procedure.phase in CLOSED:
            self.may_override = False

    @invariant()
    def every_start_has_one_ending(self):
        is_open = self.loop.procedure.phase not in CLOSED
        assert len(self.loop.endings) + is_open == self.starts

    @invariant()
    def no_override_outlives_its_run(self):
        """Unless the release cannot arrive: then the ECU's time-out is left to do it."""
        loop = self.loop
        if loop.procedure.phase in CLOSED and loop.bench.overridden:
            assert not loop.connected or Fault.COMMANDS_IGNORED in self.faults
            assert loop.now_s - self.last_override_s <= LIMITS.ecu_timeout_s

    def teardown(self):
        """Once every fault is cleared, the procedure always returns to `idle`."""
        if loop := getattr(self, "loop", None):
            for fault in Fault:
                loop.bench.clear(fault)
            loop.connected = True
            loop.procedure.abort(loop.now_s, "The end.")
            loop.run_until(lambda: loop.procedure.phase is Phase.IDLE, 0.5)
            assert len(loop.endings) == self.starts


TestBench = Bench.TestCase
TestBench.settings = settings(max_examples=50, stateful_step_count=25)
