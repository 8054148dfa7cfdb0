"""The last few seconds of every signal, on the control loop's clock."""

import itertools
import math
import statistics
from array import array
from collections.abc import Iterable, Mapping

import numpy as np

from mixid.signals import AIR_SIGNALS, Sent, Series, Signal, SignalBatch, air_signal

MEMORY_S = 4.0
MAX_POINTS = 4000
SPIKE_POINTS = 3
"""The median of this many points ignores one damaged frame."""
RECOVERY_RATE = 0.5
"""Each second inside a range cancels this much time outside it, so repeated spikes add up."""
CHARGELESS_KPA = 6.0
"""About so much of the manifold's pressure only holds the residual gas back."""
TYPICAL_MANIFOLD_REVS = 7.0
"""The manifold's time constant, as long as nothing better is known."""


class SignalHistory:
    """One signal, with one point per batch: the mean of the batch's valid readings.

    A point has the time at which its batch arrived, because the bus's own clock can jump, less the
    signal's delay. So an old value counts towards staleness, and lines up with its command.
    """

    def __init__(self, delay_s: float = 0.0) -> None:
        self.delay_s = delay_s
        # numpy copies an array at once, and any other sequence number by number.
        self._times_s, self._values = array("d"), array("d")
        self.latest = math.nan
        """The last valid reading."""
        self.heard_s = -math.inf
        """When the last reading was measured, valid or not."""
        self.valid_s = -math.inf
        """When the last valid reading was measured."""

    def add(self, readings: Iterable[float], now_s: float) -> None:
        self.heard_s = measured_s = now_s - self.delay_s
        valid = [reading for reading in readings if math.isfinite(reading)]
        if not valid:
            return
        self.latest, self.valid_s = valid[-1], measured_s
        self._times_s.append(measured_s)
        self._values.append(sum(valid) / len(valid))
        while self._times_s[0] < measured_s - MEMORY_S or len(self._times_s) > MAX_POINTS:
            del self._times_s[0], self._values[0]

    def since(self, start_s: float) -> Series:
        """The points that are later than `start_s`."""
        times_s = np.array(self._times_s)
        first = np.searchsorted(times_s, start_s, side="right")
        return Series(times_s[first:], np.array(self._values)[first:])

    def median(self, start_s: float) -> float:
        """The median since `start_s`, which ignores a misfire. With no point, `latest`."""
        values = self.since(start_s).value
        return float(np.median(values)) if values.size else self.latest

    def median_of_last(self, count: int) -> float:
        """The median of the last `count` points, of which there must be one."""
        return statistics.median(itertools.islice(reversed(self._values), count))

    def mean(self, start_s: float) -> float:
        """The mean since `start_s`, finer than the signal's steps. With no point, `latest`."""
        values = self.since(start_s).value
        return float(values.mean()) if values.size else self.latest

    def block_means(self, start_s: float, block_s: float, count: int) -> list[float]:
        """The means of `count` blocks of time in a row. A block with no point is left out."""
        times_s, values = self.since(start_s)
        index = ((times_s - start_s) / block_s).astype(int)
        sums = np.bincount(index, values)[:count].tolist()
        return [total / n for total, n in zip(sums, np.bincount(index), strict=False) if n]


class History(dict[Signal, SignalHistory]):
    """The history of each signal that has ever come."""

    def __init__(self, delays_s: Mapping[str, float] | None = None) -> None:
        self._delays_s = delays_s or {}
        self._charging_kpa = SignalHistory(self._delays_s.get(Signal.MANIFOLD_PRESSURE_KPA, 0.0))
        self.link_sent = Sent()
        self.link_wrote_s = -math.inf
        """When the link was last seen at work on an override or a release."""
        self.gates_shut_until_s = -math.inf
        """Until then a proof's tables may give no film compensation, and its flag may drop."""
        self.link_step_s = 0.0
        """The shortest time for which the link can hold a command, as last measured.

        A command may take as long to come into force, and pedal and trim do so one after the other.
        """

    def observe(self, batch: SignalBatch, now_s: float) -> None:
        for signal, series in batch.series.items():
            if signal not in self:
                self[signal] = SignalHistory(self._delays_s.get(signal, 0.0))
            self[signal].add(series.value.tolist(), now_s)
        if self.is_by_pressure and (pressure := batch.series.get(Signal.MANIFOLD_PRESSURE_KPA)):
            self._charging_kpa.add((pressure.value - CHARGELESS_KPA).tolist(), now_s)

    @property
    def is_by_pressure(self) -> bool:
        """Manifold pressure has come, and never an air flow."""
        return air_signal(self) is Signal.MANIFOLD_PRESSURE_KPA

    @property
    def air(self) -> SignalHistory:
        """What goes with the air at a steady speed: its flow, or most of the pressure."""
        return self._charging_kpa if self.is_by_pressure else self[Signal.AIR_FLOW_KG_H]

    @property
    def air_name(self) -> str:
        return AIR_SIGNALS[air_signal(self)].name

    def air_reading(self, *values: float, decimals: int = 0) -> str:
        """Values of `air` as the signal shows them, as in "40 to 52 kPa"."""
        shown = (f"{value + CHARGELESS_KPA * self.is_by_pressure:.{decimals}f}" for value in values)
        return f"{' to '.join(shown)} {AIR_SIGNALS[air_signal(self)].unit}"

    @property
    def air_lag_s(self) -> float:
        """The typical time constant with which `air` follows the flow through the throttle."""
        if not self.is_by_pressure:
            return 0.0
        return TYPICAL_MANIFOLD_REVS * 60 / self[Signal.SPEED_RPM].median_of_last(SPIKE_POINTS)

    def is_on(self, flag: Signal) -> bool:
        """Whether a status flag is set. One that is not on the bus counts as off."""
        return flag in self and self[flag].latest > 0


class Debounce:
    """Tells a signal that stays outside its range from one that only spikes."""

    def __init__(self, allowed_s: float) -> None:
        self._allowed_s = allowed_s
        self._outside_s = 0.0
        self.is_outside = False

    def lasts(self, outside: bool, elapsed_s: float) -> bool:
        """Count `elapsed_s` as outside or inside. True once the time outside is too long."""
        self.is_outside = outside
        change_s = elapsed_s if outside else -RECOVERY_RATE * elapsed_s
        self._outside_s = max(0.0, self._outside_s + change_s)
        return outside and self._outside_s > self._allowed_s
