"""The compensation by film mass, after Bosch's function ESUK."""

from math import copysign

from mixid.simulator import frames
from mixid.simulator.ecu.load_filter import LoadFilter
from mixid.simulator.ecu.strategy import TableStrategy


class FilmMass(TableStrategy):
    """Each change of the film's mass goes into a short and a long store, which release it.

    Both banks share the load and the stores, which are updated at every segment.
    """

    def _start(self) -> None:
        self._load = LoadFilter(self.load_pct, 0.0)
        self._mass_pct: float | None = None
        self._short_pct = self._long_pct = 0.0

    def injection_ms(
        self, time_s: float, firing: int, wanted_ms: float, correction: float, active: int
    ) -> float:
        tables, before_pct = self.tables, self.load_pct
        point, unfiltered_pct = self._lag(self._load, time_s, active)
        mass_pct = tables["mass"].at(point)
        change_pct = 0.0 if self._mass_pct is None else mass_pct - self._mass_pct
        is_rising = self.load_pct >= before_pct
        share = tables["short_share_up" if is_rising else "short_share_down"].at(point)
        short_pct = self._short_pct + share * change_pct
        long_pct = self._long_pct + (1 - share) * change_pct

        short_out = tables["short_release"].at(point) * short_pct
        if short_out:
            short_out = copysign(
                max(abs(short_out) - tables["dead_band"].at(point), 0.0), short_out
            )
        long_release = tables["long_release_up" if long_pct >= 0 else "long_release_down"]
        long_out = long_release.at(point) * long_pct
        self._mass_pct = mass_pct
        self._short_pct, self._long_pct = short_pct - short_out, long_pct - long_out

        fuel_pct, out_pct = self.load_pct, short_out + long_out
        if active & frames.FILM_COMPENSATION:
            fuel_pct += tables["gain_up" if out_pct >= 0 else "gain_down"].at(point) * out_pct
        return max(fuel_pct, 0.0) * wanted_ms * correction / unfiltered_pct
