"""rusEFI's wall wetting: Aquino's model with a clamp on its share, and with no lag of the air.

Tau and beta are two constants, or each a curve over the coolant times one over the pressure.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixid.model.strategies.strategy import (
    LEAST_S,
    Firing,
    LookUp,
    Quantity,
    Strategy,
    Values,
    through_films,
)
from mixid.signals import Floats

FUEL_TASK_S = 0.005
"""The firmware works out the fuel at this period."""
OFF_BELOW = 0.01
"""A tau or a beta below this switches the model off."""
FAILED_ALPHA = 0.818
"""What the firmware takes for alpha where tau is less than one revolution."""
_SERIES = [1 / (math.e * math.factorial(power)) for power in range(4, -1, -1)]
"""The firmware's exponential, in powers of x + 1."""


@dataclass(frozen=True)
class Rusefi(Strategy):
    has_clamp: bool = True
    """False only to tell what the clamp costs."""

    name = "rusefi"
    joins_warm_cells = True
    quantities: ClassVar = {
        "tau": Quantity("Time constant of the film", "s", (OFF_BELOW, 2.0), 0.05, fixed=0.1),
        "beta": Quantity("Share that enters the film", "-", (0.0, 0.95), 0.1, is_gate=True),
        "tau_factor": Quantity("Factor on tau", "-", (0.1, 2.5), 0.2, fixed=1.0, is_factor=True),
        "beta_factor": Quantity("Factor on beta", "-", (0.0, 2.5), 0.2, fixed=1.0, is_factor=True),
    }
    starts = (
        {"tau": 0.15, "beta": 0.35, "tau_factor": 1.0, "beta_factor": 1.0},
        {"tau": 0.4, "beta": 0.1, "tau_factor": 1.0, "beta_factor": 1.0},
    )

    def fuel(self, air: Floats, firing: Firing, look_up: LookUp) -> Floats:
        film = self.film({name: look_up(name, air) for name in self.quantities}, firing)
        return through_films(air, firing.cylinders, film)

    def film(self, values: Values, firing: Firing) -> tuple[Floats, Floats]:
        """Beta and alpha, as the ECU uses them."""
        tau_s, beta = self.memory_s(values, firing), values["beta"] * values["beta_factor"]
        exponent = -firing.cycle_s / np.maximum(tau_s, OFF_BELOW)
        alpha = np.where(exponent < -2, FAILED_ALPHA, np.polyval(_SERIES, exponent + 1))
        is_on = np.minimum(tau_s, beta) >= OFF_BELOW
        return is_on * (np.minimum(beta, alpha) if self.has_clamp else beta), alpha

    def ringing(self, values: Values, firing: Firing) -> Floats:
        """The clamp is there to keep this at 0."""
        beta, alpha = self.film(values, firing)
        return np.maximum(beta - alpha, 0.0) / np.maximum(1 - beta, LEAST_S)

    def stored_s(self, values: Values, firing: Firing) -> Floats:
        beta, alpha = self.film(values, firing)
        return firing.cycle_s * beta / (1 - alpha)

    def memory_s(self, values: Values, firing: Firing) -> Floats:
        return values["tau"] * values["tau_factor"]


def least_tau_s(speed_rpm: float) -> float:
    """The shortest that the firmware's exponential holds for at this speed, in a curve's steps."""
    return math.ceil(100 * 60 / speed_rpm) / 100
