"""The values of the ECU's compensation, and its wall-film model."""

from collections import deque
from typing import NamedTuple


class Compensation(NamedTuple):
    """What a proof writes for one bank, in the order of the slots on the bus."""

    manifold_s: float
    """The load filter's time constant."""
    slow_pole: float
    """The share of a puddle that is left at its next injection."""
    fast_pole: float
    slow_share: float
    fast_share: float
    films: float


FACTORY_VALUES = Compensation(0.12, 0.78, 0.14, 0.45, 0.05, 1)
"""The compensation that the ECU starts with: one rough set for all speeds and loads."""


class FilmCompensation:
    """Models the fuel on the wall, and corrects the injection for what sticks and evaporates."""

    def __init__(self) -> None:
        self._values: Compensation | None = None
        self._puddles: deque[tuple[float, float]] = deque()
        """The slow and the fast puddle of each film, in the order of their next injections."""

    def injection_ms(self, wanted_ms: float, values: Compensation, active: bool) -> float:
        """What to inject so that `wanted_ms` is burnt. The model runs while inactive too."""
        _, slow_pole, fast_pole, slow_share, fast_share, films = values
        if values != self._values:  # Start in steady state, so that lambda does not jump.
            at_rest = (
                wanted_ms * slow_share / (1 - slow_pole),
                wanted_ms * fast_share / (1 - fast_pole),
            )
            self._values, self._puddles = values, deque([at_rest] * round(films))
        slow_ms, fast_ms = self._puddles.popleft()
        if active:
            vapour_ms = (1 - slow_pole) * slow_ms + (1 - fast_pole) * fast_ms
            wanted_ms = max((wanted_ms - vapour_ms) / (1 - slow_share - fast_share), 0.0)
        self._puddles.append(
            (
                slow_pole * slow_ms + slow_share * wanted_ms,
                fast_pole * fast_ms + fast_share * wanted_ms,
            )
        )
        return wanted_ms
