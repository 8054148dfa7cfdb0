"""The strategy rusefi, judged by a model of the ECU that was written apart from it."""

import functools
import itertools
import math

import numpy as np
import pytest

from mixid import InputError, Settings
from mixid.calibration.tune_fit import fit_tune
from mixid.ecu.tables import engine_of
from mixid.ecu.tune_wall import Wall
from mixid.model.strategies.rusefi import Rusefi
from mixid.model.strategies.strategy import Firing
from mixid.results.result import Conditions
from mixid.simulator.ecu.rusefi_wall import RusefiWall
from mixid_drivers.datasets.tune import Tune
from tests.support.rusefi_steps import OFF, excursion_pct, true_results
from tests.support.tunes import CONSTANTS, CURVES, USUAL, constants_in, tune_text

POINTS = ((1500, 20), (2000, 60), (3000, 40), (4500, 40))
BASIC = {"complexWallModel", "wwaeTau", "wwaeBeta"}
ADVANCED = {"complexWallModel", *(it for it in USUAL if it.endswith(("Bins", "Values")))}


@functools.cache
def results(points=POINTS, air_input="pressure", coolant_c=90):
    return true_results({"coolant_c": coolant_c}, points, air_input)[::2]


def fit(found=None, form="auto", min_speed_rpm=500, **changes):
    """With the constants of its partial tune."""
    calibration = {"strategy": "rusefi", "dataset": "my.msq", "wall_model": form}
    settings = Settings(calibration=calibration, limits={"min_speed_rpm": min_speed_rpm})
    wall = Wall.of(Tune("my.msq", tune_text(**changes).encode("latin-1")))
    made = fit_tune(wall, engine_of(settings), found or results(), settings)
    return made, constants_in(made.text(settings.export, "msqpart").encode())


def product(tune, name):
    return np.outer(tune[f"ww{name}CltValues"], tune[f"ww{name}MapValues"])


@pytest.mark.parametrize(
    ("tau_s", "beta"),
    [(0.3, 0.3), (0.05, 0.7), (0.02, 0.3), (0.009, 0.3), (0.3, 0.009), (2.0, 0.9)],
    ids=["usual", "clamped", "beyond the series", "off by tau", "off by beta", "no fuel"],
)
def test_it_injects_as_the_ecu_does(tau_s, beta):
    air = np.repeat([1.0, 1.3, 0.7], 24)
    firing = Firing(np.array([2000.0]), np.array([50.0]), cylinders=4, banks=1, films=1)
    values = {"tau": tau_s / 2, "beta": beta / 0.8, "tau_factor": 2.0, "beta_factor": 0.8}
    found = Rusefi().fuel(
        air[:, None], firing, lambda name, load: np.full(load.shape, values[name])
    )
    wall = RusefiWall({"wwaeTau": tau_s, "wwaeBeta": beta})
    assert found[:, 0] == pytest.approx(
        [wall.inject(k % 4, it, 2000, 50, 90) for k, it in enumerate(air)]
    )


def test_the_ecus_model_has_aquinos_step_with_beta_no_more_than_alpha():
    def first_extra(tau_s, beta):
        wall = RusefiWall({"wwaeTau": tau_s, "wwaeBeta": beta})
        return [wall.inject(0, wanted, 2000, 50, 90) for wanted in (1.0, 1.1)][1] - 1

    assert first_extra(0.3, 0.4) == pytest.approx(0.1 / 0.6)
    assert first_extra(0.06, 0.9) == pytest.approx(0.1 / (1 - math.exp(-1)))


@pytest.mark.parametrize(
    ("form", "today"), [("constants", CONSTANTS), ("curves", CONSTANTS), ("auto", CURVES)]
)
def test_the_partial_tune_does_as_predicted_on_the_virtual_engine(form, today):
    made, new = fit(form=form, complexWallModel=today)
    assert new.keys() == (BASIC if form == "constants" else ADVANCED)
    old, ratios = USUAL | {"complexWallModel": today}, []
    for point, predicted in zip(POINTS, made.fitted.predictions, strict=True):
        before, after = (excursion_pct(tune, {}, point) for tune in (old, old | new))
        ratios.append(after / before)
        assert (predicted.old.rms, predicted.new.rms) == pytest.approx((before, after), rel=0.35)
    assert max(ratios) < 1


