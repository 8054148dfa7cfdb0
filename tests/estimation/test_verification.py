"""The figures that the verdict judges, each against a plain calculation or a made-up case."""

import functools
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from mixid.estimation.checks import verification
from mixid.estimation.checks.verification import excitation_of, verify
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.cleaning import after_outlier
from mixid.estimation.filter.problem import Stretch
from mixid.estimation.fit.uncertainty import timing_stds
from mixid.estimation.methods import estimate
from mixid.sampling.samples import BusErrors
from mixid.settings.engine import PrecisionLimits
from mixid.signals import Signal
from tests.support.runs import changed, simulated

LIMITS = PrecisionLimits()
EXACT_BUS = BusErrors()


@functools.cache
def found():
    """The estimate of a short run with two stretches and some outliers."""
    run = simulated(air_s=3, fuel_s=3, bus_period_s=0.01)
    signals = changed(run.signals, Signal.AIR_FLOW_KG_H, lambda values: np.nan * values, 6.3, 6.8)
    signals = changed(signals, Signal.LAMBDA_1, lambda values: values + 0.3, 8, 8.03)
    result = estimate(run._replace(signals=signals).samples(), run.settings)
    assert len(result.fit.problem.stretches) == 2
    assert result.fit.problem.skipped.any()
    return result


def with_problem(**changes):
    fit = found().fit
    return replace(found(), fit=replace(fit, problem=replace(fit.problem, **changes)))


def with_inputs(air, fuel, **changes):
    """With other inputs, each a function of the marks' numbers within a stretch."""

    def swapped(stretch):
        marks = np.arange(len(stretch.mark_s))
        mark_s = stretch.mark_s[0] + marks / 50
        return Stretch.of(mark_s, air(marks), fuel(marks), stretch.readings)

    return with_problem(stretches=list(map(swapped, found().fit.problem.stretches)), **changes)


def sound_and_modelled(fit):
    """The readings that no outlier touches, and the simulation scaled to their mean."""
    problem = fit.problem
    sound, unscaled = (
        problem.scored & ~after_outlier(problem, fit.model),
        problem.simulate(fit.model),
    )
    return sound, unscaled * problem.reading[sound].mean() / unscaled[sound].mean()


def test_the_errors_are_those_of_the_simulation_at_its_best_gain():
    fit, (sound, modelled) = found().fit, sound_and_modelled(found().fit)
    reading, scored = fit.problem.reading, fit.problem.scored
    errors_pct = 100 * (modelled / reading - 1)[scored]
    expected = {
        "mean_abs_error_pct": abs(errors_pct).mean(),
        "unexplained_pct": 100 * (reading - modelled)[sound].std() / reading[sound].std(),
        "outliers_pct": 100 * fit.problem.skipped.sum() / len(reading),
    }
    verified = verify(found(), LIMITS, EXACT_BUS)
    for record in (verified.figures, verified.checks):
        assert {name: getattr(record, name) for name in expected} == pytest.approx(expected)
    assert verified.checks.mean_error_pct == pytest.approx(errors_pct.mean())
    np.testing.assert_allclose(verified.modelled, modelled)
    at_gain = replace(fit.problem, start_gain=verified.gain).simulate(fit.model)
    np.testing.assert_allclose(at_gain, modelled)


def test_a_sensor_that_reads_zero_gives_finite_figures():
    dead = with_problem(reading=0 * found().fit.problem.reading)
    figures = verify(dead, LIMITS, EXACT_BUS).figures
    assert (figures.mean_abs_error_pct, figures.unexplained_pct) == (0, 0)


def test_the_other_figures_come_from_the_estimate():
    limits = PrecisionLimits(tau_s_pct=99, t_d_ms=99, alpha=9, beta=1e-9, a=1e-9, b=1e-9, c=9)
    figures, checks, *_ = verify(found(), limits, EXACT_BUS)
    assert figures.precise == {"tau_s", "t_d", "alpha", "c"}
    assert not figures.has_free_exhaust
    assert verify(replace(found(), model_name="full"), limits, EXACT_BUS).figures.has_free_exhaust
    assert figures.excitation == excitation_of(found().fit.problem)
    assert figures.disagreements == verification._disagreements(found().fit, limits)
    assert checks.parts_disagree_sigmas == max(each.sigmas for each in figures.disagreements) > 0
    assert checks.input_correlation_sigmas == max(each.sigmas for each in figures.correlations) > 0
    c = found().parameters(limits).c
    assert figures.most_c == c.value + c.std
    assert figures.at_bound == verification._at_bound(found())
    assert figures.expected_gain == found().fit.expected_gain
    biased = replace(
        found(),
        likeliest=mock.Mock(
            fit=mock.Mock(expected_gain=7, normal=found().fit.normal, prior=found().fit.prior)
        ),
    )
    assert verify(biased, LIMITS, EXACT_BUS).figures.expected_gain == 7


