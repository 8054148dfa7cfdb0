"""What the other estimators take from the default, and how they are held against it.

They have no means to find misfires, noise levels or the film structure, so the default supplies
those. Its values of the seven parameters serve only to measure their bias.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import noise
from mixid.estimation.filter import parameters as p
from mixid.estimation.filter.problem import Model, Problem
from mixid.estimation.fit.gaussian import Gaussian
from mixid.estimation.fit.optimiser import Fit
from mixid.estimation.fit.prior import Prior
from mixid.estimation.fit.start import start_models
from mixid.estimation.solution import solve
from mixid.sampling.samples import Samples
from mixid.sampling.series import period_s, values_at
from mixid.settings import Settings
from mixid.signals import Floats, Series

SOUGHT = p.in_groups(p.DYNAMICS, p.FILM)
"""The entries of θ that a method must find by itself."""

_MAX_GAP_PERIODS = 2.5
"""One lost frame is bridged."""


@dataclass(frozen=True)
class Groundwork:
    """The cleaned data and the start values of one bank."""

    likeliest: Estimate
    start: Model

    @classmethod
    def of(cls, samples: Samples, settings: Settings) -> Self:
        """Raises TooLittleData."""
        likeliest = solve(samples, settings).estimate
        fit = likeliest.fit
        guess = start_models(fit.problem, _of_its_structure(fit))[0]
        return cls(likeliest, fit.model.moved({i: guess.theta[i] for i in SOUGHT}))

    @property
    def problem(self) -> Problem:
        """With every lambda reading, less the outliers and the cylinders' pattern."""
        return self.likeliest.fit.problem

    @property
    def prior(self) -> Prior:
        """In it the sensor's time constant is free if it is unknown or proved wrong."""
        return _of_its_structure(self.likeliest.fit)

    def at_marks(self, delay_s: float = 0.0) -> Problem:
        """The problem with one reading per mark, taken so long after it; NaN if there is none."""
        problem, stretches, times_s, readings, count = self.problem, [], [], [], 0
        sound = np.where(problem.scored, problem.reading, np.nan)
        max_gap_s = _MAX_GAP_PERIODS * period_s(Series(problem.reading_s, sound))
        for stretch in problem.stretches:
            time_s = stretch.mark_s + delay_s
            own = Series(problem.reading_s[stretch.readings], sound[stretch.readings])
            stretches.append(stretch._replace(readings=slice(count, count + len(time_s))))
            times_s.append(time_s)
            readings.append(values_at(own, time_s, max_gap_s))
            count += len(time_s)
        thinned = replace(
            problem,
            stretches=stretches,
            reading_s=np.concatenate(times_s),
            block=np.zeros(count, np.int64),
            pattern=np.zeros(count),
        )
        return with_readings(thinned, np.concatenate(readings))

    def appraised(self, model: Model, *notes: str) -> Estimate:
        """A method's model, with error bars that include its distance from the likeliest one."""
        fit = Fit.of(self.problem, self.prior, model)
        best = self.likeliest
        bias = fit.model.theta - best.fit.model.theta
        normal = Gaussian(fit.model.theta, best.reported.covariance + np.outer(bias, bias))
        return Estimate(fit, normal, normal, (*best.notes, *notes), best)


def _of_its_structure(fit: Fit) -> Prior:
    return replace(fit.prior, structures={fit.model.structure: 0.0})


def with_readings(problem: Problem, reading: Floats) -> Problem:
    """Other readings at the same times. After a NaN the filter finds the sensor's state again."""
    known = np.isfinite(reading)
    follows = np.append(False, known[:-1])
    use = np.where(known, np.where(follows, noise.SCORE, noise.RESUME), noise.SKIP).astype(np.int8)
    return replace(problem, reading=reading, use=use)
