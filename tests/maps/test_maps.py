import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import curve_fit

from mixid.maps import smoothing
from mixid.maps.build import build_maps
from mixid.maps.cells import State
from mixid.maps.one_film import one_film
from mixid.maps.smoothing import Estimates, Surface
from mixid.model.film import Film
from mixid.results.result import PARAMETER_NAMES
from mixid_drivers.errors import InputError
from tests.support.results import (
    LOADS,
    POINTS,
    SPEEDS,
    STD,
    converged,
    failed,
    of_full_model,
    truth,
)


def states(maps, state):
    return {point for point, cell in maps.banks[1].items() if cell.state() is state}


def rms_error(maps, name):
    cells = maps.banks[1].items()
    return np.sqrt(np.mean([(cell.values[name] - truth(*p)[name]) ** 2 for p, cell in cells]))


def test_raw_cells_hold_the_results_of_their_bank():
    maps = build_maps(converged(*point, bank) for point in POINTS[:8] for bank in (1, 2))
    for bank in (1, 2):
        for point, cell in maps.banks[bank].items():
            for name in PARAMETER_NAMES:
                expected = (truth(*point, bank)[name], STD[name])
                assert cell.entries[name][:2] == pytest.approx(expected)
            assert cell.values["tau_slow"] == pytest.approx(0.1 - point[1] / 2000)
            assert math.exp(-40 / point[0] / cell.values["tau_fast"]) == pytest.approx(
                cell.values["beta"]
            )


def test_scattered_points_find_their_grid_in_any_order():
    rng = np.random.default_rng(0)
    results = [
        converged(speed * rng.uniform(0.99, 1.01), load + rng.uniform(-0.9, 0.9))
        for speed, load in POINTS
    ]
    maps = build_maps(results)
    assert maps.grid == (SPEEDS, LOADS)
    assert states(maps, State.MEASURED) == set(POINTS)
    assert build_maps(results[::-1]) == maps


def test_close_and_odd_points_keep_their_own_cells():
    speeds, loads = (700, 800, 2130), (20, 25, 33)
    assert build_maps(converged(s, x) for s in speeds for x in loads).grid == (speeds, loads)


def test_poles_are_carried_to_the_speed_of_the_cell():
    cell = build_maps([converged(2040, 50)], [2000]).banks[1][2000, 50]
    assert cell.values["alpha"] == pytest.approx(truth(2000, 50)["alpha"])
    assert cell.values["beta"] == pytest.approx(truth(2040, 50)["beta"] ** 1.02)


def test_set_points_are_the_axes_even_where_a_run_failed():
    def asked(speed):
        return {"speed_rpm": speed, "load_pct": 47.5}

    results = [converged(speed + 20, 44, set_point=asked(speed)) for speed in (2010, 2040)]
    maps = build_maps([*results, failed(None, None, set_point=asked(3000))])
    assert maps.grid == ((2010, 2040, 3000), (47.5,))
    assert [(c.runs, c.failed_runs) for c in maps.banks[1].values()] == [(1, 0), (1, 0), (0, 1)]


@pytest.mark.parametrize("smooth", [False, True])
def test_holes_are_filled_and_corners_are_missing(smooth):
    hole, edge, corner = (2500, 35), (3000, 20), (6000, 70)
    results = [converged(*point) for point in POINTS if point not in (hole, edge, corner)]
    results.append(converged(*hole, values={"tau_s": 9}, status="not_converged"))
    maps = build_maps(results, smooth=smooth)
    assert states(maps, State.FILLED) == {hole, edge}
    assert states(maps, State.MISSING) == {corner}
    assert maps.banks[1][corner].values == {}
    cell = maps.banks[1][hole]
    assert cell.failed_runs == 1
    for name, value in truth(*hole).items():
        assert cell.values[name] == pytest.approx(value, abs=STD[name])


def test_points_between_the_given_axes_still_count():
    results = [converged(speed, 50) for speed in (2000, 3000, 4000)]
    maps = build_maps(results, [4500, 3500, 2500], [50, 60])
    assert states(maps, State.FILLED) == {(2500, 50), (3500, 50)}
    found = maps.banks[1][2500, 50].values
    assert found["alpha"] == pytest.approx(truth(2500, 50)["alpha"], abs=0.003)
    with pytest.raises(InputError, match="2000 to 4000 rpm and 50% load"):
        build_maps(results, [6000])


def test_repeats_are_weighted_and_copies_count_once():
    sharp = converged(2000, 50, values={"tau_s": 0.200}, std={"tau_s": 0.002})
    blunt = converged(2000, 50, values={"tau_s": 0.204}, std={"tau_s": 0.00408})
    replayed = sharp.model_copy(update={"id": "other"})
    maps = build_maps([sharp, blunt, sharp, replayed])
    cell = maps.banks[1][2000, 50]
    assert (cell.runs, maps.notes) == (2, ())
    assert cell.entries["tau_s"][:2] == pytest.approx((0.2008, 0.0018), abs=2e-5)


