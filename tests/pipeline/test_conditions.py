"""What results tell of the engine's state."""

import numpy as np
import pytest

import mixid
from mixid.pipeline.conditions import conditions_of
from mixid.pipeline.replay import runs_in
from mixid.results.result import Conditions
from mixid.signals import Series, Signal
from tests.support.loop import settings_of
from tests.support.rig import Rig
from tests.support.runs import (
    STATUS,
    changed,
    end_of,
    in_batches,
    one_after_another,
    simulated,
    without,
)


def test_a_rejected_run_states_its_conditions():
    run = simulated(air_s=3, fuel_s=3, coolant_c=45)
    levels = {Signal.INTAKE_AIR_C: 31.5, Signal.MANIFOLD_PRESSURE_KPA: 58.0}
    more = {name: Series(np.arange(8.0), np.full(8, level)) for name, level in levels.items()}
    first, _ = run.results(run.signals | more)
    assert "cold" in first.reason
    assert first.conditions == Conditions(
        coolant_c=45,
        intake_air_c=31.5,
        manifold_pressure_kpa=58,
        lambda_before=first.conditions.lambda_before,
        mixid_version=mixid.__version__,
    )


def test_lambda_before_is_each_banks_own_however_the_stream_is_cut():
    run = simulated(air_s=3, fuel_s=3, coolant_c=45)
    time_s, flag = run.signals[Signal.OVERRIDE_ACTIVE]
    lean = changed(run.signals, Signal.LAMBDA_2, lambda it: it + 0.1, end_s=time_s[flag.argmax()])
    signals = one_after_another(run.signals, lean)

    def levels(signals, cuts_s):
        runs = runs_in(in_batches(signals, cuts_s), run.settings)
        return [conditions_of(each, bank).lambda_before for each in runs for bank in (1, 2)]

    assert levels(signals, []) == levels(signals, np.arange(0, end_of(signals), 0.13))
    assert levels(signals, []) == pytest.approx([1, 1, 1, 1.1], abs=0.02)
    assert set(levels(without(run.signals, STATUS), [])) == {None}


@pytest.mark.parametrize("after_s", [0.0, 3.0])
def test_an_aborted_run_states_them_as_far_as_they_are_known(after_s):
    rig = Rig(settings_of(sim={"coolant_c": 85}, estimator={"model": "basic"}))
    rig.start()
    rig.run_for(after_s)
    rig.control.abort(rig.now_s, "Enough.")
    found = rig.finish()[0]
    assert (found.status, found.conditions.coolant_c) == ("aborted", 85)
    assert found.conditions.lambda_before == (pytest.approx(1, abs=0.03) if after_s else None)
