"""An identification on the virtual ECUs that compensate by tables."""

import pytest

from mixid.simulator.xcp.mapping import command_for
from tests.support.runs import assert_within_error_bars
from tests.support.xcp_loop import XcpRig


@pytest.mark.parametrize("strategy", ["x-tau", "film-mass"])
def test_a_run_switches_the_tables_off_converges_and_restores_them(new_loop, strategy):
    rig = new_loop(
        XcpRig,
        xcp={"command": command_for(strategy)},
        sim={"model": "basic", "xcp": {"strategy": strategy}},
        estimator={"model": "basic"},
        sensor={"time_constant_s": 0.03},
        procedure={"sequence": "together", "max_excitation_s": 30},
    )
    rig.start()
    results = rig.finish()
    assert rig.is_restored
    assert [result.status for result in results] == ["converged"] * 2
    for result in results:
        assert_within_error_bars(result, rig.bench.truth(result.bank))
