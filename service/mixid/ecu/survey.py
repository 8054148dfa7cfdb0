"""What a bus or a recording had to offer: each input's rate and range, and their plausibility."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from mixid.ecu import units
from mixid.ecu.inputs import KINDS
from mixid.signals import Floats, Signal
from mixid_drivers.can.batch import Ints
from mixid_drivers.can.frame import US_PER_S

# A wrong unit moves every reading. Misfires, fuel cut and a cold sensor leave some in place.
_MIN_USUAL_SHARE = 0.02
_MIN_READINGS_TO_JUDGE = 20
_MIN_RATE_HZ, _MAX_RATE_HZ = 2, 20_000
_MAX_SAMPLE = 2048
_MAX_PERIOD_US = 2 * US_PER_S  # anything longer is a pause


@dataclass
class Tally:
    """One input's readings so far."""

    count: int = 0
    available: int = 0
    nonzero: int = 0
    usual: int = 0
    low: float = math.inf
    high: float = -math.inf
    periods: int = 0
    repeated_times: int = 0
    periods_us: int = 0
    last_us: int | None = None
    sample: Floats = field(default_factory=lambda: np.empty(0))
    """Every `stride`th reading."""
    stride: int = 1

    @property
    def rate_hz(self) -> float:
        """Readings per second, pauses left out."""
        return US_PER_S * self.periods / self.periods_us if self.periods_us else 0.0


class Survey:
    """A tally for each input that had a reading."""

    def __init__(self, labelled: Collection[str] = ()) -> None:
        self.labelled = labelled
        """The inputs that `[xcp.inputs]` names."""
        self.tallies: dict[str, Tally] = {}
        self.ignored: set[str] = set()
        """The inputs that are read though no result depends on them. They get no tally."""

    @property
    def section(self) -> str:
        """Where the settings have the inputs, or most of them."""
        return "[xcp.inputs]" if self.labelled else "[mapping]"

    @property
    def is_at_rest(self) -> bool:
        """Whether the speed was never that of a running engine."""
        return Signal.SPEED_RPM in self.tallies and not self.tallies[Signal.SPEED_RPM].usual

    def setting(self, key: str) -> str:
        """The name of an input's setting."""
        return f"{'xcp.inputs' if key in self.labelled else 'mapping'}.{key}"

    def add(self, key: str, time_us: Ints, values: Floats) -> None:
        """Count some readings in mixid's unit, the impossible ones included."""
        if key in self.ignored:
            return
        tally = self.tallies.setdefault(key, Tally())
        tally.sample = np.append(tally.sample, values[-tally.count % tally.stride :: tally.stride])
        while len(tally.sample) > _MAX_SAMPLE:
            tally.sample, tally.stride = tally.sample[::2], 2 * tally.stride
        tally.count += len(values)
        periods_us = np.diff(time_us, prepend=[] if tally.last_us is None else [tally.last_us])
        periods_us = periods_us[(periods_us >= 0) & (periods_us <= _MAX_PERIOD_US)]
        tally.periods += len(periods_us)
        tally.repeated_times += len(periods_us) - int(np.count_nonzero(periods_us))
        tally.periods_us += int(periods_us.sum())
        tally.last_us = int(time_us[-1])
        values = values[~np.isnan(values)]
        if len(values):
            low, high = KINDS[key].quantity.usual
            nonzero = values[values != 0]
            tally.available += len(values)
            tally.nonzero += len(nonzero)
            tally.usual += int(np.count_nonzero((nonzero >= low) & (nonzero <= high)))
            tally.low = min(tally.low, float(values.min()))
            tally.high = max(tally.high, float(values.max()))

    def range_of(self, key: str) -> str:
        """The least and the greatest reading, in words."""
        tally, unit = self.tallies[key], KINDS[key].quantity.unit
        if not tally.available:
            return "never valid"
        span = f"{tally.low:.5g}" + f" to {tally.high:.5g}" * (tally.high > tally.low)
        return span if unit in ("", "lambda") else f"{span} {unit}"

    def implausible(self) -> dict[str, str]:
        """A sentence for each input whose readings no engine would give."""
        return {
            key: self._complaint(key)
            for key, tally in self.tallies.items()
            if tally.nonzero >= _MIN_READINGS_TO_JUDGE
            and tally.usual < _MIN_USUAL_SHARE * tally.nonzero
            and (key == Signal.SPEED_RPM or not self.is_at_rest)
        }

    def bad_timing(self) -> str | None:
        """A sentence if the timestamps cannot be those of a measurement of mixture dynamics."""
        tally = self.tallies.get(Signal.LAMBDA_1)
        if tally is None or tally.count < _MIN_READINGS_TO_JUDGE:
            return None
        distinct = tally.periods - tally.repeated_times
        rate_hz = US_PER_S * distinct / max(tally.periods_us, 1)
        if _MIN_RATE_HZ <= rate_hz <= _MAX_RATE_HZ:
            return None
        if tally.repeated_times > distinct:
            return "the timestamps are too coarse, as most repeat; record them to 1 ms or finer"
        pace = f"under {_MIN_RATE_HZ}" if rate_hz < _MIN_RATE_HZ else f"over {_MAX_RATE_HZ}"
        return f"lambda_1 comes {pace} times a second; check the logging rate and the unit of time"

    def _complaint(self, key: str) -> str:
        quantity, setting = KINDS[key].quantity, self.setting(key)
        start = f"{key} reads {self.range_of(key)}"
        if quantity is units.FLAG:
            return f"{start}, not 0 or 1; say what means yes with `on` or `bit` in {setting}"
        low, high = quantity.usual
        cure = "its signal and unit" if quantity.units else "its signal and offset"
        return f"{start}, but a running engine gives {low:g} to {high:g}; check {cure} in {setting}"
