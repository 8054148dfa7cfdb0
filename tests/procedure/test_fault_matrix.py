"""Every fault in every phase, against the virtual ECU."""

import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import pytest

from mixid.procedure.machine import OVERRIDING, Phase
from mixid.signals import Command
from mixid.simulator.faults import Fault, Mishap
from tests.support.loop import QUICK_BUS, Loop, settings_of

PHASES = [phase for phase in Phase if phase not in (Phase.FAULT, Phase.PROVING)]
RELEASE_WITHIN_S = 0.05
SHORT = {"sequence": "together", "max_excitation_s": 8, "confirm_timeout_s": 0.5}


class Trouble(NamedTuple):
    begin: Callable
    cause: str
    """What the reason must say."""
    within_s: float
    """Time to detection, once the excitation that can show it has begun."""
    blocks_confirmation: bool = False


def on_bench(fault, cause, within_s, bank=None, blocks_confirmation=False):
    return Trouble(
        lambda loop: loop.bench.inject(fault, bank), cause, within_s, blocks_confirmation
    )


def mishap(cause, within_s, **sizes_pct):
    return Trouble(lambda loop: loop.bench.suffer(Mishap(**sizes_pct)), cause, within_s)


def lose_the_bus(loop):
    loop.connected = False
    loop.procedure.abort(loop.now_s, "The bus is off.")


def breach_a_limit(loop):
    """As a faulty state machine would."""
    step = loop.procedure.step

    def wild_step(now_s):
        result = step(now_s)
        wild = result.command and result.command.override
        return result._replace(command=Command(True, None, 50.0)) if wild else result

    loop.procedure.step = wild_step


TROUBLES = {
    "lean": on_bench(Fault.LEAN_RUNAWAY, "Lambda of bank", 1),
    "rich bank 2": on_bench(Fault.RICH_RUNAWAY, "Lambda of bank 2", 1, bank=2),
    "overspeed": on_bench(Fault.OVERSPEED, "speed", 0.3),
    "underspeed": on_bench(Fault.UNDERSPEED, "speed", 0.3),
    "hot": on_bench(Fault.OVERHEATED, "too hot", 0.05),
    "cold": on_bench(Fault.COLD, "cold", 0.05),
    "segments stale": on_bench(Fault.SEGMENT_STALE, "speed signal is stale", 0.35),
    "injection stale": on_bench(Fault.INJECTION_STALE, "injection_time signal is stale", 0.35),
    "air flow stale": on_bench(Fault.HFM_STALE, "air_flow signal is stale", 0.35),
    "lambda stale": on_bench(Fault.LAMBDA_STALE, "lambda_1 signal is stale", 0.35),
    "status stale": on_bench(
        Fault.STATUS_STALE, "override_active signal is stale", 0.35, blocks_confirmation=True
    ),
    "lambda 2 invalid": on_bench(Fault.LAMBDA_INVALID, "lambda_2 signal is invalid", 0.35, bank=2),
    "lambda 2 frozen": on_bench(Fault.LAMBDA_FROZEN, "bank 2 is frozen", 4.5, bank=2),
    "air flow frozen": on_bench(Fault.HFM_FROZEN, "air flow is frozen", 5.5),
    "lambda control": on_bench(Fault.LAMBDA_CONTROL_ON, "lambda control", 0.6),
    "adaptation": on_bench(Fault.LAMBDA_ADAPTATION_ON, "lambda adaptation", 0.6),
    "purge": on_bench(Fault.PURGE_ON, "purge", 0.6),
    "egr": on_bench(Fault.EGR_ON, "EGR", 0.6),
    "film compensation": on_bench(Fault.FILM_COMPENSATION_ON, "film compensation", 0.6),
    "post-injection": on_bench(Fault.POST_INJECTION_ON, "post-injection", 0.6),
    "load filter": on_bench(Fault.LOAD_FILTER_ON, "load filter", 0.6),
    "pedal ignored": on_bench(Fault.PEDAL_NOT_APPLIED, "does not follow the pedal", 5.5),
    "trim ignored": on_bench(Fault.TRIM_NOT_APPLIED, "does not follow the trim", 4),
    "fixing ignored": on_bench(Fault.FIXED_INJECTION_NOT_APPLIED, "fixed injection time", 3),
    "commands ignored": on_bench(Fault.COMMANDS_IGNORED, "(confirm|dropped) the override", 0.6),
    "override unconfirmed": on_bench(
        Fault.OVERRIDE_NOT_CONFIRMED, "(confirm|dropped) the override", 0.6
    ),
    "pedal pushed": Trouble(lambda loop: loop.bench.set_point(2000, 75), "air flow|Lambda", 1),
    "pedal dropped": mishap("air flow jumped", 0.1, air_jump_pct=-70),
    "pedal floored": mishap("air flow jumped", 0.1, air_jump_pct=100),
    "brake slips": mishap("Engine speed went", 0.1, speed_jump_pct=10),
    "brake grabs": mishap("Engine speed went", 0.1, speed_jump_pct=-10),
    "fuel fades": mishap("shifted lean|too lean", 2, fuel_loss_pct=15),
    "foreign command": Trouble(
        lambda loop: loop.procedure.saw_foreign_command(loop.now_s), "Someone else", 0.03
    ),
    "stall": Trouble(lambda loop: loop.stall(0.1), "stalled", 0.13),
    "abort": Trouble(lambda loop: loop.procedure.abort(loop.now_s, "SIGTERM"), "SIGTERM", 0.03),
    "bus lost": Trouble(lose_the_bus, "bus is off", 0.03, blocks_confirmation=True),
    "guard": Trouble(breach_a_limit, "guard", 0.03),
}
NEED_EXCITATION = {
    "lambda 2 frozen",
    "air flow frozen",
    "pedal ignored",
    "trim ignored",
    "fixing ignored",
}
SEEN_BEFORE_A_RUN = [
    *("lean", "rich bank 2", "overspeed", "underspeed", "hot", "cold", "lambda 2 invalid"),
    *(name for name in TROUBLES if name.endswith("stale")),
    *("foreign command", "bus lost"),
]
"""These refuse the start. The others show only once a run has begun."""
ONLY_IN_AN_OVERRIDE = {"pedal dropped", "pedal floored", "brake slips", "brake grabs", "fuel fades"}
"""Earlier they are a move to another operating point, or lambda control makes up for them."""
FUELS = dict.fromkeys(NEED_EXCITATION | ONLY_IN_AN_OVERRIDE, ("follow", "fixed"))
FUELS["fixing ignored"] = ("fixed",)
"""The troubles that show differently with fixed fuel. The others are tried with the default."""
DURING_A_RUN = [
    (name, phase, fuel)
    for name in TROUBLES
    for fuel in FUELS.get(name, ["follow"])
    for phase in PHASES
    if (phase is not Phase.IDLE or name not in SEEN_BEFORE_A_RUN)
    and (phase not in (Phase.IDLE, Phase.CHECKING) or name not in ONLY_IN_AN_OVERRIDE)
]
# A stall or an abort leaves no trace where nothing is being commanded.
HARMLESS = {
    ("stall", Phase.IDLE),
    ("stall", Phase.CHECKING),
    ("abort", Phase.IDLE),
}


