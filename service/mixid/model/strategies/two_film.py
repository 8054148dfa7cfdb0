"""mixid's own model, inverted: a slow and a fast film, per bank or per cylinder."""

from typing import ClassVar

import numpy as np

from mixid.model.compensation import DAMPED_RADIUS, DIRECT_SHARES, MAX_POLE, MAX_SHARE
from mixid.model.strategies.strategy import (
    LAG,
    LEAST_S,
    Firing,
    LookUp,
    Quantity,
    Strategy,
    Values,
    lagged,
    through_films,
)
from mixid.signals import Floats

_POLES, _SHARES = (0.0, MAX_POLE), (-MAX_SHARE, MAX_SHARE)
_STORES = (("a", "alpha"), ("b", "beta"))


class TwoFilm(Strategy):
    name = "two-film"
    quantities: ClassVar = {
        "lag": LAG,
        "alpha": Quantity("Slow pole, per update of a film", "-", _POLES, 0.1, fixed=0.6),
        "beta": Quantity("Fast pole, per update of a film", "-", _POLES, 0.2),
        "a": Quantity("Slow film's share", "-", _SHARES, 0.2, is_gate=True),
        "b": Quantity("Fast film's share", "-", _SHARES, 0.2, is_gate=True),
    }
    starts = (
        {"lag": 0.1, "alpha": 0.6, "beta": 0.1, "a": 0.5, "b": 0.1},
        {"lag": 0.02, "alpha": 0.6, "beta": 0.1, "a": 0.05, "b": 0.2},
        {"lag": 0.05, "alpha": 0.88, "beta": 0.4, "a": 0.02, "b": 0.45},
    )

    def fuel(self, air: Floats, firing: Firing, look_up: LookUp) -> Floats:
        wanted = lagged(air, firing, look_up)
        stores = ((look_up(share, wanted), look_up(pole, wanted)) for share, pole in _STORES)
        return through_films(wanted, firing.films, *stores)

    def ringing(self, values: Values, firing: Firing) -> Floats:
        """The film's larger zero. A direct share near 0 counts too, as it multiplies the noise."""
        alpha, beta, a, b = (values[name] for name in ("alpha", "beta", "a", "b"))
        c, slow, fast = np.maximum(1 - a - b, LEAST_S), a * (1 - alpha), b * (1 - beta)
        middle = (alpha + beta - (slow + fast) / c) / 2
        product = alpha * beta - (slow * beta + fast * alpha) / c
        gap = middle**2 - product
        radius = np.where(gap > 0, abs(middle) + np.sqrt(abs(gap)), np.sqrt(abs(product)))
        return np.maximum(radius, DAMPED_RADIUS * DIRECT_SHARES[0] / c)

    def stored_s(self, values: Values, firing: Firing) -> Floats:
        slow, fast = (abs(values[share]) * _life_s(values[pole], firing) for share, pole in _STORES)
        return slow + fast

    def memory_s(self, values: Values, firing: Firing) -> Floats:
        return _life_s(np.maximum(values["alpha"], values["beta"]), firing)


def _life_s(pole: Floats, firing: Firing) -> Floats:
    """How long fuel stays in a store, on average."""
    return firing.films * firing.sample_s / np.maximum(1 - pole, LEAST_S)
