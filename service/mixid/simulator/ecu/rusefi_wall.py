"""rusEFI's wall wetting: one film for each cylinder, updated at each of its injections."""

from collections.abc import Mapping
from math import e
from typing import Any

from mixid.simulator.ecu.lookup import Lookup


class RusefiWall:
    """Reads its tune at every injection, and keeps its films when that is changed."""

    def __init__(self, tune: Mapping[str, Any]) -> None:
        self.tune = tune
        """By rusEFI's names: `wwaeTau` and `wwaeBeta`; with `complexWallModel`, the six arrays."""
        self._films: dict[int, float] = {}

    def inject(
        self, cylinder: int, wanted: float, speed_rpm: float, map_kpa: float, coolant_c: float
    ) -> float:
        """The fuel that lets `wanted` reach the cylinder, in the same unit."""
        tau_s, beta = (self._value(name, map_kpa, coolant_c) for name in ("Tau", "Beta"))
        if tau_s < 0.01 or beta < 0.01 or speed_rpm < 100:
            return wanted  # The film stays as it is until the model is on again.
        alpha = _firmware_exp(-120 / (speed_rpm * tau_s))
        beta = min(beta, alpha)
        film = self._films.get(cylinder)
        if film is None:  # The engine starts settled.
            film = beta * wanted / (1 - alpha)
        injected = max((wanted - (1 - alpha) * film) / (1 - beta), 0.0)
        self._films[cylinder] = alpha * film + beta * injected
        return injected

    def _value(self, name: str, map_kpa: float, coolant_c: float) -> float:
        if not self.tune.get("complexWallModel"):
            return float(self.tune[f"wwae{name}"])
        return self._curve(name, "Clt", coolant_c) * self._curve(name, "Map", map_kpa)

    def _curve(self, name: str, over: str, at: float) -> float:
        values, bins = self.tune[f"ww{name}{over}Values"], self.tune[f"ww{over}Bins"]
        return Lookup([values], [(0, bins)]).at((at, 0.0, 0.0))


def _firmware_exp(x: float) -> float:
    """The firmware has five terms of the series around −1, and a fixed value below −2."""
    if x < -2:
        return 0.818
    d = x + 1
    return (1 + d * (1 + d / 2 * (1 + d / 3 * (1 + d / 4)))) / e
