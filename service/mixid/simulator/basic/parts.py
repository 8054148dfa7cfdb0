"""The basic engine's stores of mass and its lags, each solved exactly between events."""

from collections import deque
from math import exp, inf

from mixid.settings.simulator import SimulatorSettings
from mixid.simulator.engine import HFM_TAIL_S, SENSOR_TAIL_S, THROTTLE_LAG_S
from mixid.simulator.engine_map import Film
from mixid.simulator.lags import behind_lag, crossing_s, passed_on


class Intake:
    """The throttle's flow follows its target with a lag and fills the manifold.

    The cylinders draw from the manifold in proportion to the mass in it. The HFM's film
    follows the throttle's flow with a short lag, and a small share of it with a long one.
    """

    def __init__(
        self, sim: SimulatorSettings, flow_mg_s: float, segment_s: float, manifold_s: float
    ) -> None:
        self._hfm_lag_s, self._tail_share = sim.hfm_lag_s, sim.hfm_tail_share
        self._hfm_mg_s = self._tail_mg_s = flow_mg_s
        self._since_s = 0.0
        self._target_mg_s = self._inflow_mg_s = self._outflow_mg_s = flow_mg_s
        self._segment_s = segment_s
        self._manifold_s = manifold_s

    def sensed_mg_s(self, time_s: float) -> float:
        """The flow that the HFM senses."""
        flow_mg_s = self._lagging_mg_s(time_s, self._hfm_mg_s, self._hfm_lag_s)
        if self._tail_share:
            tail_mg_s = self._lagging_mg_s(time_s, self._tail_mg_s, HFM_TAIL_S)
            flow_mg_s += self._tail_share * (tail_mg_s - flow_mg_s)
        return flow_mg_s

    def charge_mg(self, time_s: float) -> float:
        """The air that a cylinder would trap now."""
        elapsed_s = time_s - self._since_s
        manifold_left = exp(-elapsed_s / self._manifold_s)
        passed = passed_on(THROTTLE_LAG_S, self._manifold_s, elapsed_s)
        outflow_mg_s = (
            self._target_mg_s
            + (self._outflow_mg_s - self._target_mg_s) * manifold_left
            + (self._inflow_mg_s - self._target_mg_s) * passed
        )
        return outflow_mg_s * self._segment_s

    def change(
        self, time_s: float, target_mg_s: float, segment_s: float, manifold_s: float
    ) -> float:
        """Go on with another throttle target or speed. Returns the charge, which cannot jump."""
        charge_mg = self.charge_mg(time_s)
        self._hfm_mg_s = self._lagging_mg_s(time_s, self._hfm_mg_s, self._hfm_lag_s)
        self._tail_mg_s = self._lagging_mg_s(time_s, self._tail_mg_s, HFM_TAIL_S)
        self._inflow_mg_s = self._lagging_mg_s(time_s, self._inflow_mg_s, 0.0)
        self._outflow_mg_s = charge_mg / segment_s
        self._since_s = time_s
        self._target_mg_s, self._segment_s, self._manifold_s = target_mg_s, segment_s, manifold_s
        return charge_mg

    def _lagging_mg_s(self, time_s: float, last_mg_s: float, lag_s: float) -> float:
        """The throttle's flow behind a lag that stood at `last_mg_s` at the last change."""
        target, elapsed_s = self._target_mg_s, time_s - self._since_s
        return target + behind_lag(
            self._inflow_mg_s - target, THROTTLE_LAG_S, last_mg_s - target, lag_s, elapsed_s
        )


class Wall:
    """Two puddles of fuel on a port's wall, which evaporate all the time."""

    def __init__(self, film: Film, fuel: float, interval_s: float, last_s: float) -> None:
        """In steady state, with `fuel` injected every `interval_s`, last at `last_s`."""
        self._slow = fuel * film.slow_share / (1 - exp(-interval_s / film.slow_s))
        self._fast = fuel * film.fast_share / (1 - exp(-interval_s / film.fast_s))
        self._since_s = self._slow_since_s = last_s

    def take_vapour(self, time_s: float, slow_time_s: float, film: Film) -> float:
        """What has evaporated since the last call.

        `slow_time_s` is the integral over time of the slow puddle's rate of evaporation, as a
        share of the rate in `film`. It equals `time_s` if that rate is constant.
        """
        before = self._slow + self._fast
        self._slow *= exp((self._slow_since_s - slow_time_s) / film.slow_s)
        self._fast *= exp((self._since_s - time_s) / film.fast_s)
        self._since_s, self._slow_since_s = time_s, slow_time_s
        return before - self._slow - self._fast

    def wet(self, fuel: float, film: Film) -> float:
        """Inject, and return the part that misses the wall."""
        fuel *= 1 - film.oil_share
        self._slow += fuel * film.slow_share
        self._fast += fuel * film.fast_share
        return fuel * (1 - film.slow_share - film.fast_share)


