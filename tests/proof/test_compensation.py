"""The stable inverse and the predicted excursion, against plain recursions."""

import math

import numpy as np
import pytest

from mixid.model.compensation import DAMPED_RADIUS, NO_COMPENSATION, Compensation
from mixid.model.film import Film, Transfer
from mixid.model.load_step import THROTTLE_S, LoadStep, Plant, Size
from mixid.model.tuning import best_compensation
from mixid.simulator.engine_map import dynamics_at
from tests.support.points import map_points

SOUND = Compensation(0.2, 0.75, 0.1, 0.7, 0.05)


def plant_at(speed_rpm, load_pct, films=1):
    manifold_s, _, (a, b, slow_s, fast_s, *_) = dynamics_at(speed_rpm, load_pct)
    sample_s = 40 / speed_rpm
    film = Film(math.exp(-sample_s / slow_s), math.exp(-sample_s / fast_s), a, b, 1 - a - b)
    return Plant(Compensation.exact(manifold_s, film, films), sample_s, 0.03)


def radius(values):
    return abs(np.roots(Transfer.of(values.film)[2:])).max()


def gains(values):
    a1, a2, *numerator = Transfer.of(values.film)
    z = np.exp(1j * np.linspace(0, np.pi, 50))
    return abs(np.polyval(numerator, z) / np.polyval([1, a1, a2], z))


def test_the_transfer_function_is_the_film():
    assert Transfer.of(SOUND.film).step_response(30) == pytest.approx(SOUND.film.step_response(30))


def test_the_exact_inverse_is_unstable_at_a_quarter_of_the_map():
    engines = [plant_at(*point).exact for point in map_points()]
    assert [each.inverse_is_stable for each in engines] == [radius(each) < 1 for each in engines]
    assert sum(not each.inverse_is_stable for each in engines) == 11


@pytest.mark.parametrize("films", [1, 3])
def test_every_point_gets_stable_values_that_remove_most_of_the_excursion(films):
    for point in map_points():
        plant = plant_at(*point, films)
        values = plant.exact.stabilised(plant.sample_time_s)
        assert values.flaw() is None
        assert radius(values) <= DAMPED_RADIUS + 1e-9
        assert (values == plant.exact) == (radius(plant.exact) < DAMPED_RADIUS)
        if radius(plant.exact) > 1 / DAMPED_RADIUS:
            assert gains(values) == pytest.approx(gains(plant.exact))
        best, step = best_compensation(plant), LoadStep(plant.sample_time_s, plant.hold_s)
        assert best.flaw() is None
        assert radius(best) <= DAMPED_RADIUS + 1e-6
        assert best == values or values != plant.exact
        before, stable, after = (
            Size.of(step.departure(plant, each)).rms for each in (NO_COMPENSATION, values, best)
        )
        assert after <= stable < (0.5 if films == 1 else 1) * before, point


@pytest.mark.parametrize("a", [0.95, 1.0])
def test_a_film_with_no_direct_path_still_has_a_stable_inverse(a):
    exact = SOUND._replace(a=a)
    assert not exact.inverse_is_stable
    assert exact.stabilised(0.02).flaw() is None


@pytest.mark.parametrize("field", Compensation._fields)
@pytest.mark.parametrize("value", [math.nan, math.inf, -3, 17])
def test_a_wild_value_is_a_flaw(field, value):
    assert SOUND.flaw() is None
    assert SOUND._replace(**{field: value}).flaw()


@pytest.mark.parametrize("films", [1, 3])
def test_the_prediction_is_that_of_a_simulation(films):
    plant, values = plant_at(2000, 40, films), SOUND._replace(films=films)
    engine, sample_s, count = plant.exact, plant.sample_time_s, 100
    fine_s = (np.arange(count * 200) + 0.5) * sample_s / 200
    air = (1 - np.exp(-fine_s / THROTTLE_S)).reshape(count, -1).mean(axis=1)
    walls, believed = np.zeros((films, 2)), np.zeros((films, 2))
    charge = wanted = sensed = 0.0
    expected = []
    for k in range(count):
        expected.append(sensed)
        wall, guess = walls[k % films], believed[k % films]
        poles, guessed_poles = np.array(engine[1:3]), np.array(values[1:3])
        fuel = (wanted - (1 - guessed_poles) @ guess) / values.film.c
        burnt = (1 - poles) @ wall + engine.film.c * fuel
        wall[:] = poles * wall + fuel * np.array(engine[3:5])
        guess[:] = guessed_poles * guess + fuel * np.array(values[3:5])
        sensed += (1 - math.exp(-sample_s / plant.sensor_s)) * (charge - burnt - sensed)
        charge += (1 - math.exp(-sample_s / engine.ecu_lag_s)) * (air[k] - charge)
        wanted += (1 - math.exp(-sample_s / values.ecu_lag_s)) * (air[k] - wanted)
    assert LoadStep(sample_s, 2.0).departure(plant, values) == pytest.approx(expected, abs=1e-5)
