"""The throttle's stop, deadband and saturation, as the HFM shows them."""

import pytest

from tests.simulator.bus import Driver, settings_with


def flow_change_pct(offset_pct, **sim):
    driver = Driver(noise=0, **sim)
    before = driver.hold(0.1)["AirMassFlow"][1][-1]
    return 100 * (driver.hold(0.3, PedalOffset=offset_pct)["AirMassFlow"][1][-1] / before - 1)


@pytest.mark.parametrize(
    ("sim", "offset_pct", "change_pct"),
    [
        ({}, -2, -8),
        ({"idle_load_pct": 50}, -2, 0),
        ({"idle_load_pct": 50}, 2, 8),
        ({"idle_load_pct": 48}, -2, -4),
        ({"pedal_deadband_pct": 1.5}, 1.5, 0),
        ({"pedal_deadband_pct": 1.5}, -2, -2),
        ({"full_load_pct": 52}, 5, 1.26),
        ({"full_load_pct": 52}, -5, -1.82),
        ({"full_load_pct": 50}, 5, 0),
    ],
)
def test_the_air_flow_keeps_to_the_throttles_limits(sim, offset_pct, change_pct):
    assert flow_change_pct(offset_pct, **sim) == pytest.approx(change_pct, abs=0.05)


@pytest.mark.parametrize(("asked_pct", "held_pct"), [(20, 45), (90, 60)])
def test_the_cell_cannot_hold_a_load_beyond_them(asked_pct, held_pct):
    driver = Driver(idle_load_pct=45, full_load_pct=60)
    driver.bench.set_point(2000, asked_pct)
    assert driver.idle(1)["Load"][1][-1] == held_pct


@pytest.mark.parametrize("sim", [{"idle_load_pct": 51}, {"full_load_pct": 49}])
def test_a_first_load_beyond_them_is_refused(sim):
    with pytest.raises(ValueError, match="load_pct is outside"):
        settings_with(**sim)
