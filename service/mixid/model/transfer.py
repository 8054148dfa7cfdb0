"""The film as a transfer function: (b0 + b1 z⁻¹ + b2 z⁻²) / (1 + a1 z⁻¹ + a2 z⁻²)."""

from typing import NamedTuple, Self

import numpy as np

from mixid.model.film import Film
from mixid.signals import Floats

_MATCHED_SAMPLES = 60


class Transfer(NamedTuple):
    """The coefficients, in the order in which a regression finds them."""

    a1: float
    a2: float
    b0: float
    b1: float
    b2: float

    @classmethod
    def of(cls, film: Film) -> Self:
        """The same film."""
        alpha, beta, a, b, c = film
        slow, fast = a * (1 - alpha), b * (1 - beta)
        b1, b2 = slow + fast - c * (alpha + beta), c * alpha * beta - slow * beta - fast * alpha
        return cls(-alpha - beta, alpha * beta, c, b1, b2)

    def poles(self) -> tuple[float, float]:
        """The slow one first. A complex pair gives its real part twice."""
        middle = -self.a1 / 2
        half_gap = max(middle**2 - self.a2, 0.0) ** 0.5
        return middle + half_gap, middle - half_gap

    def step_response(self, samples: int) -> Floats:
        """The output after a unit step of the input."""
        response = [0.0, 0.0]
        for k in range(samples):
            fed = sum((self.b0, self.b1, self.b2)[: k + 1])
            response.append(fed - self.a1 * response[-1] - self.a2 * response[-2])
        return np.array(response[2:])

    def film(self, alpha: float, beta: float) -> Film:
        """The film with these poles whose step response comes closest; exact at `poles()`.

        Noise often gives poles that no film can have, so the caller may move them first.
        """
        stored = 1 - np.array((alpha, beta)) ** np.arange(_MATCHED_SAMPLES)[:, None]
        a, b = np.linalg.lstsq(stored, self.step_response(_MATCHED_SAMPLES) - self.b0)[0]
        return Film(alpha, beta, a, b, self.b0)
