"""The compensation of the ECU on CAN: one set of values for each bank, at all points."""

from collections.abc import Callable, Sequence

from mixid.simulator import frames
from mixid.simulator.ecu.compensation import Compensation, FilmCompensation
from mixid.simulator.ecu.load_filter import LoadFilter
from mixid.simulator.ecu.strategy import Strategy


class TwoFilm(Strategy):
    """Lags each bank's fuel, and runs the inverse of its film. Both act on a fixed time too."""

    def __init__(
        self, lags: Sequence[LoadFilter], values: Callable[[], Sequence[Compensation]]
    ) -> None:
        """`values` gives those that are in force, by bank."""
        self._lags = lags
        self._values = values
        self._films = [FilmCompensation() for _ in lags]

    def injection_ms(
        self, time_s: float, firing: int, wanted_ms: float, correction: float, active: int
    ) -> float:
        index = firing % len(self._lags)
        values = self._values()[index]
        lag, compensate = active & frames.LOAD_FILTER, active & frames.FILM_COMPENSATION
        wanted_ms = self._lags[index].follow(time_s, wanted_ms, values.manifold_s, bool(lag))
        return self._films[index].injection_ms(wanted_ms * correction, values, bool(compensate))
