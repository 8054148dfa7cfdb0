"""Each rule of the verdict, at its limit and just beyond, with every other figure sound."""

import pytest

from mixid.estimation.checks.verdict import (
    Correlation,
    Disagreement,
    Excitation,
    Figures,
    PathModel,
    determined,
    excited_parameters,
    reason_not_converged,
    shows_the_bench,
)

ALL = frozenset({"tau_s", "t_d", "alpha", "beta", "a", "b", "c"})
SOUND = Figures(
    precise=ALL,
    has_free_exhaust=False,
    excitation=Excitation(air_spread=0.05, fuel_spread=0.05, air_s=10.0, fuel_s=10.0),
    air=PathModel(answer=0.5, time_constant_s=0.125),
    fuel=PathModel(answer=0.5, time_constant_s=0.0625),
    most_c=0.2,
    at_bound=(),
    outliers_pct=0.0,
    mean_abs_error_pct=0.3,
    unexplained_pct=10.0,
    correlations=(Correlation("air flow", 2.0, 0.01),),
    disagreements=(Disagreement("c", 1.0, 0.2),),
    bus_share=0.1,
    expected_gain=0.01,
)


def excited(**changes):
    return {"excitation": SOUND.excitation._replace(**changes)}


def correlated(sigmas, step_misfit):
    return {
        "correlations": (*SOUND.correlations, Correlation("injection time", sigmas, step_misfit))
    }


def disagreeing(sigmas, limits):
    return {"disagreements": (*SOUND.disagreements, Disagreement("alpha", sigmas, limits))}


FLAWS = [
    ({"outliers_pct": 25.1}, "25% of the lambda readings are outliers"),
    ({"mean_abs_error_pct": 5.1}, "mean error 5.1%"),
    ({"unexplained_pct": 70.1}, "leaves 70% of lambda's spread"),
    (correlated(5.1, 0.041), "correlated with the injection time"),
    (disagreeing(4.6, 1.01), "disagree on alpha"),
    ({"fuel": PathModel(0.099, 0.06)}, "does not follow the injection time. Check"),
    ({"air": PathModel(0.099, 0.1)}, "does not follow the air flow. Check"),
    ({"most_c": 0.039}, "No fuel seems to burn at once"),
    ({"at_bound": ("tau_s", "t_d")}, "t_d is at its bound"),
    ({"at_bound": ("alpha", "c")}, "alpha, c lies at the bound"),
    ({"unexplained_pct": 95.0}, "Lambda does not follow"),
    ({"outliers_pct": 30.0} | excited(air_s=0.5), "outliers"),
]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"outliers_pct": 25.0},
        {"mean_abs_error_pct": 5.0},
        {"unexplained_pct": 70.0},
        correlated(5.0, 0.5),
        correlated(50.0, 0.04),
        disagreeing(4.5, 10.0),
        disagreeing(50.0, 1.0),
        excited(air_spread=0.0061, fuel_spread=0.0021, air_s=1.0, fuel_s=1.0),
        {"air": PathModel(0.1, 2.0), "fuel": PathModel(0.1, 2.0)},
        {"expected_gain": 2.0},
        {"most_c": 0.04},
        {"bus_share": 0.9},
        {"precise": ALL - {"beta", "a", "b"}},
    ],
)
def test_within_every_limit_a_run_converges(changes):
    figures = SOUND._replace(**changes)
    assert reason_not_converged(figures) is None
    assert determined(figures) == figures.precise
    assert shows_the_bench(figures)


@pytest.mark.parametrize(("changes", "cause"), FLAWS)
def test_a_flaw_is_named_and_leaves_nothing_determined(changes, cause):
    figures = SOUND._replace(**changes)
    assert cause in reason_not_converged(figures)
    assert not determined(figures)
    assert not shows_the_bench(figures)


@pytest.mark.parametrize(
    ("changes", "cause", "left"),
    [
        (excited(air_spread=0.006), "air path had no excitation", ALL - {"tau_s"}),
        (excited(fuel_spread=0.002), "fuel path had no excitation", {"tau_s", "t_d"}),
        (excited(air_spread=0.0, fuel_spread=0.0), "There was no excitation", set()),
        (excited(air_s=0.9), "lasted only 0.9 s", ALL),
        (excited(fuel_s=0.9), "lasted only 0.9 s", ALL),
        (excited(air_spread=0.0) | {"air": PathModel(0, 0.1)}, "air path had no", ALL - {"tau_s"}),
        (excited(fuel_spread=0.0) | {"fuel": PathModel(0, 0.1)}, "fuel path had", {"tau_s", "t_d"}),
        ({"expected_gain": 2.1}, "did not settle", ALL),
    ],
)
def test_other_reasons_leave_what_was_determined(changes, cause, left):
    figures = SOUND._replace(**changes)
    assert cause in reason_not_converged(figures)
    assert determined(figures) == excited_parameters(figures.excitation, False) == left


@pytest.mark.parametrize("loose", [["tau_s"], ["t_d"], ["alpha"], ["c"], ["t_d", "c"]])
@pytest.mark.parametrize(
    ("bus_share", "cause"), [(0.7, "too short or weak"), (0.71, "timing of the signals")]
)
def test_each_essential_parameter_must_be_precise(loose, bus_share, cause):
    figures = SOUND._replace(precise=ALL.difference(loose), bus_share=bus_share)
    reason = reason_not_converged(figures)
    assert cause in reason
    assert f"determine {', '.join(loose)};" in reason
    assert determined(figures) == figures.precise
    assert shows_the_bench(figures)


def test_a_loose_tau_s_is_put_down_to_an_air_swing_under_three_percent():
    def reason(loose, air_spread):
        changes = excited(air_spread=air_spread)
        return reason_not_converged(SOUND._replace(precise=ALL - {loose}, **changes))

    assert "source of the noise. The air flow varied by only 2.9%;" in reason("tau_s", 0.029)
    assert reason("tau_s", 0.03).endswith("source of the noise.")
    assert reason("c", 0.029).endswith("source of the noise.")


@pytest.mark.parametrize(
    ("changes", "named", "left"),
    [
        ({"air": PathModel(0.5, 2.01)}, "tau_s", ALL - {"tau_s"}),
        ({"fuel": PathModel(0.5, 2.01)}, "alpha, c", {"tau_s", "t_d"}),
        ({"air": PathModel(0.5, 3), "fuel": PathModel(0.5, 3)}, "tau_s, alpha, c", {"t_d"}),
    ],
)
def test_a_time_constant_that_the_run_is_too_short_to_show_is_not_determined(changes, named, left):
    figures = SOUND._replace(**changes)
    assert f"so slow a response to determine {named};" in reason_not_converged(figures)
    assert determined(figures) == left
    assert not shows_the_bench(figures)


@pytest.mark.parametrize(
    ("changes", "left"),
    [({}, ALL), (excited(air_spread=0.0), {"t_d"}), (excited(fuel_spread=0.0), {"t_d", "tau_s"})],
)
def test_only_the_air_path_tells_a_free_exhaust_from_the_film(changes, left):
    assert determined(SOUND._replace(has_free_exhaust=True, **changes)) == left