class Exhaust:
    """Slugs of burnt gas travel down a pipe, mix, and reach a sensor that follows with a lag.

    The sensor's lag depends on whether the mixed gas is leaner or richer than its reading. A
    small share of the reading follows with a long lag instead.
    """

    def __init__(self, sim: SimulatorSettings) -> None:
        self._to_lean_s = sim.sensor_time_constant_s * (1 + sim.sensor_asymmetry)
        self._to_rich_s = sim.sensor_time_constant_s * (1 - sim.sensor_asymmetry)
        self._tail_share = sim.sensor_tail_share
        self._slugs: deque[tuple[float, float, float]] = deque()
        self._since_s = self._mixing_s = 0.0
        self._gas = sim.target_lambda
        # Each state is held as its gap to the lambda of the latest slug, at `_since_s`.
        self._mixed = self._sensed = self._tail = 0.0
        self._sensor_s = self._to_rich_s
        self._turn_s = inf
        """When the sensor's reading turns round, and its lag changes."""

    def expel(self, arrival_s: float, lambda_: float, mixing_s: float) -> None:
        """Send a slug on its way. It cannot overtake the one before it."""
        if self._slugs:
            arrival_s = max(arrival_s, self._slugs[-1][0])
        self._slugs.append((arrival_s, lambda_, mixing_s))

    def sensed(self, time_s: float) -> float:
        """The sensor's lambda. Time must not go back."""
        while self._slugs and self._slugs[0][0] <= time_s:
            self._arrive(*self._slugs.popleft())
        self._turn_if_due(time_s)
        elapsed_s = time_s - self._since_s
        gap = behind_lag(self._mixed, self._mixing_s, self._sensed, self._sensor_s, elapsed_s)
        if self._tail_share:
            tail = behind_lag(self._mixed, self._mixing_s, self._tail, SENSOR_TAIL_S, elapsed_s)
            gap += self._tail_share * (tail - gap)
        return self._gas + gap

    def _arrive(self, time_s: float, lambda_: float, mixing_s: float) -> None:
        self._turn_if_due(time_s)
        self._move(time_s, lambda_)
        self._mixing_s = mixing_s
        if not mixing_s:
            self._mixed = 0.0
        # Where reading and mixed gas are equal, the way that the gas goes decides.
        to_lean = (self._mixed - self._sensed or -self._mixed) > 0
        self._sensor_s = self._to_lean_s if to_lean else self._to_rich_s
        self._turn_s = time_s + crossing_s(self._mixed, mixing_s, self._sensed, self._sensor_s)

    def _turn_if_due(self, time_s: float) -> None:
        """The mixed gas moves one way between two slugs, so the reading turns once at most."""
        if self._turn_s <= time_s:
            self._move(self._turn_s, self._gas)
            self._sensor_s = self._to_lean_s if self._mixed < 0 else self._to_rich_s
            self._turn_s = inf

    def _move(self, time_s: float, next_gas: float) -> None:
        mixed, mixing_s, gas = self._mixed, self._mixing_s, self._gas
        elapsed_s = time_s - self._since_s
        sensed = behind_lag(mixed, mixing_s, self._sensed, self._sensor_s, elapsed_s)
        tail = behind_lag(mixed, mixing_s, self._tail, SENSOR_TAIL_S, elapsed_s)
        self._mixed = gas + behind_lag(mixed, mixing_s, 0.0, 0.0, elapsed_s) - next_gas
        self._sensed, self._tail = gas + sensed - next_gas, gas + tail - next_gas
        self._since_s, self._gas = time_s, next_gas