def test_the_bus_takes_the_larger_share_of_the_limits_on_dead_time_and_c():
    def share(bus):
        return verify(found(), LIMITS, bus).figures.bus_share

    assert share(BusErrors(delay_s=0.0015)) == pytest.approx(0.5)
    shifted = BusErrors(delay_s=0.0001, fuel_shift_s=0.005)
    assert share(shifted) == pytest.approx(timing_stds(found().fit, shifted)[1] / 0.04)


def test_an_excitation_lasts_from_its_first_large_step_to_its_last():
    def pulse(height, first, last):
        return lambda marks: height * ((first <= marks) & (marks < last))

    def excitation(air, fuel, **changes):
        problem = with_inputs(air, fuel, **changes).fit.problem
        return excitation_of(replace(problem, stretches=problem.stretches[:1]))

    long, short = pulse(3, 10, 110), pulse(0.75, 20, 45)
    marks = np.arange(len(found().fit.problem.stretches[0].mark_s))
    assert excitation(long, short) == pytest.approx((long(marks).std(), short(marks).std(), 2, 0.5))
    assert excitation(short, long).air_s == pytest.approx(0.5)
    assert excitation(short, long, steps=4).air_s == pytest.approx(0.5 + 3 / 50)
    for height, length_s in [(0.25, 1.0), (0.249, 0.5)]:  # a large step is a third of the largest
        later = pulse(height, 60, 70)
        both = excitation(long, lambda marks, later=later: short(marks) + later(marks))
        assert both.fuel_s == pytest.approx(length_s)


def test_each_path_is_measured_by_its_own_answer_and_time_constant():
    fit = found().fit
    problem, figures = fit.problem, verify(found(), LIMITS, EXACT_BUS).figures
    for path, alone, spread in [
        (figures.air, {p.SHARE_SUM: 0.0}, figures.excitation.air_spread),
        (figures.fuel, {p.AIR_GAIN: 0.0}, figures.excitation.fuel_spread),
    ]:
        at_unit_gain = replace(problem, start_gain=1.0).simulate(fit.model.moved(alone))
        assert path.answer == pytest.approx(at_unit_gain[problem.scored].std() / spread)
    assert figures.air.time_constant_s == pytest.approx(np.exp(fit.model.theta[p.LOG_MANIFOLD]))
    assert figures.fuel.time_constant_s == pytest.approx(-0.02 / np.log(fit.model.film.alpha), 1e-3)
    assert verification._answer(problem, fit.model, 0.0) < 1e9


@pytest.mark.parametrize(
    ("name", "value", "prior_std", "is_at_bound"),
    [
        ("t_d", 0.0009, 1.0, True),
        ("t_d", 0.001, 1.0, False),
        ("alpha", 0.9971, 0.3, True),
        ("alpha", 0.9969, 0.3, False),
        ("residual_share", -0.2, 0.0034, True),
        ("residual_share", -0.2, 0.001 / 0.3, False),
        ("beta", 0.0, 0.15, False),
        ("mixing_s", 0.0, 0.005, False),
        ("injection_lead_cycles", 0.0, 0.35, False),
    ],
)
def test_a_parameter_is_at_its_bound_within_one_std(name, value, prior_std, is_at_bound):
    theta = p.MEAN.copy()
    theta[p.INDEX[name]] = value
    normal = SimpleNamespace(mean=theta, std=np.full(p.COUNT, 0.001))
    fit = SimpleNamespace(normal=normal, prior=SimpleNamespace(std=np.full(p.COUNT, prior_std)))
    for estimate_ in (mock.Mock(fit=fit, likeliest=None), mock.Mock(likeliest=mock.Mock(fit=fit))):
        assert verification._at_bound(estimate_) == ((name,) if is_at_bound else ())


