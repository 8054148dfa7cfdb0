"""The excitation on an engine whose injections are computed long before their intake."""

import numpy as np
import pytest

from mixid.procedure.history import History, SignalHistory
from mixid.procedure.machine import Phase
from mixid.procedure.transients import Lags, Lead, TransientBudget
from mixid.signals import Signal
from tests.procedure.test_following import assert_gentle, informed_loop
from tests.support.loop import settings_of

LONGEST = {"injection_lead_deg": 720, "noise": 0}
IDLE, FAST = {"speed_rpm": 700, "load_pct": 50}, {"speed_rpm": 5000, "load_pct": 50}
QUICK_MANIFOLD = {"speed_rpm": 1000, "load_pct": 70, "tau_s": 0.03}
SHORT = {"min_excitation_s": 7, "max_excitation_s": 7}
NO_LEAD = {"injection_lead_s": 0.0}
MOST = 0.14
"""A budget of 12% less fuel makes lambda 13.6% leaner."""


@pytest.mark.parametrize("point", [IDLE, FAST, QUICK_MANIFOLD], ids=str)
def test_the_cylinders_stay_within_the_budget_with_the_estimated_lead(point):
    assert_gentle(informed_loop(LONGEST | point, SHORT), MOST)


def test_and_with_one_that_is_in_doubt():
    in_doubt = NO_LEAD | {"injection_lead_std_s": 0.06}
    assert_gentle(informed_loop(LONGEST | QUICK_MANIFOLD, SHORT, in_doubt), MOST)


def test_and_under_the_basic_model_which_estimates_none():
    basic, together = {"estimator": {"model": "basic"}}, {"sequence": "together"}
    assert_gentle(informed_loop(LONGEST | QUICK_MANIFOLD, SHORT | together, NO_LEAD, basic), MOST)


@pytest.mark.parametrize("lead_deg", [0, 360, 720])
def test_and_with_no_estimate_at_all(lead_deg):
    sim = LONGEST | QUICK_MANIFOLD | {"injection_lead_deg": lead_deg}
    assert_gentle(informed_loop(sim, SHORT | {"adaptive": False}), MOST)


def test_the_first_trim_leaves_room_for_the_pedals_return_to_rest():
    loop = informed_loop(LONGEST | {"speed_rpm": 1500}, SHORT | {"max_excitation_s": 20})
    loop.run_for(0.2)
    loop.start()
    loop.run_until(lambda: loop.procedure.phase is Phase.FUEL)
    centre_pct, flow_pct = loop.sent[-2].request.injection_trim_pct, abs(loop.flow_changes_pct[-2])
    loop.run_for(0.1)
    swing_pct = max(abs(sent.request.injection_trim_pct - centre_pct) for sent in loop.sent[-11:])
    assert 1 < swing_pct < 12.5 - flow_pct


def air_swing_pct(**told):
    sim, together = (
        QUICK_MANIFOLD | {"injection_lead_deg": 0, "tau_s": 0.08},
        {"sequence": "together"},
    )
    loop = informed_loop(sim, SHORT | together | {"max_excitation_s": 9}, **told)
    assert loop.identify().abort_reason is None
    return np.std(loop.flow_changes_pct[-300:-30])


def test_a_lead_that_is_known_to_be_short_allows_a_larger_swing():
    basic, stated = {"estimator": {"model": "basic"}}, {"engine": {"injection_lead_deg": 0}}
    unknown = air_swing_pct(sections=basic)
    assert air_swing_pct() > 1.15 * unknown
    assert air_swing_pct(sections=basic | stated) > 1.15 * unknown


def test_a_wild_estimate_of_the_lead_does_not_hold_the_air_still():
    assert air_swing_pct(lead={"injection_lead_s": 100}) > 3


def test_the_peak_of_a_transient_grows_with_the_lead():
    assert Lags(0.1, 0.1, 1e-9).peak == pytest.approx(0, abs=1e-6)
    assert Lags(0.1, 0.1, 1e-9, Lead(0.1, 0.1)).peak == pytest.approx(1 - 1 / np.e, abs=0.005)
    assert Lags(0.1, 0.1, 0.9, Lead(0.1, 0.1)).peak == pytest.approx(1 - 1 / np.e, abs=0.005)
    assert Lags(0.1, 0.1, 0.9, Lead(0.0, 0.1)).peak == pytest.approx(0.9, abs=0.01)
    assert Lags(0.1, 1.0, 1e-9, Lead(0.2, 0.2)).peak == pytest.approx(0.89, abs=0.02)


@pytest.mark.parametrize(("lead", "is_cut"), [(Lead(), False), (Lead(0.05, 0.05), True)])
def test_a_measured_step_counts_with_the_lead(lead, is_cut):
    history = History()
    for signal in Signal.AIR_FLOW_KG_H, Signal.INJECTION_MS, Signal.LAMBDA_1, Signal.LAMBDA_2:
        history[signal] = SignalHistory()
    budget, lags = TransientBudget(settings_of(), history, [1, 1]), Lags(0.01, 0.01, 0.01, lead)
    for cycle in range(20):
        for signal in Signal.AIR_FLOW_KG_H, Signal.INJECTION_MS:
            history[signal].add([1.2 if cycle > 10 else 1.0], 0.01 * cycle)
        budget.room_pct(lags, 0.0, 0.01 * cycle)
    assert (budget.plan(lags, 12, 1, 0)[0] < 1) == is_cut