def test_repeats_that_disagree_widen_the_error_bar():
    maps = build_maps(converged(2000, 50, values={"tau_s": value}) for value in (0.2, 0.26))
    assert maps.banks[1][2000, 50].entries["tau_s"].std > 0.02
    assert "disagree" in maps.notes[0]


def test_a_film_of_the_other_structure_is_not_mixed_in():
    results = [converged(speed, 50, film_structure="cylinder") for speed in (2000, 4000)]
    maps = build_maps([*results, converged(3000, 50, values={"b": 0.45})])
    cell = maps.banks[1][3000, 50]
    assert maps.film_structure == "cylinder"
    assert (cell.state("tau_s"), cell.state("b")) == (State.MEASURED, State.FILLED)
    assert cell.values["b"] == pytest.approx(truth(3000, 50)["b"], abs=0.005)
    assert "film_structure" in maps.notes[0]


@pytest.mark.parametrize(
    ("odd", "note"),
    [
        ({"sample_time_s": 0.005}, "another engine"),
        ({"sample_time_s": None}, "are missing"),
        ({"values": {"alpha": 1.0}}, "alpha < 1"),
        ({"values": {"tau_s": 210}}, "in s"),
    ],
)
def test_results_that_do_not_belong_are_left_out_with_a_note(odd, note):
    maps = build_maps([converged(2000, 50), converged(3000, 50), converged(4000, 50, **odd)])
    assert maps.grid.speeds_rpm == (2000, 3000)
    assert note in maps.notes[0]


def test_the_ecus_lag_is_the_same_by_pressure_and_by_lambda():
    true = truth(2000, 50)
    seen_s = true["tau_s"] + 0.4 * true["a"] * 0.075
    by_pressure, by_lambda, basic = (
        build_maps([result]).banks[1][2000, 50].entries
        for result in (
            of_full_model(2000, 50, "pressure"),
            of_full_model(2000, 50, "lambda", values={"tau_s": seen_s}),
            converged(2000, 50),
        )
    )
    assert by_pressure["tau_s"].value == pytest.approx(true["tau_s"])
    assert by_lambda["tau_s"].value == pytest.approx(seen_s)
    assert by_lambda["ecu_lag"][:2] == pytest.approx((seen_s - 0.008, math.hypot(0.003, 0.002)))
    assert by_pressure["ecu_lag"].value == pytest.approx(seen_s - 0.008)
    assert by_pressure["ecu_lag"].std > 1.5 * by_lambda["ecu_lag"].std
    assert basic["ecu_lag"][:2] == pytest.approx(basic["tau_s"][:2])


def test_a_point_never_averages_two_kinds_of_result():
    results = [
        converged(2000, 50, values={"tau_s": 0.3, "c": 0.4}),
        of_full_model(2000, 50, "lambda", values={"tau_s": 0.22, "c": 0.21}),
        of_full_model(2000, 50, "pressure", values={"tau_s": 0.2, "c": 0.19}),
        converged(3000, 50),
    ]
    maps = build_maps(results)
    mixed, alone = maps.banks[1].values()
    assert (mixed.values["tau_s"], mixed.values["c"]) == pytest.approx((0.2, 0.2))
    assert (mixed.runs, mixed.kind, alone.kind) == (2, ("full", "pressure"), ("basic", "lambda"))
    assert alone.state() is State.MEASURED
    assert "2 result(s) of the basic model with 2 of the full" in maps.notes[0]
    assert "1 result(s) by manifold pressure with 3 by lambda" in maps.notes[1]
    assert build_maps(results[1:2]).notes == ()


@pytest.mark.parametrize("value", ["wide", None, math.nan, -1, 10**400, [1]])
def test_an_error_bar_that_is_no_number_drops_its_effect(value):
    result = of_full_model(2000, 50, "lambda", {"hfm_lag_std_s": value})
    cell = build_maps([result]).banks[1][2000, 50]
    assert cell.values["ecu_lag"] == pytest.approx(cell.values["tau_s"])


def test_a_result_with_an_absurd_effect_is_left_out():
    odd = of_full_model(3000, 50, "lambda", {"hfm_lag_s": -500})
    assert "absurd lag" in build_maps([of_full_model(2000, 50, "lambda"), odd]).notes[0]


def test_tiles_smooth_and_fill_a_large_map_as_well_as_one_regression(monkeypatch):
    rng = np.random.default_rng(3)
    places = rng.permutation(list(itertools.product(range(1000, 6000, 300), range(20, 75, 5))))
    true = np.log([[truth(*place)["tau_s"] * (2 + math.sin(place[1] / 9))] for place in places])
    count = smoothing.NEIGHBOURS + 30
    std = np.full((count, 1), 0.03)
    measured = Estimates(rng.normal(true[:count], std), std)

    def error_and_its_bar():
        surface = Surface(places[:count], measured, np.ones((count, 1, 1)), np.array([0.3]))
        value, std = np.concatenate((surface.smoothed(), surface.at(places[count:])), axis=1)
        return np.std(value - true), std.mean()

    tiled = error_and_its_bar()
    for name in ("TILE", "NEIGHBOURS"):
        monkeypatch.setattr(smoothing, name, len(places))
    assert tiled == pytest.approx(error_and_its_bar(), rel=0.15)
    assert tiled[0] <= 1.2 * tiled[1] < 0.03


