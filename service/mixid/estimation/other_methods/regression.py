"""The five regressions of the film's transfer function, each a setting of one recursion."""

from typing import NamedTuple

import numpy as np

from mixid.estimation.other_methods import regression_kernel as recursion
from mixid.signals import Floats

START_VARIANCE = 3.0
"""Of each coefficient. Those of any film lie between −2 and 1."""
USUAL_NOISE = 0.03
"""The variance of the equation's error on a test bench, for an input of unit size."""


class Variant(NamedTuple):
    """What sets a regression apart."""

    noise_model: int
    forgets: bool
    """Old samples fade by a factor. Otherwise the coefficients take a random walk."""
    has_rates: bool = False


VARIANTS = {
    "wrls": Variant(recursion.NO_NOISE_MODEL, forgets=True),
    "rml": Variant(recursion.RESIDUAL, forgets=True),
    "lkf": Variant(recursion.NO_NOISE_MODEL, forgets=False),
    "lkf-iv": Variant(recursion.OUTPUT_ERROR, forgets=False),
    "lkf-rate": Variant(recursion.NO_NOISE_MODEL, forgets=False, has_rates=True),
}


class Regression:
    """Starts from zero, and keeps what it has learnt from one stretch to the next."""

    def __init__(self, name: str, memory: float, lag: int = 1, noise: float = USUAL_NOISE) -> None:
        """`memory` is the number of samples that count, for an input of unit size."""
        variant = VARIANTS[name]
        self._noise_model, self._lag = variant.noise_model, lag
        self._forgetting = 1 - 1 / memory if variant.forgets else 1.0
        # A filter remembers about q^(−1/2) samples of a random walk, and q^(−1/4) of its integral.
        walks = [0.0 if variant.forgets else memory**-2, memory**-4]
        variances = [START_VARIANCE / noise, START_VARIANCE / noise * memory**-2]
        orders = 2 if variant.has_rates else 1
        self._walk = np.repeat(walks[:orders], recursion.COEFFICIENTS)
        self._cov = np.diag(np.repeat(variances[:orders], recursion.COEFFICIENTS))
        self._x = np.zeros(len(self._walk))
        self._smooth = np.zeros(recursion.COEFFICIENTS)

    def feed(self, injected: Floats, burnt: Floats) -> Floats:
        """The transfer function's coefficients after each of some consecutive samples."""
        path = np.empty((len(injected), recursion.COEFFICIENTS))
        recursion.regress(
            injected, burnt, self._lag, self._noise_model, self._forgetting, self._walk,
            self._x, self._cov, self._smooth, path,
        )  # fmt: skip
        return path[:, : recursion.C1]
