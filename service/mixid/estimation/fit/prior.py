"""The prior: what is known of the parameters before a run's lambda is used."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Evidence, Gaussian, inverse
from mixid.model.film import FilmStructure
from mixid.sampling.samples import Samples
from mixid.signals import Floats

USUAL_CYLINDERS = 3
"""Per bank. The table's prior of β is for so many."""
TAILS = 5.0
"""The degrees of freedom of Student's t. A bench that is unusual in one thing then pays little for
it, and the rest need not bend to make up for that thing."""
USUAL_C, LOG_C_STD = 0.18, 0.55
"""c is log-normal. Every engine has an alias with c near 0, behind a dead time one firing short."""
FASTEST_SENSOR_S, FASTEST_SENSOR_STD = 0.015, 0.15
"""Gas takes time to diffuse, so the sensor's tail ends there, unless its user states otherwise."""
SOONEST_EXHAUST, SOONEST_EXHAUST_STD = 0.6, 0.15
"""In cycles. The dead time tails off below that, as the charge stays in its cylinder so long."""
HIGHEST_KAPPA, HIGHEST_KAPPA_STD = 0.1, 0.1
"""κ tails off above that, since published films get quicker with load."""

NO_EVIDENCE = Evidence(np.zeros((p.COUNT, p.COUNT)), np.zeros(p.COUNT))


class Term(NamedTuple):
    """A part of the log-posterior at one θ."""

    cost: float
    """Its negative, less a constant."""
    score: Floats
    """Its gradient."""
    information: Floats
    """Its curvature, as Fisher scoring takes it."""

    def normal(self, theta: Floats) -> Gaussian:
        """The Gaussian with this gradient and curvature at that θ."""
        covariance = inverse(self.information)
        return Gaussian(theta + covariance @ self.score, covariance)


