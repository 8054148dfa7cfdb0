"""The X-tau compensation: one film for each cylinder, updated once a cycle."""

from math import exp

from mixid.simulator import frames
from mixid.simulator.ecu.load_filter import LoadFilter
from mixid.simulator.ecu.strategy import TableStrategy


class XTau(TableStrategy):
    """Each bank lags the load at its own firings. The films are modelled while inactive too."""

    def _start(self) -> None:
        self._loads = [LoadFilter(self.load_pct, 0.0) for _ in range(self._build.banks)]
        self._films_ms: dict[int, float] = {}

    def injection_ms(
        self, time_s: float, firing: int, wanted_ms: float, correction: float, active: int
    ) -> float:
        point, unfiltered_pct = self._lag(self._loads[firing % self._build.banks], time_s, active)
        fuel_ms = wanted_ms * correction * self.load_pct / unfiltered_pct
        x, tau_s = self.tables["x"].at(point), self.tables["tau"].at(point)
        left = exp(-120 / (point[0] * tau_s)) if tau_s > 0 else 0.0
        cylinder = firing % self._build.cylinders
        film_ms = self._films_ms.get(cylinder)
        if film_ms is None:  # The engine starts settled.
            film_ms = x * fuel_ms / (1 - left)
        if active & frames.FILM_COMPENSATION:
            fuel_ms = max((fuel_ms - (1 - left) * film_ms) / (1 - x), 0.0)
        self._films_ms[cylinder] = left * film_ms + x * fuel_ms
        return fuel_ms
