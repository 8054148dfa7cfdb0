"""How fast the manifold fills, roughly, from its pressure alone.

With no HFM the estimator does not need that. But an excitation and a predicted load step do, since
a slow manifold makes a step gentle.
"""

import numpy as np

from mixid.estimation.filter.problem import Problem
from mixid.model.load_step import THROTTLE_S

SPAN_S = 0.03
"""Slopes are taken over about so long, against the noise."""
STEEPEST = 0.99
"""The quantile of the slopes that counts as the start of a full step."""
REVOLUTIONS = (1.5, 15.0)
"""The range of manifolds. A throttle that was moved gently shows only that it was."""


def fill_time_s(problem: Problem) -> float:
    """A lag starts on a step with the slope that would take it there in its time constant."""
    air = max((stretch.air for stretch in problem.stretches), key=len)
    span = min(max(round(SPAN_S / problem.step_s), 1), len(air) - 1)
    slope = np.quantile(abs(air[span:] - air[:-span]), STEEPEST) / (span * problem.step_s)
    rise_s = np.ptp(np.quantile(air, (1 - STEEPEST, STEEPEST))) / max(slope, 1e-9)
    return float(np.clip(rise_s - THROTTLE_S, *np.multiply(REVOLUTIONS, problem.cycle_s / 2)))
