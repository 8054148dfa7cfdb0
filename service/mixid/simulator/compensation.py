"""The ECU's wall-film compensation."""

from collections import deque
from typing import NamedTuple


class Values(NamedTuple):
    """What can be calibrated for one bank, in the order of the slots on the bus."""

    manifold_s: float
    """The load filter's time constant."""
    slow_pole: float
    """The share of a puddle that is left at its next injection."""
    fast_pole: float
    slow_share: float
    fast_share: float
    films: float


FACTORY_VALUES = Values(0.12, 0.78, 0.14, 0.45, 0.05, 1)
"""One rough calibration for all speeds and loads: what an engine comes to the bench with."""


class FilmCompensation:
    """Keeps count of the fuel that it believes is on the wall, and injects the difference."""

    def __init__(self) -> None:
        self._values: Values | None = None
        self._puddles: deque[tuple[float, float]] = deque()
        """Slow and fast, of each film. The next one to be wetted comes first."""

    def injection_ms(self, wanted_ms: float, values: Values, active: bool) -> float:
        """What to inject so that `wanted_ms` is burnt. It keeps count while inactive too."""
        _, slow_pole, fast_pole, slow_share, fast_share, films = values
        if values != self._values:  # New values start at rest, so that the change is not felt.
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
