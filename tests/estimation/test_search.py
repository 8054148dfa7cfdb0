"""Live runs at 5000 rpm whose first fit is a wrong local maximum."""

from bench.excitation import identify, sim_at
from mixid.procedure import excitation
from tests.support.runs import assert_within_error_bars

FASTEST_POINT = 43


def test_a_long_hfm_lag_does_not_stand_in_for_a_fast_manifold(monkeypatch):
    """Short air bits, as other people's recordings have, make that maximum likelier."""
    monkeypatch.setattr(excitation, "FULL_AIR_BIT_PER_TAU", 0.9)
    for result, truth in identify({}, sim_at(207, FASTEST_POINT)).scored:
        assert_within_error_bars(result, truth)
        assert abs(result.derived.hfm_lag_s - truth["hfm_lag_s"]) < 0.006


def test_the_first_fuel_off_a_cylinder_film_does_not_stand_in_for_the_direct_share():
    for result, truth in identify({}, sim_at(315, FASTEST_POINT)).scored:
        assert_within_error_bars(result, truth)
