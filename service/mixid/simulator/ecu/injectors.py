"""Which pulses a cylinder gets, where injectors open together or twice a cycle."""

from collections import deque

from mixid.settings import Settings


class Injectors:
    """The ECU computes a pulse only for the first cylinder of each group that opens together."""

    def __init__(self, settings: Settings) -> None:
        self._per_cycle = settings.engine.injections_per_cycle
        self._together = settings.sim.injectors_together
        self._wanted_ms: deque[float] = deque(maxlen=settings.engine.cylinders // 2 + 1)
        """For the firings of the last revolution, and the present one."""

    def per_cycle_ms(self, pulse_ms: float | None) -> float | None:
        """What a cylinder gets if every pulse is so long."""
        return pulse_ms and pulse_ms * self._per_cycle

    def open(self, firing: int, wanted_ms: float) -> tuple[float, float]:
        """The effective time of this firing's last pulse, and of all its pulses together."""
        if firing % self._together and self._wanted_ms:
            wanted_ms = self._wanted_ms[-1]
        self._wanted_ms.append(wanted_ms)
        if self._per_cycle == 1:
            return wanted_ms, wanted_ms
        return wanted_ms / 2, (self._wanted_ms[0] + wanted_ms) / 2
