"""The injection's lead, the HFM's tail and the exhaust's shape in a load step."""

import numpy as np
import pytest
from scipy import signal

from mixid.model.compensation import NO_COMPENSATION, Compensation
from mixid.model.load_step import THROTTLE_S, Effects, LoadStep, Size
from mixid.model.sensor import SHAPE_LAGS_S, Sensor
from mixid.model.tuning import best_compensation
from mixid.results.benefit import ecu_values
from tests.proof.test_compensation import plant_at
from tests.support.points import map_points


@pytest.mark.parametrize("lags_s", [(0.05, 0.0), (0.02, 0.02), (0.04, 0.012)])
def test_the_shaped_sensor_is_its_chain_of_lags(lags_s):
    weights, time_s = (0.8, -0.4, 0.5, 0.2, -0.1, 0.03), np.arange(0, 1.5, 0.001)
    chain = np.polymul([lags_s[0], 1], [lags_s[1], 1])
    expected = last = signal.step(([1], chain), T=time_s)[1]
    for lag_s, weight in zip(SHAPE_LAGS_S, weights, strict=True):
        chain = np.polymul(chain, [lag_s, 1])
        lagged = signal.step(([1], chain), T=time_s)[1]
        expected, last = expected + weight * (lagged - last), lagged
    assert 1 - Sensor(*lags_s, weights).unsettled(time_s) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("advance_s", [-0.03, 0.007, 0.02, 0.053])
def test_the_fuel_comes_later_than_the_air_by_the_lead_and_the_airs_age(advance_s):
    effects = Effects(injection_lead_s=0.8 * advance_s, air_age_s=0.2 * advance_s)
    plant = plant_at(2000, 60)._replace(effects=effects, sensor_s=1e-4)
    tau_s, marks_s = plant.manifold_s, plant.sample_time_s * np.arange(-1, 99)

    def charge(late_s):
        age_s = np.maximum(marks_s - max(late_s, 0), 0)
        left = tau_s * np.exp(-age_s / tau_s) - THROTTLE_S * np.exp(-age_s / THROTTLE_S)
        return 1 - left / (tau_s - THROTTLE_S)

    departure = LoadStep(plant.sample_time_s, 2).departure(plant, plant.exact)
    assert departure == pytest.approx(charge(-advance_s) - charge(advance_s), abs=0.002)


@pytest.mark.parametrize("stays_near", [False, True])
def test_with_any_lead_the_values_beat_no_compensation_and_pass_the_guard(stays_near):
    random = np.random.default_rng(0)
    for speed_rpm, load_pct in [*map_points()[::5], (5000, 50)]:
        lead_s = random.uniform(200, 720) / 6 / speed_rpm
        effects = Effects(hfm_lag_s=0.01, injection_lead_s=lead_s, hfm_tail_share=0.02)
        plant = plant_at(speed_rpm, load_pct, films=3)._replace(effects=effects, cylinders=3)
        values = best_compensation(plant, stays_near=stays_near)
        assert Compensation(*ecu_values(values).model_dump().values()).flaw() is None
        unaware = best_compensation(plant._replace(effects=Effects(hfm_lag_s=0.01)))
        step = LoadStep(plant.sample_time_s, plant.hold_s)
        tuned, *others = (
            Size.of(step.departure(plant, each)).rms for each in (values, unaware, NO_COMPENSATION)
        )
        assert tuned < 0.8 * min(others), (speed_rpm, load_pct)
