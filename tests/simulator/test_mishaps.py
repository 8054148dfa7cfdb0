"""An enriched point, and the mishaps that have a size."""

import pytest

from mixid.simulator.faults import Mishap
from tests.simulator.bus import Driver


def test_an_enriched_engine_starts_settled_and_keeps_its_lambda_when_overridden():
    driver = Driver(noise=0, target_lambda=0.88)
    assert driver.idle(1)["Lambda1"][1] == pytest.approx(0.88, abs=0.01)
    assert driver.hold(1.5)["Lambda2"][1][-1] == pytest.approx(0.88, abs=0.01)


@pytest.mark.parametrize(
    ("key", "size_pct", "signal", "factor"),
    [
        ("air_jump_pct", -70, "AirMassFlow", 0.3),
        ("speed_jump_pct", 20, "EngineSpeed", 1.2),
        ("fuel_loss_pct", 20, "Lambda2", 1.25),
    ],
)
def test_a_mishap_strikes_its_time_after_the_first_override(key, size_pct, signal, factor):
    driver = Driver(noise=0, mishap_after_s=0.5, **{key: size_pct})
    before = driver.idle(0.6)[signal][1][-1]
    assert driver.hold(0.5)[signal][1] == pytest.approx(before, rel=0.02)
    assert driver.hold(1)[signal][1][-1] == pytest.approx(factor * before, rel=0.02)
    driver.bench.suffer(Mishap())
    assert driver.hold(1)[signal][1][-1] == pytest.approx(before, rel=0.02)