def test_no_constants_on_a_grid_do_much_better_on_the_virtual_engine():
    def cost(tune):
        return np.hypot(*(excursion_pct(tune, {}, point) for point in POINTS[1:3]))

    _, new = fit(results(POINTS[1:3]), "constants")
    grid = itertools.product((0.12, 0.15, 0.2), (0.35, 0.45, 0.55, 0.65))
    least = min(cost({"wwaeTau": tau_s, "wwaeBeta": beta}) for tau_s, beta in grid)
    assert cost(new) < 1.1 * least < 0.6 * cost(OFF)


def test_from_constants_to_curves_the_other_cells_do_what_the_constants_did():
    _, new = fit(form="curves")
    assert new["complexWallModel"] == CURVES
    assert [new[it] for it in ("wwCltBins", "wwMapBins")] == [
        USUAL["wwCltBins"],
        USUAL["wwMapBins"],
    ]
    for name in ("Tau", "Beta"):
        constant = USUAL[f"wwae{name}"]
        assert new[f"ww{name}CltValues"][:5] == [constant] * 5
        assert new[f"ww{name}MapValues"][5:] == [1.0] * 3
        assert product(new, name)[:5, :5].mean() == pytest.approx(constant, rel=0.08)
        warm = new[f"ww{name}CltValues"][5:]
        assert warm == pytest.approx([warm[1]] * 3, abs=0.04) and abs(warm[1] - constant) > 0.1


def test_curves_in_force_keep_their_other_cells_and_what_the_cold_ones_mean():
    made, new = fit(complexWallModel=CURVES)
    for name in ("Tau", "Beta"):
        assert new[f"ww{name}CltValues"][:5] == USUAL[f"ww{name}CltValues"][:5]
        assert new[f"ww{name}MapValues"][5:] == USUAL[f"ww{name}MapValues"][5:]
        cold = [product(tune, name)[:5, :5].mean() for tune in (new, USUAL)]
        assert cold[0] == pytest.approx(cold[1], rel=0.1)
    for label in made.fitted.new.tables:
        assert new[label] == [round(value, 2) for value in new[label]]
        assert 0 <= min(new[label]) <= max(new[label]) <= (1 if "BetaClt" in label else 2.5)


@pytest.mark.parametrize(
    "off",
    [{"wwaeTau": 0.0}, {"wwaeBeta": 0.0}, {"complexWallModel": CURVES, "wwBetaMapValues": [0] * 8}],
)
def test_a_model_that_is_off_stays_off_where_nothing_was_measured(off):
    made, new = fit(form="curves", **off)
    assert not product(new, "Beta")[:5].any() and product(new, "Beta")[6].min() > 0.3
    assert product(new, "Tau").min() >= 0.12
    for it in made.fitted.predictions:
        assert it.old.rms == pytest.approx(it.uncompensated.rms, rel=0.02)


@pytest.mark.parametrize("form", ["constants", "curves"])
def test_tau_stays_above_one_revolution_at_the_lowest_speed(form):
    def least_s(new):
        return new["wwaeTau"] if form == "constants" else product(new, "Tau").min()

    steep = {"complexWallModel": CURVES, "wwTauMapValues": [0.45, 0.5, 1, 1, 1, 0.45, 0.45, 0.45]}
    (made, held), (_, free) = (fit(form=form, min_speed_rpm=it, **steep) for it in (500, 1200))
    assert 0.05 <= least_s(free) < 0.11 and least_s(held) >= 0.12 - 1e-9
    assert any("tau is held at 0.12 s" in note for note in made.fitted.notes)


