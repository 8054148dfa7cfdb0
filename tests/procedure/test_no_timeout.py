"""With no time-out any trim may be the last, so each must leave a mixture that is fit to stay."""

import numpy as np
import pytest

from mixid.procedure.machine import OVERRIDING, Phase
from mixid.settings import Settings
from mixid.signals import Signal
from mixid.simulator.faults import Fault, Mishap
from mixid.simulator.xcp.mapping import COMMAND, WATCHDOG
from tests.procedure.test_following import informed_loop
from tests.procedure.test_other_benches import scaled, without
from tests.support.loop import QUICK_BUS, Loop, NoTimeout, settings_of
from tests.support.proof import QUICK_POINT, prove
from tests.support.xcp_loop import LONG_TICK_S, XcpLoop, xcp_settings

LAMBDAS = (Signal.LAMBDA_1, Signal.LAMBDA_2)
ROUNDING = 1.004
"""Half a step of a label such as FRKAP."""


def unwatched(sim=(), rewire=None, procedure=(), **sections):
    procedure = {"min_excitation_s": 6, "max_excitation_s": 6} | dict(procedure)
    loop = informed_loop(sim, procedure, sections={"kind": NoTimeout} | sections)
    loop.link.rewire, loop.tick_s = rewire, 0.02
    return loop


def shift(loop, factor, signals=LAMBDAS):
    """Lambda changes by this factor when the ECU's functions go off."""
    loop.link.rewire = scaled(signals, lambda _: 1 if loop.bench.active_functions else factor)
    return loop


def fuel_shares(loop, since_s=0.0):
    sent = (each for each in loop.sent if each.request.override and each.time_s >= since_s)
    return np.array([1 + each.request.injection_trim_pct / 100 for each in sent])


def go_to(loop, phase):
    loop.run_for(0.5)
    assert loop.start() is None
    loop.run_until(lambda: loop.procedure.phase is phase)
    return loop


def test_only_a_trim_over_xcp_with_no_watchdog_has_no_time_out(tmp_path):
    only_disables = {"command": {"disable": COMMAND["disable"]}}
    assert Settings().link_has_timeout
    assert xcp_settings(tmp_path, xcp={"watchdog": WATCHDOG}).link_has_timeout
    assert xcp_settings(tmp_path, xcp=only_disables).link_has_timeout
    settings = xcp_settings(tmp_path)
    assert not settings.link_has_timeout
    assert (settings.limits.min_lambda, settings.limits.max_run_s) == (0.75, 120)
    assert settings.procedure.max_excitation_s == 110
    assert xcp_settings(tmp_path, limits={"min_lambda": 0.8}).limits.min_lambda == 0.8


@pytest.mark.parametrize(
    ("sim", "most"),
    [({"load_pct": 40}, 1.06), ({"load_pct": 65}, 1), ({"target_lambda": 0.88}, 1)],
    ids=str,
)
def test_a_cable_that_dies_at_the_leanest_trim_leaves_a_safe_mixture(tmp_path, sim, most):
    loop = XcpLoop(xcp_settings(tmp_path, sim=sim | {"noise": 0}))
    original = loop.ecu.value("FRKAP")
    loop.start_at(Phase.FUEL)
    trims = []
    loop.run_until(lambda: trims.append(loop.ecu.value("FRKAP")) or len(trims) > 40)
    loop.run_until(lambda: loop.ecu.value("FRKAP") <= min(trims), 2)
    loop.wire.is_cut, loop.tick_s = True, LONG_TICK_S
    loop.run_for(3)
    left = [loop.ecu.value(label) for label in ("lamsoni_w", "lamsoni2_w")]
    loop.end()
    assert loop.ecu.is_overridden and min(trims) >= original / most
    assert 0.95 * most < max(left) / loop.settings.sim.target_lambda <= most


@pytest.mark.parametrize(
    ("sim", "options", "may_go_lean"),
    [
        ({"load_pct": 54}, {}, True),
        ({"load_pct": 56}, {}, False),
        ({"target_lambda": 0.97}, {}, False),
        ({"target_lambda": 0.82}, {}, False),
        ({}, {"rewire": scaled([Signal.LAMBDA_2], lambda _: 0.95)}, False),
        ({}, {"rewire": without(Signal.LOAD_PCT)}, False),
        ({}, {"rewire": without(Signal.LOAD_PCT), "engine": {"displacement_l": 3.2}}, True),
        ({}, {"rewire": without(Signal.LOAD_PCT), "engine": {"displacement_l": 2.0}}, False),
        ({"load_pct": 40, "manifold_pressure": True}, {"rewire": without(Signal.LOAD_PCT)}, True),
        ({"load_pct": 60, "manifold_pressure": True}, {"rewire": without(Signal.LOAD_PCT)}, False),
    ],
)
def test_only_a_known_part_load_with_no_enrichment_goes_lean(sim, options, may_go_lean):
    loop = unwatched(sim, procedure={"min_excitation_s": 4, "max_excitation_s": 4}, **options)
    assert loop.identify().abort_reason is None
    shares = fuel_shares(loop)
    least = 1 / 1.06 if may_go_lean else 1
    assert least <= shares.min() / ROUNDING < least + 0.035


