"""What the ways of compensating manifold and wall film have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

from mixid.settings.engine import EngineSettings
from mixid.simulator import frames
from mixid.simulator.ecu.load_filter import LoadFilter
from mixid.simulator.ecu.lookup import Lookup, Point
from mixid.simulator.engine import FULL_CHARGE_MG, Engine


class Strategy(ABC):
    """The load filter and the film compensation of all banks."""

    @abstractmethod
    def injection_ms(
        self, time_s: float, firing: int, wanted_ms: float, correction: float, active: int
    ) -> float:
        """The effective injection time of a firing.

        `wanted_ms` is for the air that is metered, and `correction` is lambda control's factor.
        """


class TableStrategy(Strategy):
    """Reads its tables at every update, and keeps its state when they are written."""

    def __init__(self, engine: Engine, build: EngineSettings, tables: Mapping[str, Lookup]) -> None:
        self._engine = engine
        self._build = build
        self.tables = tables
        """By quantity, in seconds, shares and percent of a full charge."""
        self.load_pct = self._unfiltered_pct(0.0)
        """The lagged load of the latest update."""
        self._start()

    @abstractmethod
    def _start(self) -> None:
        """Set up the state."""

    def _unfiltered_pct(self, time_s: float) -> float:
        """With no error of the HFM's gain, so that it agrees with the load that is reported."""
        return 100 * self._engine.metered_mg(time_s) / FULL_CHARGE_MG

    def _lag(self, load: LoadFilter, time_s: float, active: int) -> tuple[Point, float]:
        """Update `load_pct`. Gives the point at which tables are read, and the unfiltered load."""
        speed_rpm, coolant_c = self._engine.speed_rpm, self._engine.dynamometer.coolant_c
        lag_s = self.tables["lag"].at((speed_rpm, load.filtered, coolant_c))
        unfiltered_pct = self._unfiltered_pct(time_s)
        is_on = bool(active & frames.LOAD_FILTER)
        self.load_pct = load.follow(time_s, unfiltered_pct, lag_s, is_on)
        return (speed_rpm, self.load_pct, coolant_c), unfiltered_pct
