"""A link that holds each command for a while, and writes trim and pedal one after the other."""

import dataclasses
import itertools

import numpy as np
import pytest

from mixid.procedure.machine import Phase
from mixid.procedure.waveforms import waveforms
from mixid.signals import Command
from mixid.simulator.faults import Fault
from tests.procedure.test_following import assert_gentle, informed_loop

STEP_TICKS = 10


def slowed(loop):
    """The link takes the latest command once per step. Its trim takes half a step to come into
    force, and its pedal offset a whole one."""
    ticks, taken, in_force = itertools.count(), Command(True), Command(True)
    loop.asked = []

    def delayed(command):
        nonlocal taken, in_force
        loop.asked.append(command)
        phase = next(ticks) % STEP_TICKS
        if phase == 0:
            taken, in_force = command, taken
        elif phase == STEP_TICKS // 2:
            in_force = dataclasses.replace(taken, pedal_offset_pct=in_force.pedal_offset_pct)
        return in_force

    loop.link.delayed = delayed
    step_s, step = STEP_TICKS * loop.tick_s, loop.procedure.step

    def stepped(now_s):
        loop.procedure.saw_link_step(step_s)
        return step(now_s)

    loop.procedure.step = stepped
    return loop


@pytest.mark.parametrize(
    ("sim", "procedure"),
    [
        ({"speed_rpm": 4500}, {}),
        ({"speed_rpm": 1500, "load_pct": 20}, {}),
        ({"speed_rpm": 3000}, {"waveform": "chirp"}),
        ({"speed_rpm": 3000}, {"fuel": "fixed"}),
    ],
    ids=str,
)
def test_a_run_goes_through_and_stays_within_the_budget(sim, procedure):
    assert_gentle(slowed(informed_loop(sim, procedure)))


def test_no_bit_is_shorter_than_the_links_step():
    loop = slowed(informed_loop({"speed_rpm": 4500, "tau_s": 0.03}))
    assert loop.identify().abort_reason is None
    pedal, trim = np.array(
        [(c.pedal_offset_pct, c.injection_trim_pct) for c in loop.asked[-500:]]
    ).T
    for swing in (pedal, trim - (trim.min() + trim.max()) / 2):
        bit_ticks = np.diff(np.flatnonzero(np.diff(swing > 0)))
        assert STEP_TICKS - 1 <= bit_ticks.min() <= STEP_TICKS + 1


def test_a_chirp_gets_four_steps_to_a_cycle():
    _, chirp = waveforms("chirp")
    levels = np.array([chirp.level(tick / 100, 0.04, 0.1) for tick in range(1000)])
    assert np.diff(np.flatnonzero(np.diff(levels > 0))).min() in (19, 20)


@pytest.mark.parametrize(
    ("fault", "words"),
    [(Fault.TRIM_NOT_APPLIED, "follow the trim"), (Fault.PEDAL_NOT_APPLIED, "follow the pedal")],
)
def test_a_command_that_has_no_effect_is_still_noticed(fault, words):
    loop = slowed(informed_loop())
    loop.run_for(0.2)
    loop.start()
    loop.run_until(lambda: loop.procedure.phase is Phase.BOTH)
    loop.bench.inject(fault)
    loop.run_until(lambda: loop.endings, 3)
    assert words in loop.endings[0].abort_reason
