"""The ECU's wall-film compensation."""

from mixid.simulator.engine_map import Film
from mixid.simulator.physics import Wall

FACTORY_FILM = Film(slow_share=0.45, fast_share=0.05, slow_s=0.08, fast_s=0.01)
"""One rough calibration for all speeds and loads: what an engine comes to the bench with."""


class FilmCompensation:
    """Keeps count of the fuel that it believes is on the wall, and injects the difference."""

    def __init__(self, injection_ms: float, interval_s: float, last_s: float) -> None:
        self.film = FACTORY_FILM
        self._wall = Wall(self.film, injection_ms, interval_s, last_s)

    def injection_ms(self, time_s: float, wanted_ms: float, active: bool) -> float:
        """What to inject so that `wanted_ms` is burnt. It keeps count while inactive too."""
        film = self.film
        vapour_ms = self._wall.take_vapour(time_s, film)
        if active:
            wanted_ms = max((wanted_ms - vapour_ms) / (1 - film.slow_share - film.fast_share), 0.0)
        self._wall.wet(wanted_ms, film)
        return wanted_ms
