"""Results with the evidence of an imaginary bench, for testing profiles with no estimator."""

import math

import numpy as np

from mixid.estimation.fit.gaussian import Evidence
from mixid.estimation.profile import learning, trends
from mixid.settings import Settings
from tests.support.parts import ROOT
from tests.support.results import POINTS, converged

SAMPLE = ROOT / "tests" / "data" / "format_1.profile"
SENSOR = Settings().sensor
SENSOR_S = 0.05
SENSOR_STD = 0.06
"""Of the logarithm, in one result. The other parameters are measured as well as the prior knows."""


def run_on(number, sensor_s=SENSOR_S, profile=None, **fields):
    """Both banks' results at the point with that number. The evidence has no noise."""
    truth = np.array([math.log(sensor_s), *(row.mean for row in trends.ROWS[1:])])
    information = np.diag(np.array([SENSOR_STD, *(row.std for row in trends.ROWS[1:])]) ** -2)
    evidence = learning.published(Evidence(information, information @ truth), -1.0)
    known = {"model": "full", "profile": profile and profile.id, "bench_evidence": evidence}
    point = POINTS[5 * number % len(POINTS)]
    return [converged(*point, bank, id=f"run{number}-{bank}", **known | fields) for bank in (1, 2)]


def learnt(runs=8, sensor_s=SENSOR_S):
    return learning.learn([each for n in range(runs) for each in run_on(n, sensor_s)], SENSOR)


def value_of(profile, parameter="sensor_time_constant_s", term="bank_1"):
    return next(c for c in profile.coefficients if (c.parameter, c.term) == (parameter, term))
