"""Measures the figures that the verdict judges: evidence beyond the error bars."""

from typing import NamedTuple

import numpy as np

from mixid.estimation.checks.verdict import (
    Correlation,
    Disagreement,
    Excitation,
    Figures,
    PathModel,
    air_name,
    essential,
)
from mixid.estimation.estimate import Estimate, gradient_of, max_std
from mixid.estimation.filling import fill_time_s
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.cleaning import after_outlier
from mixid.estimation.filter.problem import Model, Problem
from mixid.estimation.fit.gaussian import inverse
from mixid.estimation.fit.optimiser import Fit
from mixid.estimation.fit.uncertainty import timing_stds
from mixid.model.film import time_constant_s
from mixid.results.result import Checks
from mixid.sampling.samples import BusErrors
from mixid.settings.engine import PrecisionLimits
from mixid.signals import Floats

PARTS = 4
"""The run is cut into so many, and each is compared with the rest."""
MAX_PART_STD = 3.0
"""In limits on std. A part that knows less of a parameter, as its path rests, is not compared."""
BOUND_SIGMAS = 1.0
"""A parameter that is nearer to a bound is at it."""
LEARNT_SHARE = 0.3
"""Of its prior's std. With a smaller one, the data have pinned a parameter down."""
_BOUNDED = [
    index
    for index in p.in_groups(p.DYNAMICS, p.FILM, p.EFFECTS)
    if index not in (p.BETA, p.MIXING, *p.ABSENT_IF_IDEAL)  # an engine may well have none of these
]
_LAGS = range(-10, 50)
"""In marks: where a correlation with an input is looked for."""


class Verification(NamedTuple):
    """What the open-loop simulation and the filter's innovations show of an estimate."""

    figures: Figures
    checks: Checks
    """Those of the figures that a result gives."""
    gain: float
    """The constant gain at which the simulation fits, in the filter's units."""
    modelled: Floats
    """The simulation, at each of the problem's readings."""


def verify(estimate: Estimate, limits: PrecisionLimits, bus: BusErrors) -> Verification:
    """Simulate the model, compare the parts of the run, and correlate the error with the inputs."""
    fit, problem = estimate.fit, estimate.fit.problem
    measured = problem.reading[problem.scored]
    modelled = problem.simulate(fit.model)
    sound = problem.scored & ~after_outlier(problem, fit.model)
    scale = float(problem.reading[sound].mean() / modelled[sound].mean())
    modelled = modelled * scale
    error_pct = 100 * (modelled[problem.scored] - measured) / np.maximum(measured, 0.1)
    residual = np.where(sound, problem.reading - modelled, 0.0)
    dead_time_std_s, c_std = timing_stds(fit, bus)
    excitation, model = excitation_of(problem), fit.model
    figures = Figures(
        precise=frozenset(name for name, each in estimate.parameters(limits) if each.determined),
        has_free_exhaust=estimate.model_name == "full",
        excitation=excitation,
        air=PathModel(
            _answer(problem, model.air_path(), excitation.air_spread),
            fill_time_s(problem) if model.is_by_pressure else model.value("tau_s"),
        ),
        fuel=PathModel(
            _answer(problem, model.fuel_path(), excitation.fuel_spread),
            time_constant_s(model.film.alpha, problem.sample_time_s),
        ),
        most_c=sum(estimate.value_and_std("c")),
        at_bound=_at_bound(estimate),
        outliers_pct=100 * float(np.mean(problem.skipped)),
        mean_abs_error_pct=abs(error_pct).mean(),
        unexplained_pct=100 * residual[sound].std() / max(problem.reading[sound].std(), 1e-9),
        correlations=_correlations(fit, residual),
        disagreements=_disagreements(fit, limits),
        bus_share=max(dead_time_std_s / max_std(limits, "t_d"), c_std / limits.c),
        expected_gain=(estimate.likeliest or estimate).fit.expected_gain,
        too_coarse=tuple(str(each) for each in bus.roundings if each.hides_shape),
        delay_std_s=bus.delay_s,
        is_by_pressure=model.is_by_pressure,
    )
    checks = Checks(
        mean_error_pct=error_pct.mean(),
        mean_abs_error_pct=figures.mean_abs_error_pct,
        unexplained_pct=figures.unexplained_pct,
        parts_disagree_sigmas=max(each.sigmas for each in figures.disagreements),
        input_correlation_sigmas=max(each.sigmas for each in figures.correlations),
        outliers_pct=figures.outliers_pct,
    )
    return Verification(figures, checks, problem.start_gain * scale, modelled)