def parts_with(pulls, information=1e6, prior=1e4):
    """A fit of four parts that know each parameter equally. `pulls` moves some parts' estimates."""
    scores = np.zeros((4, 6, p.COUNT))
    for (part, name), pull in pulls.items():
        scores[part, :, p.INDEX[name]] = pull * information / 6
    unit = np.eye(p.COUNT)
    blocks = scores.reshape(24, -1), np.tile(information / 6 * unit, (24, 1, 1))
    return SimpleNamespace(
        model=SimpleNamespace(is_by_pressure=False),
        last=SimpleNamespace(per_block=blocks),
        of_prior=SimpleNamespace(information=prior * unit),
        information=(4 * information + prior) * unit,
    )


def test_each_part_is_compared_with_the_rest_the_last_part_first():
    pulls = {(3, "alpha"): -0.1, (3, "c"): 0.2, (0, "c"): 0.05}
    gaps = verification._disagreements(parts_with(pulls), LIMITS)
    assert len(gaps) == 4 * 4
    std = (1 / 1.01e6 + 1 / 3.01e6) ** 0.5
    for index, name, gap, limit in [
        (0, "c", 0.2 / 1.01 - 0.05 / 3.01, 0.04),
        (1, "alpha", 0.1 / 1.01, 0.05),
        (4, "c", 0.25 / 3.01, 0.04),
        (12, "alpha", 0.1 / 3.01, 0.05),
        (13, "c", 0.2 / 3.01 - 0.05 / 1.01, 0.04),
    ]:
        assert gaps[index] == (name, pytest.approx(gap / std), pytest.approx(gap / limit))


def test_a_part_that_knows_little_of_a_parameter_is_not_compared():
    def sigmas(std_in_limits):
        information = (1 + 1 / 3) / (0.04 * std_in_limits) ** 2
        fit = parts_with({(3, "c"): 1}, information, prior=0)
        return max(gap.sigmas for gap in verification._disagreements(fit, LIMITS))

    assert sigmas(2.99) == pytest.approx(1 / (0.04 * 2.99))
    assert sigmas(3.01) == 0


def test_each_part_is_weighed_by_its_own_information():
    fit = parts_with({(3, "c"): 1}, prior=0)
    fit.last.per_block[1][:6] *= 2
    fit.information *= 5 / 4
    assert verification._disagreements(fit, LIMITS)[0].limits == pytest.approx(1 / 0.04)


@functools.cache
def plain_correlations():
    """Lag by lag, from each reading's own firing."""
    fit, (sound, modelled) = found().fit, sound_and_modelled(found().fit)
    problem, scored = fit.problem, np.isfinite(fit.last.variance)
    innovations = (problem.reading - fit.last.prediction) / fit.last.variance**0.5
    firings = problem.mark_at(fit.model.dead_time_s).astype(int)
    correlations = []
    for name, field in [("injection time", "fuel"), ("air flow", "air")]:
        sigmas, misfits = [], []
        for lag in range(-10, 50):
            steps = []
            for stretch in problem.stretches:
                values = getattr(stretch, field)
                steps += [
                    values[mark] - values[mark - 1] if 0 < mark < len(values) else 0.0
                    for mark in firings[stretch.readings] - lag
                ]
            of_scored, of_sound = np.array(steps)[scored], np.array(steps)[sound]
            sigmas.append(abs(innovations[scored] @ of_scored) / np.linalg.norm(of_scored))
            misfits.append(abs((problem.reading - modelled)[sound] @ of_sound) / sum(of_sound**2))
        correlations.append((name, pytest.approx(max(sigmas)), pytest.approx(max(misfits))))
    return correlations


def test_the_error_is_correlated_with_the_steps_of_each_input_at_every_lag():
    assert list(verify(found(), LIMITS, EXACT_BUS).figures.correlations) == plain_correlations()


def test_a_correlation_is_looked_for_from_10_marks_before_a_step_to_49_after_it():
    fit = with_inputs(lambda marks: 1, lambda marks: marks >= 60).fit
    firings = fit.problem.mark_at(fit.model.dead_time_s).astype(int)
    for lag, misfit in [(-11, 0), (-10, 0.5), (49, 0.5), (50, 0)]:
        of_fuel, _ = verification._correlations(fit, 0.5 * (firings == 60 + lag))
        assert of_fuel.step_misfit == pytest.approx(misfit), lag


def test_an_input_at_rest_has_no_correlation():
    figures = verify(with_inputs(lambda marks: 1, lambda marks: 1), LIMITS, EXACT_BUS).figures
    assert [each[1:] for each in figures.correlations] == [(0, 0)] * 2
