"""What every strategy promises, and each against an ECU that was written apart from it."""

import numpy as np
import pytest

from mixid.model.compensation import Compensation
from mixid.model.load_step import LoadStep, Size, as_measured
from mixid.model.strategies import strategies
from mixid.model.strategies.strategy import Firing, lagged
from mixid.model.table_step import Response, Steps, departures
from mixid.model.tables import EngineState
from tests.support.calibrations import excursion_pct, factory_calibration, steady_engine
from tests.support.proof import true_plant

FIRING = Firing(np.array([2000.0]), np.array([50.0]), cylinders=3, banks=2, films=3)
STEP = np.repeat([1.0, 1.1], [5, 595])[:, None]
every = pytest.mark.parametrize("strategy", strategies().values(), ids=strategies())


def values_of(strategy, **changes):
    usual = {name: quantity.fixed for name, quantity in strategy.quantities.items()}
    return usual | dict(strategy.starts[0]) | changes


def at_point(strategy, values):
    per = {name: 50.0 if it.is_per_load else 1.0 for name, it in strategy.quantities.items()}
    return {name: np.array([per[name] * value]) for name, value in values.items()}


def looking_up(strategy, values):
    def look_up(name, load):
        is_per_load = name != "lag" and strategy.quantities[name].is_per_load
        per = 50.0 * load if is_per_load else np.ones_like(load)
        return values[name] * per

    return look_up


def fuel(strategy, air, **changes):
    return strategy.fuel(air, FIRING, looking_up(strategy, values_of(strategy, **changes)))


def test_they_are_found_by_their_names():
    assert {"two-film", "x-tau", "film-mass", "rusefi"} <= strategies().keys()


@every
def test_the_fuel_rests_and_comes_to_rest_with_the_air(strategy):
    found = fuel(strategy, STEP)
    assert found[:5] == pytest.approx(1.0) and found[-1] == pytest.approx(1.1)


@every
def test_with_its_gates_shut_it_only_lags_the_air(strategy):
    shut = {name: 0.0 for name, quantity in strategy.quantities.items() if quantity.is_gate}
    only_lagged = lagged(STEP, FIRING, looking_up(strategy, {"lag": 0.0} | values_of(strategy)))
    assert fuel(strategy, STEP, **shut) == pytest.approx(only_lagged)
    assert fuel(strategy, STEP) != pytest.approx(only_lagged)


@every
def test_a_step_of_the_air_fills_the_stores_by_as_much(strategy):
    extra_s = (fuel(strategy, STEP, lag=0.0) - STEP).sum() * FIRING.sample_s
    stored_s = strategy.stored_s(at_point(strategy, values_of(strategy)), FIRING)
    assert extra_s == pytest.approx(0.1 * stored_s, rel=1e-3)


@every
def test_its_starts_are_stable(strategy):
    for start in strategy.starts:
        assert strategy.ringing(at_point(strategy, values_of(strategy, **start)), FIRING) < 0.95


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("x-tau", {"x": 0.7, "tau": 0.07}),
        ("x-tau", {"x": 0.72, "tau": 0.07}),
        ("two-film", {"a": 0.62, "b": 0.1}),
        ("two-film", {"a": 0.66, "b": 0.1}),
    ],
)
def test_ringing_is_the_factor_from_cycle_to_cycle(name, changes):
    strategy = strategies()[name]
    swing = fuel(strategy, 1 + (STEP - 1) * 1e-4, lag=0.0, **changes)[5::3, 0] - (1 + 1e-5)
    ringing = strategy.ringing(at_point(strategy, values_of(strategy, **changes)), FIRING)
    assert abs(swing[21] / swing[20]) == pytest.approx(ringing[0], rel=1e-3)


def test_two_films_give_the_load_step_of_the_linear_model():
    plant, strategy = true_plant(steady_engine({}, (2000, 50))), strategies()["two-film"]
    values, step = Compensation(0.15, 0.6, 0.1, 0.5, 0.1, 3), LoadStep(plant.sample_time_s, 1.5)
    knots = {name: [np.array([it])] for name, it in zip(strategy.quantities, values, strict=False)}
    up, down = Steps(strategy, FIRING, [Response.of(plant, step)]).departures(knots)[:, 0]
    assert up == pytest.approx(step.departure(plant, values), abs=1e-4)
    assert down == pytest.approx(up)


@pytest.mark.parametrize("point", [(1500, 30), (3000, 60), (4500, 20)])
@pytest.mark.parametrize("name", ["x-tau", "film-mass"])
def test_the_virtual_ecus_tables_do_as_predicted(name, point):
    calibration, plant = factory_calibration(name), true_plant(steady_engine({}, point))
    response = Response.of(plant, LoadStep(plant.sample_time_s, plant.hold_s))
    state = EngineState(*np.array([[*point, np.nan, 90.0]]).T)
    predicted = 20 * Size.of(as_measured(departures(calibration, 1, state, response))).rms
    assert predicted == pytest.approx(excursion_pct(calibration, {}, point), rel=0.15)