@pytest.mark.parametrize(
    ("load_pct", "factor", "signals", "most"),
    [(40, 1.08, LAMBDAS, 1.06), (70, 1.04, LAMBDAS, 1), (70, 1.04, LAMBDAS[1:], 1)],
)
def test_the_shift_at_the_switch_off_counts_from_the_first_command(load_pct, factor, signals, most):
    loop = shift(unwatched({"load_pct": load_pct, "noise": 0}), factor, signals)
    assert loop.identify().abort_reason is None
    assert most - 0.035 < (factor / fuel_shares(loop)).max() <= most + 1e-3


def test_a_shift_that_leaves_no_room_on_the_rich_side_ends_the_run_before_it_excites():
    loop = shift(unwatched({"load_pct": 70}), 1.1)
    assert "Check the base fuelling" in loop.identify().abort_reason
    assert Phase.AIR not in loop.phases


def test_an_enrichment_that_leaves_no_room_in_the_window_is_refused():
    loop = unwatched({"target_lambda": 0.79})
    loop.run_for(1)
    assert "Lower limits.min_lambda" in loop.start()
    assert unwatched({"target_lambda": 0.79}, limits={"min_lambda": 0.7}).identify()[0] is None


@pytest.mark.parametrize(
    ("phase", "later_s", "within_s"),
    [
        (Phase.DISABLING, 0, 0),
        (Phase.SETTLING, 0.5, 0),
        (Phase.SETTLING, 1.4, 0),
        (Phase.BOTH, 0, 1),
    ],
)
def test_an_enrichment_that_begins_in_the_run_ends_its_lean_side(phase, later_s, within_s):
    loop = go_to(unwatched(), phase)
    loop.run_for(later_s)
    loop.bench.suffer(Mishap(enrichment_pct=10))
    since_s = loop.now_s + within_s
    assert loop.finish().abort_reason is None
    shares = fuel_shares(loop, since_s)
    assert shares.min() > ROUNDING and np.ptp(shares[-100:]) > 0.06


def test_a_load_that_creeps_up_ends_the_lean_side():
    loop = go_to(unwatched({"load_pct": 54}), Phase.BOTH)
    loop.link.rewire = scaled([Signal.LOAD_PCT], lambda _: 1.12)
    since_s = loop.now_s + 0.45
    assert loop.finish().abort_reason is None
    assert fuel_shares(loop, since_s).min() > 1


def test_a_warm_up_whose_enrichment_fades_is_kept_as_rich_as_it_began():
    def fading(batch):
        return np.interp(batch.end_s, [5, 65], [0.95, 0.98])

    settings = settings_of(NoTimeout, sim=QUICK_BUS | {"coolant_c": 60}, warm_up={"enabled": True})
    loop = go_to(Loop(settings, rewire=scaled(LAMBDAS, fading), tick_s=0.04), Phase.BOTH)
    first = fuel_shares(loop).min()
    loop.run_for(55)
    assert loop.procedure.phase is Phase.BOTH
    assert 0.015 < fuel_shares(loop, loop.now_s - 3).min() - first < 0.035


def test_a_proof_makes_up_for_the_shift():
    settings = settings_of(NoTimeout, sim=QUICK_POINT | QUICK_BUS | {"target_lambda": 0.95})
    loop = Loop(settings, tick_s=0.02)
    loop.link.rewire = scaled(LAMBDAS, lambda _: 1.04 if loop.bench.overridden else 1)
    loop.run_for(0.2)
    assert prove(loop).status == "better"
    assert 1.03 < fuel_shares(loop).min() < 1.07


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        (Mishap(fuel_loss_pct=11), "though the run's trim should give"),
        (Fault.LAMBDA_FROZEN, "frozen"),
        (Fault.TRIM_NOT_APPLIED, "trim"),
    ],
)
def test_the_abort_rules_see_through_a_rich_side_run(trouble, words):
    loop = unwatched(
        {"target_lambda": 0.84, "noise": 0},
        procedure={"min_excitation_s": 12, "max_excitation_s": 12},
    )
    go_to(loop, Phase.BOTH).run_for(1)
    (loop.bench.suffer if isinstance(trouble, Mishap) else loop.bench.inject)(trouble)
    loop.run_until(lambda: loop.procedure.phase not in OVERRIDING, 3.5)
    assert words in loop.finish().abort_reason