def excitation_of(problem: Problem) -> Excitation:
    """How much and for how long air and fuel moved."""
    time_s = np.concatenate([stretch.mark_s for stretch in problem.stretches])
    air = np.concatenate([stretch.air for stretch in problem.stretches])
    fuel = np.concatenate([stretch.fuel for stretch in problem.stretches])
    lengths_s = []
    for values in (air, fuel):
        swing = abs(values[problem.steps :] - values[: -problem.steps])
        lengths_s.append(np.ptp(time_s[problem.steps :][swing >= swing.max() / 3]))
    return Excitation(float(air.std()), float(fuel.std()), *map(float, lengths_s))


def _answer(problem: Problem, path: Model, spread: float) -> float:
    swing = problem.simulate(path)[problem.scored].std() / problem.start_gain
    return float(swing / max(spread, 1e-9))


def _at_bound(estimate: Estimate) -> tuple[str, ...]:
    """Only a parameter that the data pin down counts; a loose one may lie anywhere."""
    fit = (estimate.likeliest or estimate).fit
    theta, std = fit.normal.mean, fit.normal.std
    is_stopped = np.minimum(theta - p.LOWER, p.UPPER - theta) < BOUND_SIGMAS * std
    is_stopped &= std < LEARNT_SHARE * fit.prior.std
    return tuple(p.TABLE[index].name for index in _BOUNDED if is_stopped[index])


def _disagreements(fit: Fit, limits: PrecisionLimits) -> tuple[Disagreement, ...]:
    """Each part's estimate against the rest's, both one scoring step from the joint one.

    The last part comes first, and within a part the most certain gap.
    """
    names = essential(fit.model.is_by_pressure)
    gradients = np.array([gradient_of(name) for name in names])
    tolerated = np.array([max_std(limits, name) for name in names])
    scores, informations = (
        each.reshape(PARTS, -1, *each.shape[1:]).sum(axis=1) for each in fit.last.per_block
    )
    found = []
    for score, information in zip(scores[::-1], informations[::-1], strict=True):
        own = inverse(information + fit.of_prior.information)
        rest = inverse(fit.information - information)
        gaps = abs(gradients @ (own @ score - rest @ (scores.sum(axis=0) - score)))
        stds = np.sqrt(np.diag(gradients @ (own + rest) @ gradients.T))
        sigmas = np.where(stds < MAX_PART_STD * tolerated, gaps / stds, 0.0)
        of_part = map(Disagreement, names, sigmas.tolist(), (gaps / tolerated).tolist())
        found += sorted(of_part, key=lambda each: -each.sigmas)
    return tuple(found)


def _correlations(fit: Fit, residual: Floats) -> tuple[Correlation, ...]:
    """The innovations, being white, give the certainty. The simulation error gives the size."""
    problem, last = fit.problem, fit.last
    scored = np.isfinite(last.variance)
    innovation = np.where(scored, (problem.reading - last.prediction) / np.sqrt(last.variance), 0.0)
    firing = problem.mark_at(fit.model.dead_time_s).astype(np.int64)
    found = []
    for name in ("injection time", air_name(fit.model.is_by_pressure)):
        sums = np.zeros((4, len(_LAGS)))
        for stretch in problem.stretches:
            values = stretch.fuel if name == "injection time" else stretch.air
            steps, part = np.diff(values, prepend=values[0]), stretch.readings
            pairs = (
                (innovation, steps),
                (scored, steps**2),
                (residual, steps),
                (residual != 0, steps**2),
            )
            for row, (output, signal) in enumerate(pairs):
                per_firing = np.bincount(firing[part], output[part], len(steps))
                sums[row] += np.correlate(np.pad(per_firing, (-_LAGS[0], _LAGS[-1])), signal)
        sigmas = np.max(abs(sums[0]) / np.sqrt(sums[1] + 1e-12))
        misfit = np.max(abs(sums[2]) / (sums[3] + 1e-12))
        found.append(Correlation(name, float(sigmas), float(misfit)))
    return tuple(found)
