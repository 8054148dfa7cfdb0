"""What an ECU needs to hold lambda through a load step.

The ECU lags the air flow as the manifold does, and runs the exact inverse of a film. The zeros of
that film are the poles of its inverse, so the ECU gets a film whose zeros lie well inside the unit
circle: the engine's own where they do, and else the nearest one with the same time constants.
"""

from typing import NamedTuple, Self

import numpy as np

from mixid.model.film import Film, Transfer

DAMPED_RADIUS = 0.95
"""A zero further out makes the injection time ring for dozens of firings, or for ever."""
MAX_RADIUS = 0.97
MAX_ECU_LAG_S = 2.0
MAX_POLE = 0.995
MAX_SHARE = 2.0
DIRECT_SHARES = (0.04, 1.5)
"""Of c. The inverse multiplies a sudden change by 1 / c."""
MAX_FILMS = 16


class Compensation(NamedTuple):
    """One bank's values in the ECU, in the order of their indices on the bus."""

    ecu_lag_s: float
    """The time constant by which the ECU lags the air flow."""
    alpha: float
    """Like beta, per update of a film, so that stability does not depend on the speed."""
    beta: float
    a: float
    b: float
    films: float = 1
    """How many films take turns: one, or one for each of the bank's cylinders."""

    @classmethod
    def exact(cls, manifold_s: float, film: Film, films: int = 1) -> Self:
        """The engine as it is. `film` has its poles per sample, as results give them."""
        alpha, beta, a, b, _ = film.per_update(films)
        return cls(manifold_s, alpha, beta, a, b, films)

    @property
    def film(self) -> Film:
        """Per update. The shares add up to 1, so no values can shift the steady mixture."""
        return Film(self.alpha, self.beta, self.a, self.b, 1 - self.a - self.b)

    @property
    def inverse_is_stable(self) -> bool:
        """Whether an ECU could run these values as they are."""
        return _zeros_within(self.film, 1.0)

    def stabilised(self, sample_time_s: float) -> Self:
        """The same values, unless a zero lies beyond DAMPED_RADIUS.

        A zero outside the unit circle is mirrored into it. That keeps the film's gain at every
        frequency, but lets the fuel come a little late. The manifold's lag is cut by as much.
        """
        if _zeros_within(self.film, DAMPED_RADIUS):
            return self
        a1, a2, *numerator = Transfer.of(self.film)
        zeros = [_damped(zero) for zero in np.roots(numerator)]
        first, second = [*zeros, 0j, 0j][:2]  # with c = 0 a zero is at infinity
        moved = np.real([1, -first - second, first * second])
        moved *= (1 + a1 + a2) / moved.sum()
        film = Transfer(a1, a2, *moved).film(self.alpha, self.beta)
        late_s = (_delay(self.film) - _delay(film)) * self.films * sample_time_s
        ecu_lag_s = max(self.ecu_lag_s - late_s, 0.0)
        return self._replace(ecu_lag_s=float(ecu_lag_s), a=float(film.a), b=float(film.b))

    def flaw(self) -> str | None:
        """Why no ECU should be given these values. NaN fails every comparison."""
        alpha, beta, a, b, c = self.film
        if not 0 <= self.ecu_lag_s <= MAX_ECU_LAG_S:
            return f"tau_s is {self.ecu_lag_s:g} s, outside 0 to {MAX_ECU_LAG_S:g} s"
        if not (0 <= alpha <= MAX_POLE and 0 <= beta <= MAX_POLE):
            return f"the poles {alpha:g} and {beta:g} are not both within 0 to {MAX_POLE:g}"
        least, most = DIRECT_SHARES
        if not (abs(a) <= MAX_SHARE and abs(b) <= MAX_SHARE and least <= c <= most):
            return f"no film has the shares a = {a:.3f}, b = {b:.3f} and c = {c:.3f}"
        if self.films not in range(1, MAX_FILMS + 1):
            return f"a bank cannot have {self.films:g} films"
        if not _zeros_within(self.film, MAX_RADIUS):
            return "the inverse of the film is unstable, or nearly so"
        return None


NO_COMPENSATION = Compensation(0.0, 0.0, 0.0, 0.0, 0.0)
"""The fuel follows the air flow sensor."""


def _zeros_within(film: Film, radius: float) -> bool:
    """Jury's test."""
    _, _, b0, b1, b2 = Transfer.of(film)
    lead = b0 * radius**2
    return abs(b2) < lead and abs(b1) * radius < lead + b2


def _delay(film: Film) -> float:
    """How many updates the fuel takes to burn, on average."""
    return film.a / (1 - film.alpha) + film.b / (1 - film.beta)


def _damped(zero: complex) -> complex:
    radius = abs(zero)
    return zero * min(radius, 1 / radius, DAMPED_RADIUS) / radius if radius else zero