def test_it_says_what_the_clamp_costs():
    made, new = fit(results(((2000, 40),)), min_speed_rpm=2000)
    alpha = math.exp(-120 / 2000 / new["wwaeTau"])
    assert new["wwaeBeta"] > 0.95 * alpha and (made.clamp.held, made.clamp.sites) == (1, 1)
    assert made.clamp.fitted_without < 0.8 * made.clamp.fitted
    left = excursion_pct(new, {}, (2000, 40)) / excursion_pct(OFF, {}, (2000, 40))
    assert made.clamp.fitted == pytest.approx(left, rel=0.25)
    cost = round(100 * made.clamp.fitted) - round(100 * made.clamp.fitted_without)
    assert f"costs {cost}%" in str(made.clamp)


def test_a_cold_engine_gets_curves_and_gains_by_them():
    point = ((2000, 40),)
    warm, cold = results(point), results(point, coolant_c=30)
    (_, constants), (_, curves), (_, only_cold) = fit(warm), fit(warm + cold), fit(cold)
    assert (constants.keys(), curves.keys(), only_cold.keys()) == (BASIC, ADVANCED, ADVANCED)
    assert only_cold["wwTauCltValues"][5:] == [USUAL["wwaeTau"]] * 3
    before, after = (excursion_pct(it, {"coolant_c": 30}, *point) for it in (constants, curves))
    assert after < 0.8 * before


def test_curves_are_chosen_only_where_they_gain():
    one = results(((2000, 40),))[0]

    def at(load_pct, result=one):
        conditions = Conditions(coolant_c=90, manifold_pressure_kpa=load_pct)
        keys = {"load_pct": load_pct, "id": str(load_pct), "conditions": conditions}
        return result.model_copy(update=keys)

    thin = {name: it.model_copy() for name, it in one.parameters}
    moved = 0.5 * thin["a"].value
    for name, change in (("a", -moved), ("c", moved)):
        thin[name] = thin[name].model_copy(update={"value": thin[name].value + change})
    other = one.model_copy(update={"parameters": one.parameters.model_copy(update=thin)})
    assert fit([at(30), at(80, other)])[1].keys() == ADVANCED
    # A MAF leads the charge, so this engine does best with no wall model at either load.
    by_flow = results(((2000, 30), (2000, 60)), "hfm")
    made, new = fit(by_flow, fuelAlgorithm="MAF Air Charge")
    assert new.keys() == BASIC and new["wwaeBeta"] < 0.01
    assert any("switches wall wetting off" in note for note in made.fitted.notes)


def test_constants_serve_where_the_curves_cannot():
    bare = [it.model_copy(update={"conditions": Conditions()}) for it in results()]
    old_firmware = dict.fromkeys(ADVANCED)
    for found, changes, words in (
        (bare, {}, "manifold"),
        (None, {"wwMapBins": [0] * 8}, "wwMapBins: it does not rise"),
        (None, old_firmware, "no wall curves"),
    ):
        made, new = fit(found, **changes)
        assert new.keys() == BASIC - changes.keys() and words in made.fitted.notes[0]
        with pytest.raises(InputError, match=words):
            fit(found, "curves", **changes)


def test_axes_in_other_units_mean_the_same_and_stay_as_they_are():
    fahrenheit = [1.8 * it + 32 for it in USUAL["wwCltBins"]]
    _, new = fit(form="curves", units={"wwCltBins": "F"}, wwCltBins=fahrenheit)
    assert new["wwCltBins"] == pytest.approx(fahrenheit)
    assert new["wwBetaCltValues"] == pytest.approx(fit(form="curves")[1]["wwBetaCltValues"])


def test_the_air_is_taken_as_the_tune_meters_it():
    by_flow, by_pressure = (fit(results(POINTS, it), "constants")[1] for it in ("hfm", "pressure"))
    assert by_flow["wwaeBeta"] == pytest.approx(by_pressure["wwaeBeta"], rel=0.05)
    assert by_flow["wwaeBeta"] > 0.3
    with pytest.raises(InputError, match="meters by its MAF sensor, but the results"):
        fit(fuelAlgorithm="MAF Air Charge")