def test_a_diagnosed_fault_is_not_hidden_in_the_maps():
    diagnosis = {"finding": "misfire", "text": "Misfire.", "log_likelihood": {}, "has_fault": True}
    maps = build_maps([converged(2000, 50, id="odd", checks={"diagnosis": diagnosis})])
    assert "fault, the first being odd" in maps.notes[0]


def test_without_a_converged_result_there_is_no_map():
    with pytest.raises(InputError, match="none of the 1 result"):
        build_maps([failed(2000, 50)])


def test_smoothing_lowers_the_errors_of_a_smooth_engine():
    rng = np.random.default_rng(1)
    results = [converged(*point, rng=rng) for point in POINTS]
    raw, smooth = build_maps(results), build_maps(results, smooth=True)
    for name in PARAMETER_NAMES:
        assert rms_error(smooth, name) < 0.8 * rms_error(raw, name), name


def test_neighbours_settle_a_beta_that_is_not_determined():
    lost = (3000, 50)
    results = [converged(*point) for point in POINTS if point != lost]
    results.append(converged(*lost, values={"beta": 0.55}, std={"beta": 0.3}))
    beta = build_maps(results, smooth=True).banks[1][lost].entries["beta"]
    assert beta.value == pytest.approx(truth(*lost)["beta"], abs=0.03)
    assert beta.std < 0.1


def test_smoothing_keeps_a_bump_that_the_data_resolve():
    bump = truth(3000, 50)["t_d"] + 6 * STD["t_d"]
    results = [converged(*p, values={"t_d": bump} if p == (3000, 50) else {}) for p in POINTS]
    cells = build_maps(results, smooth=True).banks[1]
    assert cells[3000, 50].values["t_d"] > bump - 1.6 * STD["t_d"]
    assert cells[3000, 35].values["t_d"] == pytest.approx(truth(3000, 35)["t_d"], abs=STD["t_d"])


def test_smoothing_leaves_a_rough_engine_alone():
    rng = np.random.default_rng(2)
    rough = {point: truth(*point)["tau_s"] * rng.lognormal(0, 0.2) for point in POINTS}
    results = [converged(*p, values={"tau_s": v}, std={"tau_s": v / 100}) for p, v in rough.items()]
    for point, cell in build_maps(results, smooth=True).banks[1].items():
        assert cell.values["tau_s"] == pytest.approx(rough[point], rel=0.003)


@st.composite
def any_result(draw):
    alpha = draw(st.floats(0.01, 0.999))
    values = {"alpha": alpha, "beta": alpha * draw(st.floats(0, 0.999))}
    values |= {"b": draw(st.floats(-1, 1.5)), "c": draw(st.floats(-0.5, 1.5))}
    values |= {"t_d": draw(st.floats(0, 1)), "tau_s": draw(st.floats(0.003, 5))}
    std = {name: draw(st.sampled_from([0, 0.001, 0.3])) for name in STD}
    point = draw(st.floats(500, 8000)), draw(st.floats(5, 100))
    return converged(*point, values=values, std=std)


@settings(max_examples=40)
@given(st.lists(any_result(), min_size=1, max_size=6), st.booleans())
def test_every_cell_is_a_valid_model(results, smooth):
    cells = [c for c in build_maps(results, smooth=smooth).banks[1].values() if c.entries]
    assert sum(cell.runs for cell in cells) >= 1
    for cell in cells:
        found = cell.values
        assert found["a"] + found["b"] + found["c"] == pytest.approx(1)
        assert 0 <= found["beta"] < found["alpha"] < 1
        assert min(found["tau_s"], found["tau_slow"]) > 0 <= found["t_d"]
        assert all(math.isfinite(e.value + (e.std or 0)) for e in cell.entries.values())


@pytest.mark.parametrize("per_update", [1, 3])
def test_a_single_film_is_its_own_reduction(per_update):
    found = one_film(Film(0.8, 0.2, 0.7, 0.0, 0.3), 0.02, per_update)
    assert found == pytest.approx((0.7, -0.02 / math.log(0.8), 0), abs=1e-3)


def test_the_reduction_equals_a_fit_by_scipy():
    film, k = Film(0.975, 0.33, 0.32, 0.37, 0.31), np.arange(1000)

    def single(k, x, tau_s):
        return 1 - x * np.exp(-k * 0.02 / tau_s)

    best, _ = curve_fit(single, k, film.step_response(1000), (0.5, 0.5))
    gap_pct = 100 * abs(single(k, *best) - film.step_response(1000)).max()
    assert one_film(film, 0.02) == pytest.approx((*best, gap_pct), rel=1e-3)
