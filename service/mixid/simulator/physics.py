"""The engine's stores of mass and its lags, each solved exactly between events."""

from collections import deque
from math import exp

from mixid.simulator.engine_map import Film

THROTTLE_LAG_S = 0.025


class Intake:
    """The throttle's flow follows its target with a lag and fills the manifold.

    The cylinders draw from the manifold in proportion to the mass in it.
    """

    def __init__(self, flow_mg_s: float, segment_s: float, manifold_s: float) -> None:
        self._since_s = 0.0
        self._target_mg_s = self._inflow_mg_s = self._outflow_mg_s = flow_mg_s
        self._segment_s = segment_s
        self._manifold_s = manifold_s

    def inflow_mg_s(self, time_s: float) -> float:
        """The flow past the HFM."""
        left = exp((self._since_s - time_s) / THROTTLE_LAG_S)
        return self._target_mg_s + (self._inflow_mg_s - self._target_mg_s) * left

    def charge_mg(self, time_s: float) -> float:
        """The air that a cylinder would trap now."""
        elapsed_s = time_s - self._since_s
        manifold_left = exp(-elapsed_s / self._manifold_s)
        lag_gap_s = THROTTLE_LAG_S - self._manifold_s
        if abs(lag_gap_s) < 1e-9:  # two equal lags in series
            passed_on = elapsed_s / THROTTLE_LAG_S * manifold_left
        else:
            throttle_left = exp(-elapsed_s / THROTTLE_LAG_S)
            passed_on = THROTTLE_LAG_S / lag_gap_s * (throttle_left - manifold_left)
        outflow_mg_s = (
            self._target_mg_s
            + (self._outflow_mg_s - self._target_mg_s) * manifold_left
            + (self._inflow_mg_s - self._target_mg_s) * passed_on
        )
        return outflow_mg_s * self._segment_s

    def change(
        self, time_s: float, target_mg_s: float, segment_s: float, manifold_s: float
    ) -> float:
        """Go on with another throttle target or speed. Returns the charge, which cannot jump."""
        charge_mg = self.charge_mg(time_s)
        self._inflow_mg_s = self.inflow_mg_s(time_s)
        self._outflow_mg_s = charge_mg / segment_s
        self._since_s = time_s
        self._target_mg_s, self._segment_s, self._manifold_s = target_mg_s, segment_s, manifold_s
        return charge_mg


class Wall:
    """Two puddles of fuel on a port's wall, which evaporate all the time."""

    def __init__(self, film: Film, fuel: float, interval_s: float, last_s: float) -> None:
        """As after wetting with `fuel` every `interval_s` for ever, the last time at `last_s`."""
        self._slow = fuel * film.slow_share / (1 - exp(-interval_s / film.slow_s))
        self._fast = fuel * film.fast_share / (1 - exp(-interval_s / film.fast_s))
        self._since_s = last_s

    def take_vapour(self, time_s: float, film: Film) -> float:
        """What has evaporated since the last call."""
        before = self._slow + self._fast
        self._slow *= exp((self._since_s - time_s) / film.slow_s)
        self._fast *= exp((self._since_s - time_s) / film.fast_s)
        self._since_s = time_s
        return before - self._slow - self._fast

    def wet(self, fuel: float, film: Film) -> float:
        """Inject, and return the part that misses the wall."""
        fuel *= 1 - film.oil_share
        self._slow += fuel * film.slow_share
        self._fast += fuel * film.fast_share
        return fuel * (1 - film.slow_share - film.fast_share)


class Exhaust:
    """Slugs of burnt gas travel down a pipe to a sensor that follows them with a lag."""

    def __init__(self, sensor_s: float) -> None:
        self._sensor_s = sensor_s
        self._slugs: deque[tuple[float, float]] = deque()
        self._since_s = 0.0
        self._gas = self._sensed = 1.0

    def expel(self, arrival_s: float, lambda_: float) -> None:
        """Send a slug on its way. It cannot overtake the one before it."""
        if self._slugs:
            arrival_s = max(arrival_s, self._slugs[-1][0])
        self._slugs.append((arrival_s, lambda_))

    def sensed(self, time_s: float) -> float:
        """The sensor's lambda. Time must not go back."""
        while self._slugs and self._slugs[0][0] <= time_s:
            arrival_s, gas = self._slugs.popleft()
            self._sensed = self._follow(arrival_s)
            self._since_s, self._gas = arrival_s, gas
        return self._follow(time_s)

    def _follow(self, time_s: float) -> float:
        left = exp((self._since_s - time_s) / self._sensor_s)
        return self._gas + (self._sensed - self._gas) * left
