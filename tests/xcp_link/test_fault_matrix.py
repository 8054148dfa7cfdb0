"""The engine's faults and the link's own, in the phases of a run over XCP."""

import itertools
import re

import pytest

from mixid.procedure.machine import Phase
from mixid.simulator.xcp.labels import LABELS
from mixid.simulator.xcp.mapping import COMMAND, WATCHDOG
from tests.procedure.test_fault_matrix import NEED_EXCITATION, TROUBLES
from tests.support.xcp_loop import LONG_TICK_S, SPLIT

OVERRIDING = [Phase.DISABLING, Phase.SETTLING, Phase.AIR, Phase.FUEL, Phase.BOTH]
USED = [*COMMAND["disable"], "FRKAP", "PEDOFS"]
AT_REST_WITHIN_S, RESTORED_WITHIN_S = 0.03, 0.1
"""From the abort: for pedal and trim, and for all labels."""
BATCH_S = 0.05
WATCHED = {"xcp": {"watchdog": WATCHDOG}, "sim": {"xcp": {"watchdog": True}}}
OTHER_CAUSES = {
    "injection stale": "speed signal is stale",  # they share an event
    "status stale": "lambda_control_active signal is stale",
    "commands ignored": "turned .* back on",
    "override unconfirmed": "turned .* back on",
}
"""With no override flag, only the functions' flags show what the ECU does."""
NOT_ON_XCP = {"bus lost"}
"""`test_a_cut_cable…` takes its place."""
NOTHING_NEW = {
    *("underspeed", "cold", "brake grabs", "pedal floored", "pedal pushed", "fuel fades"),
    *("foreign command", "guard"),
}
"""Another trouble takes the same way through the link. The procedure's own matrix has them all."""
# A loop cannot be copied, so each trouble gets one phase, and every other one batches too.
CASES = [
    case
    for case in zip(
        [name for name in TROUBLES if name not in NOT_ON_XCP],
        itertools.cycle(OVERRIDING[1:4]),
        itertools.cycle([0, BATCH_S]),
    )
    if case[0] not in NOTHING_NEW
]


def abort_reason(loop):
    ending = loop.finish()
    assert len(loop.endings) == 1
    return ending.abort_reason or ""


@pytest.mark.parametrize(("name", "phase", "batch_s"), CASES)
def test_the_ecu_is_restored_and_the_cause_is_named(new_loop, name, phase, batch_s):
    trouble, slave = TROUBLES[name], {"batch_ms": 1000 * batch_s}
    sections = {"sim": {"xcp": slave}}
    if name == "fixing ignored":
        slave["watchdog"] = True
        sections |= {"xcp": WATCHED["xcp"], "procedure": {"fuel": "fixed"}}
    loop = new_loop(**sections).start_at(Phase.AIR if name in NEED_EXCITATION else phase)
    began_s = loop.now_s
    trouble.begin(loop)
    loop.run_until(lambda: loop.procedure.phase is Phase.RELEASING)
    assert loop.now_s - began_s <= trouble.within_s + batch_s
    loop.run_for(AT_REST_WITHIN_S)
    assert all(loop.ecu.value(name) == LABELS[name].default[0] for name in ("PEDOFS", "FRKAP"))
    loop.run_for(RESTORED_WITHIN_S - AT_REST_WITHIN_S)
    assert loop.ecu.calibration() == loop.original
    assert re.search(OTHER_CAUSES.get(name, trouble.cause), abort_reason(loop))
    assert loop.is_restored and not loop.bench.overridden


@pytest.mark.parametrize(
    "faults",
    [
        {"lost_share": 0.03},
        {"late_share": 0.02},
        {"repeated_share": 0.5},
        {"busy_share": 0.2},
        {"daq_lost_share": 0.02},
        {"lost_share": 0.01, "late_share": 0.005, "repeated_share": 0.1, "busy_share": 0.05},
    ],
    ids=lambda faults: "+".join(faults),
)
def test_a_run_goes_through_on_a_poor_connection_and_writes_only_its_labels(new_loop, faults):
    loop = new_loop(tick_s=0.02, sim={"xcp": {"minimal": len(faults) > 1}})
    loop.run_for(0.5)
    vars(loop.wire).update(faults)
    assert loop.identify().abort_reason is None
    assert loop.is_restored
    assert {write.address for write in loop.ecu.slave.writes} == {
        LABELS[name].address + len(LABELS[name].head) for name in USED
    }


@pytest.mark.parametrize(
    ("phase", "keep_calibration"),
    [*zip(OVERRIDING, itertools.cycle([True, False])), (Phase.DISABLING, False)],
)
def test_an_ecu_reset_ends_the_run_and_the_link_recovers(new_loop, phase, keep_calibration):
    loop = new_loop(tick_s=LONG_TICK_S).start_at(phase)
    loop.run_for(0.1)
    loop.ecu.reset(keep_calibration)
    assert re.search("stale|stopped answering", abort_reason(loop))
    loop.run_until(lambda: loop.procedure.phase is Phase.IDLE)
    assert loop.is_restored
    loop.run_for(3)
    assert loop.start() is None


@pytest.mark.parametrize("phase", [Phase.DISABLING, Phase.FUEL])
@pytest.mark.parametrize("fault", ["is_cut", "busy_share"])
def test_a_cut_cable_or_endless_busy_is_a_fault_until_the_ecu_is_restored(new_loop, phase, fault):
    loop = new_loop().start_at(phase)
    loop.run_for(0.1)
    loop.tick_s = LONG_TICK_S
    setattr(loop.wire, fault, 1)
    assert "did not confirm the release" in abort_reason(loop)
    loop.run_for(3)
    assert loop.procedure.phase is Phase.FAULT and loop.link.is_unreleased
    assert re.search("CLRS.* may still be in the ECU", loop.problem)
    assert loop.ecu.is_overridden and loop.start()

    setattr(loop.wire, fault, 0)
    loop.run_until(lambda: loop.procedure.phase is Phase.IDLE, 5)
    assert loop.is_restored and not loop.link.is_unreleased


def test_with_a_watchdog_a_cut_cable_ends_the_override_at_once(new_loop):
    loop = new_loop(**WATCHED, procedure={"fuel": "fixed"}).start_at(Phase.BOTH)
    assert loop.bench.overridden
    loop.wire.is_cut = True
    loop.run_for(0.12)
    assert not loop.bench.overridden
    loop.wire.is_cut = False
    assert abort_reason(loop)
    assert loop.is_restored


@pytest.mark.parametrize("lost", ["xcp", "can"])
def test_losing_either_side_of_a_split_bench_releases_the_other(new_loop, lost):
    loop = new_loop(**SPLIT).start_at(Phase.BOTH)
    if lost == "xcp":
        loop.wire.is_cut = True
    else:
        loop.connected = False
    loop.run_for(0.5)
    assert loop.procedure.phase is Phase.RELEASING
    assert loop.is_restored if lost == "can" else not loop.sent[-1].request.override
