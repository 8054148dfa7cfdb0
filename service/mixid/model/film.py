"""The wall film: two first-order stores and a direct path, per sample of one bank."""

import math
from typing import NamedTuple

import numpy as np

from mixid.signals import Floats


class Film(NamedTuple):
    """Poles per sample and shares of the injected fuel."""

    alpha: float
    beta: float
    a: float
    b: float
    c: float

    def step_response(self, samples: int) -> Floats:
        """The fuel that burns after a unit step of the fuel that is injected."""
        k = np.arange(samples)
        response: Floats = self.c + self.a * (1 - self.alpha**k) + self.b * (1 - self.beta**k)
        return response


def time_constant_s(pole: float, sample_time_s: float) -> float:
    """The time constant of a pole in [0, 1)."""
    return -sample_time_s / math.log(pole) if pole > 0 else 0.0


def film_error_pct(first: Film, second: Film) -> float:
    """The largest gap between two films' step responses, in percent of the step."""
    return 100 * float(abs(first.step_response(500) - second.step_response(500)).max())
