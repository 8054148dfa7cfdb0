"""Tests whether runs contradict what is known of the bench, as after a change of sensor.

A change of hardware moves one parameter. So each parameter's level is tested by itself, with all
others as they are known: a score test, which is far sharper than a fit with every parameter free.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mixid.estimation.filter import parameters as p
from mixid.estimation.fit.gaussian import Evidence, Gaussian
from mixid.estimation.profile import trends
from mixid.estimation.profile.learning import Lesson, total
from mixid.settings.engine import SensorSettings

CHANGE_SIGMAS = 4.0
SUSPECT_SIGMAS, SUSPECT_SENSOR_SIGMAS = 3.5, 2.6
"""The sensor is suspected sooner: it ages and gets replaced, and its error goes into tau_s."""
WINDOWS = (1, 2, 3, 4, 6, 8, 12, 16)
"""How many of the latest runs are summed. A small change needs many, and a recent one few."""

HARDWARE = (
    *(p.LOG_SENSOR, p.ASYMMETRY, p.MIXING, p.LEAD),
    *(p.AIR_AGE, p.HFM_LAG, p.AIR_GAIN, p.RAIL, p.PRESSURE_LAG, p.CHARGE_GAIN, p.PRESSURE_AGE),
)
"""What a new sensor, pipe or ECU setting moves. The other parameters also take up the model's
errors, which differ over the map."""

_SHIFTS = [
    levels
    for every in (trends.levels_of(p.TABLE[index]) for index in HARDWARE)
    for levels in [every, *([one] for one in every if len(every) > 1)]
]
"""The sets of coefficients that one change may move: a parameter on all banks, or on one."""
_DIRECTIONS = np.array([np.isin(range(len(trends.TERMS)), levels) for levels in _SHIFTS], float)
_HARMLESS = np.array([trends.TERMS[levels[0]].trend.scatter for levels in _SHIFTS])
"""The estimate allows for a shift of this size in any run, so the test does too."""
_UNLEARNT = trends.unlearnt(SensorSettings())
_OF_SENSOR = [trends.TERMS[levels[0]].row is p.TABLE[p.LOG_SENSOR] for levels in _SHIFTS]


class Change(NamedTuple):
    """The shift of one parameter that best explains some runs."""

    sigmas: float
    sensor_sigmas: float
    """How far the runs speak for another time constant of the sensor, whichever shift is best."""
    parameter: str
    bank: int | None
    """None for all banks."""
    expected: float
    found: float
    """Both at the middle of the map. `found` is rough, since the evidence is linearised."""

    @property
    def is_significant(self) -> bool:
        """Enough to give a profile up, or to learn nothing from a run."""
        return self.sigmas > CHANGE_SIGMAS

    @property
    def is_suspected(self) -> bool:
        """Enough for one run to go without its profile, which costs only that run's precision."""
        return self.sigmas > SUSPECT_SIGMAS or self.sensor_sigmas > SUSPECT_SENSOR_SIGMAS

    def __str__(self) -> str:
        of_bank = f" of bank {self.bank}" if self.bank else ""
        return f"{self.parameter}{of_bank} is about {self.found:.2g}, not {self.expected:.2g}"


def likeliest_change(known: Gaussian, evidence: Evidence) -> Change:
    """Of the coefficients, between what is known and what independent evidence says."""
    (information, pull), known = evidence, trends.with_floor(known, _UNLEARNT)
    blur = _DIRECTIONS @ np.linalg.inv(np.eye(len(pull)) + information @ known.covariance)
    score = blur @ (pull - information @ known.mean)
    precision = np.maximum(np.sum(blur @ information * _DIRECTIONS, axis=1), 1e-9)
    sigmas = abs(score) / np.sqrt(precision * (1 + precision * _HARMLESS**2))
    # The allowance decides whether there is a change, and the likelihood alone which it is.
    worst = int(np.argmax(score**2 / precision))
    levels = _SHIFTS[worst]
    term, mean = trends.TERMS[levels[0]], float(known.mean[levels].mean())
    is_of_one_bank = len(levels) < len(trends.levels_of(term.row))
    return Change(
        float(sigmas.max()),
        float(sigmas[_OF_SENSOR].max()),
        term.row.name,
        int(term.name.removeprefix("bank_")) if is_of_one_bank else None,
        term.physical(mean, 0.0)[0],
        term.physical(mean + score[worst] / precision[worst], 0.0)[0],
    )


def recent_change(
    start: Gaussian, runs: Sequence[Lesson], is_learning: bool, least_before: int = 0
) -> tuple[Change, int] | None:
    """A change that the latest runs show, with their number.

    They are set against `start`, and with `is_learning` against the runs before them too, of
    which there are at least `least_before`.
    """
    found = []
    for count in sorted({min(window, len(runs) - least_before) for window in WINDOWS} - {0}):
        known = start.given(total(runs[:-count]).evidence) if is_learning else start
        found.append((likeliest_change(known, total(runs[-count:]).evidence), count))
    significant = [(change, count) for change, count in found if change.is_significant]
    return max(significant, key=lambda pair: pair[0].sigmas, default=None)
