"""The wall film: two first-order stores and a direct path, per sample of one bank."""

import math
from typing import Literal, NamedTuple, Self

import numpy as np

from mixid.signals import Floats

FilmStructure = Literal["bank", "cylinder"]
"""One pair of films for the whole bank, or one for each of its cylinders."""


def film_count(structure: FilmStructure | None, cylinders: int) -> int:
    """How many films take turns in a bank of so many cylinders."""
    return cylinders if structure == "cylinder" else 1


class Film(NamedTuple):
    """Poles per sample and shares of the injected fuel."""

    alpha: float
    beta: float
    a: float
    b: float
    c: float

    def per_update(self, films: int) -> Self:
        """With the poles per update of a film, where so many films take turns."""
        return self._replace(alpha=self.alpha**films, beta=self.beta**films)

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


_MATCHED_SAMPLES = 60


class Transfer(NamedTuple):
    """The film as (b0 + b1 z⁻¹ + b2 z⁻²) / (1 + a1 z⁻¹ + a2 z⁻²), in a regression's order."""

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
