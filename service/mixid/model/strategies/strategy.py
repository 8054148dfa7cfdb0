"""What a strategy is: one ECU's compensation, as a small simulation.

All numbers are arrays that hold many engines and settings side by side, so a strategy is written
as for one, with numpy's functions. Time is the first axis of `air` and of the fuel.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from mixid.signals import Floats

Values = Mapping[str, Floats]
"""By quantity, in its unit."""
LookUp = Callable[[str, Floats], Floats]
"""A quantity as the ECU finds it in its table, at a load that is a share of the point's."""

LEAST_S = 1e-9


class Quantity(NamedTuple):
    """One thing that an ECU has a value, a curve or a map for."""

    meaning: str
    unit: Literal["s", "-", "%"]
    """A time, a plain number, or percent of full load."""
    bounds: tuple[float, float] | None
    """What a fit may choose, within the label's limits. None if it is only read."""
    scale: float
    """A change that matters. Smoothness is measured in it."""
    fixed: float = 0.0
    """Its value where it has no label."""
    is_gate: bool = False
    """With all gates at 0 the ECU adds no fuel, whatever its other tables hold."""
    is_per_load: bool = False
    """It rises with the load, and acts by its slope. `fixed`, `scale` and starts are slopes."""
    is_factor: bool = False
    """It multiplies another quantity, so the results fix only the product. A fit keeps its mean."""


LAG = Quantity("Lag of the air flow", "s", (0.0, 2.0), 0.05)


class Firing(NamedTuple):
    """How the engine turns."""

    speed_rpm: Floats
    load_pct: Floats
    cylinders: int
    """Of one bank."""
    banks: int
    films: int
    """Of one bank, where a strategy leaves that open: 1, or `cylinders`."""

    @property
    def cycle_s(self) -> Floats:
        return 120 / self.speed_rpm

    @property
    def sample_s(self) -> Floats:
        """From one firing of a bank to its next."""
        return self.cycle_s / self.cylinders


class Strategy(ABC):
    """A subclass in a file of this folder is found by its name."""

    name: ClassVar[str]
    quantities: ClassVar[Mapping[str, Quantity]]
    starts: ClassVar[Sequence[Mapping[str, float]]]
    """Stable values to fit from: one set for each way in which the quantities can share the job."""
    joins_warm_cells: ClassVar[bool] = False
    """A warm result reaches every warm cell of a coolant axis, and not only those beside it."""

    @abstractmethod
    def fuel(self, air: Floats, firing: Firing, look_up: LookUp) -> Floats:
        """What one bank gets at each firing, from the mean air flow since the one before.

        Both are shares of those at the operating point. The ECU is at rest at the first firing.
        """

    @abstractmethod
    def ringing(self, values: Values, firing: Firing) -> Floats:
        """The share of a disturbance that the ECU hands on to its next update. 1 is unstable."""

    @abstractmethod
    def stored_s(self, values: Values, firing: Firing) -> Floats:
        """The fuel that the ECU takes to be on the walls, in seconds of the steady flow.

        When a table is written on a running engine, the ECU injects the change in this.
        """

    @abstractmethod
    def memory_s(self, values: Values, firing: Firing) -> Floats:
        """The time constant with which its slowest store comes to rest."""


def lagged(air: Floats, firing: Firing, look_up: LookUp) -> Floats:
    """The air behind the ECU's model of the manifold."""
    kept = np.exp(-firing.sample_s / np.maximum(look_up("lag", air), LEAST_S))
    filled = air * np.ones_like(kept)
    for k in range(1, len(filled)):
        filled[k] += kept[k] * (filled[k - 1] - filled[k])
    return filled


def through_films(wanted: Floats, films: int, *stores: tuple[Floats, Floats]) -> Floats:
    """The fuel that lets `wanted` burn, where so many films take turns.

    Each film has the same stores: the share of an injection that enters one, and its pole.
    """
    direct = np.maximum(1 - sum(share for share, _ in stores), LEAST_S)
    masses = [wanted[0] * share[0] / (1 - pole[0]) for share, pole in stores]
    fuel = np.empty_like(wanted)
    for first in range(0, len(wanted), films):
        turn = slice(first, first + films)
        count = len(wanted[turn])
        masses = [mass[:count] if first else mass for mass in masses]
        vapour = sum((1 - pole[turn]) * m for (_, pole), m in zip(stores, masses, strict=True))
        fuel[turn] = np.maximum(wanted[turn] - vapour, 0.0) / direct[turn]
        masses = [
            pole[turn] * mass + share[turn] * fuel[turn]
            for (share, pole), mass in zip(stores, masses, strict=True)
        ]
    return fuel
