"""Tables that are fitted as a whole, judged on the virtual engine and by plain arithmetic."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from mixid import InputError, Settings
from mixid.calibration.fit import fit_tables
from mixid.model.calibration import Calibration, Engine
from mixid.model.strategies import strategies
from mixid.model.tables import Axis, Table
from mixid.results.evidence import Excursion
from mixid.results.result import Conditions
from tests.support.calibrations import (
    excursion_pct,
    factory_calibration,
    least_excursion_pct,
    perfect_results,
)

POINTS = [(speed, load) for speed in (2000, 3000) for load in (30, 50)]
SPEEDS = Axis("speed", np.array([700.0, 2000, 2500, 3000, 6000]))
LOADS = Axis("load", np.array([10.0, 20, 30, 40, 50, 60, 80]))


@functools.cache
def results():
    return perfect_results({}, POINTS)


@functools.cache
def of_the_virtual_ecu(name):
    return fit_tables(factory_calibration(name), results(), Settings())


def table(label, value, step, *axes, low=0.0):
    levels = low + step * np.arange(256)
    values = np.full([len(axis.points) for axis in axes], float(value))
    return Table(label, axes, values, (levels[0], levels[-1]), levels)


def calibration(name="x-tau", **tables):
    """A list gives a quantity one table for each bank."""
    strategy = strategies()[name]
    lists = {key: each if isinstance(each, list) else [each] for key, each in tables.items()}
    return Calibration(
        strategy,
        Engine(3, 2, 3, (500.0, 7000.0)),
        {it.label: it for each in lists.values() for it in each},
        {key: tuple(it.label for it in each) for key, each in lists.items()},
        {key: it.fixed for key, it in strategy.quantities.items() if key not in tables},
    )


def x_tau(*axes, x_step=1 / 256, **others):
    usual = {
        "lag": table("LAG", 0.12, 0.002, *axes),
        "x": table("X", 0.25, x_step, *axes),
        "tau": table("TAU", 0.1, 0.004, *axes),
    }
    return calibration(**{key: it for key, it in (usual | others).items() if it})


def fitted(tables, found=None):
    return fit_tables(tables, found or results(), Settings())


def most_negative_pole(tables):
    """Of x-tau, on a fine grid of all that an ECU can meet."""
    speed, load = np.meshgrid(np.linspace(500, 7000, 261), np.linspace(5, 100, 96))

    def looked_up(it):
        at = [np.clip({"speed": speed, "load": load}[name], *p[[0, -1]]) for name, p in it.axes]
        interpolate = RegularGridInterpolator([axis.points for axis in it.axes], it.values)
        return interpolate(np.stack(at, axis=-1)) if at else it.values

    x, tau_s = looked_up(tables["X"]), looked_up(tables["TAU"])
    return ((np.exp(-120 / (speed * tau_s)) - x) / (1 - x)).min()


@pytest.mark.parametrize("name", ["x-tau", "film-mass"])
def test_the_new_tables_come_near_the_strategys_best_on_the_virtual_engine(name):
    found = of_the_virtual_ecu(name)
    for point, predicted in zip(POINTS, found.predictions[::2], strict=True):
        new, least = excursion_pct(found.new, {}, point), least_excursion_pct(name, {}, point)
        assert new < min(1.5 * least, 0.7 * excursion_pct(found.old, {}, point))
        assert predicted.new.rms == pytest.approx(new, rel=0.25)
        assert predicted.best.rms == pytest.approx(least, rel=0.3)  # `least` has no dead band


@pytest.mark.parametrize("name", ["x-tau", "film-mass"])
def test_only_reached_cells_change_and_they_hold_what_the_ecu_can(name):
    found = of_the_virtual_ecu(name)
    for label, new in found.new.tables.items():
        old, is_reached = found.old.tables[label], found.reached[label]
        assert new.axes is old.axes
        assert np.array_equal(new.values[~is_reached], old.values[~is_reached])
        assert np.isin(new.values[is_reached], new.levels).all()


def test_warm_results_leave_the_cold_cells_and_the_dead_band():
    found = of_the_virtual_ecu("film-mass")
    coolant_c = found.new.tables["KFBAKL"].axes[0].points
    assert coolant_c[found.reached["KFBAKL"].any(axis=1)].tolist() == [81, 105]
    assert not found.reached["DUKK"]
    assert any("ZUKK, which act on a cold engine" in note for note in found.notes)


def test_the_films_mass_keeps_its_slope_beyond_the_measured_loads():
    found = of_the_virtual_ecu("film-mass")
    old, new = (np.diff(each.tables["WFRL"].values) for each in (found.old, found.new))
    beyond = ~(found.reached["WFRL"][1:] & found.reached["WFRL"][:-1])
    assert new[beyond] == pytest.approx(old[beyond], rel=0.1) and (new > 0).all()


def test_a_step_reaches_the_cells_beside_it_and_those_between_points_are_filled_smoothly():
    found = fitted(x_tau(SPEEDS, LOADS))
    expected = np.zeros((5, 7), bool)
    expected[[1, 3], 1:6] = expected[2, 2:5] = True
    assert np.array_equal(found.reached["LAG"], expected)
    slow, between, fast = found.new.tables["LAG"].values[1:4, 3]
    assert fast < between < slow


@pytest.mark.parametrize(
    "tables",
    [
        x_tau(SPEEDS, LOADS),
        x_tau(LOADS, SPEEDS, x_step=1 / 16),
        x_tau(Axis("speed", SPEEDS.points[1:]), LOADS),
        x_tau(),
    ],
    ids=["maps", "coarse steps", "no cell for idle", "single values"],
)
def test_the_tables_are_stable_between_and_beyond_their_cells(tables):
    found = fitted(tables)
    assert most_negative_pole(found.new.tables) > -0.985
    assert np.mean([each.new.rms / each.old.rms for each in found.predictions]) < 0.9


def test_a_flaw_is_new_ringing_anywhere_and_not_that_of_the_dataset():
    old = x_tau(SPEEDS, LOADS)
    x, tau_s = (old.tables[label].values.copy() for label in ("X", "TAU"))
    x[4, 5:], tau_s[4, 5:] = (0.85, 0.5), (0.06, 0.004)
    assert old.holding({"X": x, "TAU": tau_s}).flaw(old).startswith("bank 1 is unstable")
    assert "X has a value outside" in old.holding({"X": x - 1}).flaw(old)
    x[0, 0] = 0.9
    ringing = old.holding({"X": np.where(x == 0.9, x, 0.25)})
    assert ringing.flaw(old) and fitted(ringing).new.tables["X"].values[0, 0] == 0.9


def test_the_others_make_up_for_a_quantity_with_no_label():
    with_lag, without = (fitted(x_tau(SPEEDS, LOADS, **it)) for it in ({}, {"lag": None}))
    known = fitted(replace(without.old, fixed={"lag": 0.15}))
    assert "lag = 0;" in without.notes[0] and without.predictions[0].are_tables_the_limit
    x = [each.new.tables["X"].values[1, 2] for each in (without, known, with_lag)]
    assert x[0] < 0.1 and 0.3 < x[1] < x[2]


def with_lag(result, factor, doubt_pct=0.0, **changes):
    tau_s = result.parameters.tau_s.model_copy(
        update={"value": factor * result.parameters.tau_s.value}
    )
    benefit = result.checks.compensation
    doubt = Excursion(peak_pct=9, rms_pct=np.hypot(benefit.if_exact.rms_pct, doubt_pct))
    checks = {"compensation": benefit.model_copy(update={"compensated": doubt})}
    update = {
        "parameters": result.parameters.model_copy(update={"tau_s": tau_s}),
        "checks": result.checks.model_copy(update=checks),
    }
    return result.model_copy(update=update | changes)


def test_a_doubtful_result_counts_for_less():
    sound = results()[0]
    tables = x_tau(x=None, tau=None)

    def lag_s(*doubts_pct):
        others = [with_lag(sound, 2, it, id="other", load_pct=45.0) for it in doubts_pct]
        return float(fitted(tables, [sound, *others]).new.tables["LAG"].values)

    assert lag_s() < lag_s(5.0) + 0.001 < 1.1 * lag_s() < 1.4 * lag_s() < lag_s(0.0)


def test_each_bank_gets_its_own_table():
    first, second = results()[:2]
    lags = [table("LAG1", 0.12, 0.002), table("LAG2", 0.12, 0.002)]
    tables = fitted(x_tau(lag=lags, x=None, tau=None), [first, with_lag(second, 2)]).new.tables
    assert tables["LAG2"].values > 1.8 * tables["LAG1"].values


def test_a_table_over_pressure_needs_results_that_state_it():
    tables = x_tau(Axis("pressure", np.array([20.0, 40, 60, 80, 100])))
    with pytest.raises(InputError, match="LAG is over manifold pressure"):
        fitted(tables)
    stated = results()[0].model_copy(update={"conditions": Conditions(manifold_pressure_kpa=70)})
    assert fitted(tables, [stated]).reached["LAG"].tolist() == [False, False, True, True, False]


def test_two_films_do_better_than_one_and_the_fit_says_so():
    shares = {name: table(name, 0.1, 1 / 64, SPEEDS, low=-2) for name in ("a", "b")}
    poles = {name: table(name, 0.3, 1 / 256, SPEEDS) for name in ("alpha", "beta")}
    at_one_point = perfect_results({}, [(4000, 50)])
    two = fitted(
        calibration("two-film", lag=table("LAG", 0.1, 0.002), **shares, **poles), at_one_point
    )
    one = fitted(x_tau(SPEEDS), at_one_point)
    assert two.predictions[0].new.rms < 0.7 * one.predictions[0].new.rms
    assert [any("is the limit" in note for note in each.notes) for each in (two, one)] == [
        False,
        True,
    ]
