"""Approximates the two films by a single one (X, τ), for ECUs that have only one."""

import math
from typing import NamedTuple

import numpy as np

from mixid.model.film import Film, film_error_pct, time_constant_s

_CANDIDATES = 41
_ZOOMS = 4
_SETTLED_TIME_CONSTANTS = 8
_MAX_STEPS = 2000


class OneFilm(NamedTuple):
    """A share X of the fuel lands in the film, and leaves it with the time constant τ."""

    x: float
    film_s: float
    error_pct: float
    """The largest gap between its step response and that of the two films."""


def one_film(film: Film, sample_time_s: float, samples_per_update: int = 1) -> OneFilm:
    """The least-squares fit to the step response.

    A film per cylinder is updated once per cycle, so once in as many samples as a bank has
    cylinders; the single film is then one per cylinder too.
    """
    film = film._replace(alpha=film.alpha**samples_per_update, beta=film.beta**samples_per_update)
    count = min(math.ceil(_SETTLED_TIME_CONSTANTS * time_constant_s(film.alpha, 1)), _MAX_STEPS)
    steps = np.arange(count + 3)
    stored = 1 - film.step_response(len(steps))
    low, high = 0.0, 1 - (1 - film.alpha) / 4
    for _ in range(_ZOOMS):
        poles = np.linspace(low, high, _CANDIDATES)
        decays = poles[:, None] ** steps
        shares = decays @ stored / np.sum(decays**2, axis=1)
        best = int(np.argmin(np.sum((shares[:, None] * decays - stored) ** 2, axis=1)))
        low, high = poles[max(best - 1, 0)], poles[min(best + 1, _CANDIDATES - 1)]
    x, pole = float(shares[best]), float(poles[best])
    return OneFilm(
        x,
        time_constant_s(pole, sample_time_s * samples_per_update),
        film_error_pct(film, Film(pole, 0.0, x, 0.0, 1 - x)),
    )
