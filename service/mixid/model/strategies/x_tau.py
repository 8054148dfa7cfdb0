"""Aquino's model: one film per cylinder, which takes a share X and evaporates with τ."""

from typing import ClassVar

import numpy as np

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


class XTau(Strategy):
    name = "x-tau"
    quantities: ClassVar = {
        "lag": LAG,
        "x": Quantity("Share that enters the film", "-", (0.0, 0.95), 0.1, is_gate=True),
        "tau": Quantity("Time constant of the film", "s", (0.005, 2.0), 0.05, fixed=0.1),
    }
    starts = (
        {"lag": 0.1, "x": 0.45, "tau": 0.08},
        {"lag": 0.02, "x": 0.2, "tau": 0.03},
        {"lag": 0.02, "x": 0.05, "tau": 0.4},
    )

    def fuel(self, air: Floats, firing: Firing, look_up: LookUp) -> Floats:
        wanted = lagged(air, firing, look_up)
        film = look_up("x", wanted), _pole(look_up("tau", wanted), firing)
        return through_films(wanted, firing.cylinders, film)

    def ringing(self, values: Values, firing: Firing) -> Floats:
        """Only a negative pole rings. A positive one is below the film's own."""
        x = values["x"]
        return np.maximum(x - _pole(values["tau"], firing), 0.0) / np.maximum(1 - x, LEAST_S)

    def stored_s(self, values: Values, firing: Firing) -> Floats:
        return firing.cycle_s * values["x"] / (1 - _pole(values["tau"], firing))

    def memory_s(self, values: Values, firing: Firing) -> Floats:
        return values["tau"]


def _pole(tau_s: Floats, firing: Firing) -> Floats:
    return np.exp(-firing.cycle_s / np.maximum(tau_s, LEAST_S))
