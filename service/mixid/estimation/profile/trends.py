"""What belongs to the bench and not to the operating point, as trends over the map.

Each parameter with a trend has a level, for the engine or for each bank, and may have a slope.
These are the coefficients. A profile is a distribution of them; without one, the table's prior
stands in.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Evidence, Gaussian
from mixid.sampling.samples import MID_MAP, OperatingPoint
from mixid.settings.engine import SensorSettings
from mixid.signals import LAMBDA_OF_BANK, Floats

MAX_LOG_RATIO = 1.5
"""A trend is followed no further from the middle of the map, where the load may be a guess."""
UNKNOWN_SENSOR = (0.052, 0.4)
"""The time constant of a sensor that the user does not know, and the std of its logarithm."""
DOUBT_FLOOR = 0.25
"""The share of each standard deviation that no profile takes away."""

ROWS = [p.TABLE[index] for index in p.OF_BENCH]
_TRENDS = [row.trend for row in ROWS if row.trend]
_SCATTER = np.array([trend.scatter for trend in _TRENDS])
_BASIC = np.array([row.basic or 0.0 for row in ROWS])

SLOPE = "slope"


class Term(NamedTuple):
    """One coefficient of a trend."""

    row: p.Row
    trend: p.Trend
    name: str
    """"level", or "bank_1" and "bank_2" where each bank has a level of its own, or "slope"."""

    @property
    def key(self) -> tuple[str, str]:
        return self.row.name, self.name

    def physical(self, mean: float, std: float) -> tuple[float, float]:
        """A level as the parameter's value in its unit. A slope stays as it is."""
        if self.name == SLOPE:
            return mean, std
        value = self.row.value(min(max(mean + self._basic, self.row.lower), self.row.upper))
        return value, std * value if self.row.is_log else std

    def internal(self, value: float, std: float) -> tuple[float, float]:
        """The inverse of `physical`."""
        if self.name == SLOPE:
            return value, std
        return (math.log(value), std / value) if self.row.is_log else (value - self._basic, std)

    @property
    def bounds(self) -> tuple[float, float]:
        """Of the physical value. A steeper slope would cross the parameter's whole range."""
        if self.name == SLOPE:
            steepest = (self.row.upper - self.row.lower) / MAX_LOG_RATIO
            return -steepest, steepest
        return round(self.row.value(self.row.lower), 9), round(self.row.value(self.row.upper), 9)

    @property
    def _basic(self) -> float:
        return self.row.basic or 0.0


def _terms() -> Iterator[Term]:
    for row, trend in zip(ROWS, _TRENDS, strict=True):
        levels = [f"bank_{n}" for n in LAMBDA_OF_BANK] if trend.bank_std else ["level"]
        slopes = [SLOPE] if trend.slope_std else []
        yield from (Term(row, trend, name) for name in levels + slopes)


TERMS = list(_terms())
"""The coefficients, in the order of every vector of them."""
NO_EVIDENCE = Evidence(np.zeros((len(TERMS), len(TERMS))), np.zeros(len(TERMS)))


def levels_of(row: p.Row) -> list[int]:
    """Where in TERMS a parameter's level is: once, or once per bank."""
    return [i for i, term in enumerate(TERMS) if term.row is row and term.name != SLOPE]


def unlearnt(sensor: SensorSettings) -> Gaussian:
    """The coefficients of a bench of which only the settings are known."""
    mean, covariance = np.zeros(len(TERMS)), np.zeros((len(TERMS), len(TERMS)))
    for row, trend, basic in zip(ROWS, _TRENDS, _BASIC, strict=True):
        level, shared_variance, shrink = row.mean - basic, row.std**2, 1.0
        if row is p.TABLE[p.LOG_SENSOR]:
            sensor_s, log_std = UNKNOWN_SENSOR
            if (stated_s := sensor.known_s("full")) is not None:
                sensor_s, log_std = stated_s, sensor.accuracy_pct / 100
            # The other terms shrink with the level's doubt, so the stated accuracy is the total.
            level, shrink = math.log(sensor_s), min(1.0, log_std / 0.25)
            shared_variance = log_std**2 - (shrink * trend.bank_std) ** 2
        levels = levels_of(row)
        mean[levels] = level
        own = (shrink * trend.bank_std) ** 2 * np.eye(len(levels))
        covariance[np.ix_(levels, levels)] = shared_variance + own
        if trend.slope_std:
            slope = TERMS.index(Term(row, trend, SLOPE))
            covariance[slope, slope] = (shrink * trend.slope_std) ** 2
    return Gaussian(mean, covariance)


def with_floor(learnt: Gaussian, first: Gaussian) -> Gaussian:
    """The model's own errors do not average out over runs, so some of the first doubt stays."""
    kept = DOUBT_FLOOR**2
    return Gaussian(learnt.mean, (1 - kept) * learnt.covariance + kept * first.covariance)


def at_point(coefficients: Gaussian, point: OperatingPoint) -> Gaussian:
    """The parameters OF_BENCH in one run."""
    design = _design(point)
    covariance = design @ coefficients.covariance @ design.T + np.diag(_SCATTER**2)
    return Gaussian(_BASIC + design @ coefficients.mean, covariance)


def on_coefficients(evidence: Evidence, point: OperatingPoint) -> Evidence:
    """What one run's evidence on the parameters OF_BENCH says of the coefficients."""
    return evidence.of_cause(_design(point), _BASIC, _SCATTER)


def _design(point: OperatingPoint) -> Floats:
    """The parameters' derivatives by the coefficients."""
    speed, load = point.speed_rpm / MID_MAP.speed_rpm, max(point.load_pct / MID_MAP.load_pct, 1e-3)
    ratios = {"speed": speed, "load": load, "flow": speed * load}
    design = np.zeros((len(ROWS), len(TERMS)))
    for i, (row, trend) in enumerate(zip(ROWS, _TRENDS, strict=True)):
        x = min(max(math.log(ratios[trend.by]), -MAX_LOG_RATIO), MAX_LOG_RATIO)
        weights = {"level": 1.0, SLOPE: x, f"bank_{point.bank}": 1.0}
        for j, term in enumerate(TERMS):
            if term.row is row:
                design[i, j] = weights.get(term.name, 0.0) * math.exp(trend.exponent * x)
    return design