@dataclass(frozen=True)
class Prior:
    """A distribution of θ: normal in its core, with heavy tails."""

    mean: Floats
    covariance: Floats
    structures: Mapping[FilmStructure, float]
    """The film structures to choose from, each with its cost."""
    cycle_s: float
    evidence: Evidence = NO_EVIDENCE
    """What other data than lambda tell."""
    offset: float = 0.0
    """Of the cost."""

    @classmethod
    def of(
        cls, bench: Gaussian, samples: Samples, structures: Mapping[FilmStructure, float]
    ) -> Self:
        """With what is known of the parameters OF_BENCH."""
        bus, cylinders = samples.bus_errors, samples.cylinders
        mean, std = p.MEAN.copy(), p.STD.copy()
        # Whether the fast film empties by the firing or by the cycle is open, so allow for both.
        half_gap = (mean[p.BETA] ** (USUAL_CYLINDERS / cylinders) - mean[p.BETA]) / 2
        mean[p.BETA] += half_gap
        std[p.BETA] = math.hypot(std[p.BETA], half_gap)
        std[p.FUEL_SHIFT] = max(bus.fuel_shift_s, p.FIXED)
        mean[p.PRESSURE_INPUT] = samples.is_by_pressure
        covariance = np.diag(std**2)
        mean[p.OF_BENCH], covariance[np.ix_(p.OF_BENCH, p.OF_BENCH)] = bench
        gain = p.CHARGE_GAIN if samples.is_by_pressure else p.AIR_GAIN
        covariance[gain, gain] += bus.air_scale**2
        return cls(mean, covariance, structures, cylinders * samples.sample_time_s)

    @property
    def normal(self) -> Gaussian:
        """The core, without the evidence."""
        return Gaussian(self.mean, self.covariance)

    @cached_property
    def std(self) -> Floats:
        return self.normal.std

    def given(self, evidence: Evidence) -> Self:
        """With further evidence."""
        return replace(self, evidence=self.evidence.plus(evidence))

    def near(self, centre: dict[int, float], stds: Sequence[float]) -> Self:
        """Under a Gaussian window on some parameters, which is 1 at its centre."""
        information, pull = (each.copy() for each in self.evidence)
        offset = self.offset
        for (index, middle), std in zip(centre.items(), stds, strict=True):
            information[index, index] += std**-2
            pull[index] += middle / std**2
            offset += float(middle / std) ** 2 / 2
        return replace(self, evidence=Evidence(information, pull), offset=offset)

    def freed(self, parameter: int, std: float) -> Self:
        """With a parameter estimated, under a prior of at least this standard deviation."""
        return self._with(parameter, self.mean[parameter], max(std, self.std[parameter]))

    def fixed(self, parameter: int, value: float) -> Self:
        """With a parameter held at a value."""
        return self._with(parameter, value, p.FIXED)

    def without(self, absent: list[int]) -> Self:
        """Given that these parameters are 0."""
        mean, covariance = self.normal
        gains = covariance[:, absent] @ inverse(covariance[np.ix_(absent, absent)])
        rest = mean - gains @ mean[absent], covariance - gains @ covariance[absent]
        prior = replace(self, mean=rest[0], covariance=rest[1])
        for index in absent:
            prior = prior.fixed(index, 0.0)
        return prior

    def _with(self, parameter: int, value: float, std: float) -> Self:
        mean, covariance = self.mean.copy(), self.covariance.copy()
        covariance[parameter] = covariance[:, parameter] = 0.0
        mean[parameter], covariance[parameter, parameter] = value, std**2
        return replace(self, mean=mean, covariance=covariance)

    def is_free(self, parameter: int) -> bool:
        """Whether a parameter is estimated."""
        return bool(self.std[parameter] > 2 * p.FIXED)

    @property
    def is_ideal(self) -> bool:
        """Whether it takes the bench as ideal. The basic model's does too."""
        return not any(map(self.is_free, p.ABSENT_IF_IDEAL))

    def at(self, theta: Floats) -> Term:
        """The log-density."""
        whitening, tails, log_volume = _whitened(self.covariance.tobytes())
        sigmas = whitening @ (theta - self.mean)
        spread = 1 + sigmas**2 / tails
        weighted = whitening.T / spread
        of_evidence = self.evidence.pull - self.evidence.information @ theta
        cost = (
            log_volume + tails @ np.log(spread) / 2 - (self.evidence.pull + of_evidence) @ theta / 2
        )
        score = of_evidence - weighted @ sigmas
        information = self.evidence.information + weighted / spread @ whitening

        c = theta[p.SHARE_C]
        sensor_floor = min(math.log(FASTEST_SENSOR_S), self.mean[p.LOG_SENSOR] - math.log(2))
        too_fast = min(theta[p.LOG_SENSOR] - sensor_floor, 0.0) / FASTEST_SENSOR_STD
        soonest_std_s = SOONEST_EXHAUST_STD * self.cycle_s
        too_soon = min(theta[p.DEAD_TIME] - SOONEST_EXHAUST * self.cycle_s, 0.0) / soonest_std_s
        too_high = max(theta[p.FILM_LOAD] - HIGHEST_KAPPA, 0.0) / HIGHEST_KAPPA_STD
        for index, sigma, slope in (
            (p.FILM_LOAD, too_high, (too_high > 0) / HIGHEST_KAPPA_STD),
            (p.DEAD_TIME, too_soon, (too_soon < 0) / soonest_std_s),
            (p.SHARE_C, math.log(c / USUAL_C) / LOG_C_STD, 1 / (LOG_C_STD * c)),
            (p.LOG_SENSOR, too_fast, (too_fast < 0) / FASTEST_SENSOR_STD),
        ):
            cost += sigma**2 / 2
            score[index] -= sigma * slope
            information[index, index] += slope**2
        return Term(float(cost) + self.offset, score, information)


@lru_cache(8)
def _whitened(covariance_bytes: bytes) -> tuple[Floats, Floats, float]:
    """The map to independent standard deviations, each as near to one parameter as can be; the
    degrees of freedom of each, as one that is held has no tails; and the core's log-volume."""
    covariance = np.frombuffer(covariance_bytes).reshape(p.COUNT, p.COUNT)
    std = np.sqrt(np.diag(covariance))
    variances, axes = np.linalg.eigh(covariance / np.outer(std, std))
    whitening = axes / np.sqrt(np.maximum(variances, 1e-9)) @ axes.T / std
    log_volume = -np.linalg.slogdet(whitening)[1]
    return whitening, np.where(std > 2 * p.FIXED, TAILS, 1e12), float(log_volume)