@functools.cache
def loops_by_phase(fuel="follow"):
    """One sound run, saved as it enters each phase."""
    loop = Loop(settings_of(procedure=SHORT | {"fuel": fuel}, sim=QUICK_BUS), tick_s=0.02)
    loop.run_for(0.5)
    saved = {Phase.IDLE: loop.clone()}
    assert loop.start() is None
    for phase in PHASES[1:]:
        loop.run_until(lambda phase=phase: loop.procedure.phase is phase, 10)
        saved[phase] = loop.clone()
    return saved


@pytest.mark.parametrize("name", SEEN_BEFORE_A_RUN)
def test_the_start_is_refused_and_nothing_is_sent(name):
    trouble, loop = TROUBLES[name], loops_by_phase()[Phase.IDLE].clone()
    trouble.begin(loop)
    loop.run_for(0.8)
    assert re.search(f"{trouble.cause}|stale", loop.start() or "")
    loop.run_for(0.2)
    assert not loop.sent
    assert not loop.endings


@pytest.mark.parametrize(("name", "phase", "fuel"), DURING_A_RUN)
def test_the_ecu_is_released_and_the_run_ends_once(name, phase, fuel):
    trouble, loop = TROUBLES[name], loops_by_phase(fuel)[phase].clone()
    procedure, began_s = loop.procedure, loop.now_s
    trouble.begin(loop)
    if phase is Phase.IDLE:
        loop.run_for(0.8)
        assert loop.start() is None
    loop.run_until(lambda: procedure.phase is Phase.RELEASING or loop.endings, 20)
    detected_s = loop.now_s
    loop.run_until(lambda: loop.endings, 0.7)
    loop.run_for(0.3)

    (ending,) = loop.endings
    assert not loop.bench.overridden
    overrides_s = [sent.time_s for sent in loop.sent if sent.request.override]
    assert all(time_s <= detected_s for time_s in overrides_s)
    if loop.sent:
        released_s = next(sent.time_s for sent in loop.sent if not sent.request.override)
        assert released_s - detected_s <= RELEASE_WITHIN_S
    latched = bool(loop.sent) and trouble.blocks_confirmation
    assert procedure.phase is (Phase.FAULT if latched else Phase.IDLE)

    if latched:
        assert "did not confirm the release" in (ending.abort_reason or ending.warning)
    if phase is Phase.RELEASING or (name, phase) in HARMLESS:
        assert ending.abort_reason is None or (latched and phase is not Phase.RELEASING)
    else:
        assert re.search(trouble.cause, ending.abort_reason or ""), ending
        if name in NEED_EXCITATION:
            # Only the pedal shows that the fuel is not fixed, and it rests in the fuel's phase.
            shown_in = Phase.BOTH if (name, phase) == ("fixing ignored", Phase.FUEL) else Phase.AIR
            began_s = max(began_s, loops_by_phase(fuel)[shown_in].now_s)
        if phase in OVERRIDING or name in NEED_EXCITATION:
            assert detected_s - began_s <= trouble.within_s


@pytest.mark.parametrize("phase", [phase for phase in PHASES if phase is not Phase.IDLE])
def test_an_unconfirmed_release_latches_until_it_is_confirmed(phase):
    loop = loops_by_phase()[phase].clone()
    loop.bench.inject(Fault.RELEASE_NOT_CONFIRMED)
    loop.run_until(lambda: loop.procedure.phase not in (Phase.CHECKING, Phase.DISABLING), 3)
    loop.procedure.abort(loop.now_s, "Stopped.")
    ending = loop.finish()
    assert "did not confirm the release" in (ending.abort_reason or ending.warning)

    loop.sent.clear()
    loop.run_for(1)
    assert loop.procedure.phase is Phase.FAULT
    assert "not confirmed the last release" in loop.start()
    assert len(loop.sent) >= 8
    assert not any(sent.request.override for sent in loop.sent)

    loop.bench.clear(Fault.RELEASE_NOT_CONFIRMED)
    loop.run_for(0.05)
    assert loop.procedure.phase is Phase.IDLE
    assert len(loop.endings) == 1
    assert loop.start() is None
