"""At which segment mark the ECU computes an injection, and when the injector opens."""

from math import ceil

from mixid.settings import Settings

LONGEST_LEAD_DEG = 1080.0
HOLD_S = 0.5
"""The ECU goes to an earlier mark at once, but back to a later one only when that would have done
for this long. So it does not dither, and a steady point has one lead however it was reached."""


class InjectionTiming:
    """Schedules each injection back from its end angle. Angles count back from mid-intake."""

    def __init__(self, settings: Settings, pulse_deg: float) -> None:
        """`pulse_deg` is the angle for which the injectors open at the first operating point."""
        sim = settings.sim
        self._segment_deg = 720 / settings.engine.cylinders
        self._end_deg, self._fixed_deg = sim.injection_end_deg, sim.injection_lead_deg
        mark_deg = sim.mark_angle_deg if self._fixed_deg is None else self._fixed_deg
        self.mark_deg = mark_deg % self._segment_deg
        """From the last mark before it to the middle of an intake."""
        self.segments = self._needed(pulse_deg)
        """How many marks before that one an injection is computed."""
        self._needed_s = 0.0

    @property
    def lead_deg(self) -> float:
        """From the mark at which an injection is computed to the middle of its intake."""
        return self.mark_deg + self.segments * self._segment_deg

    def plan(self, time_s: float, pulse_deg: float) -> None:
        """Choose the mark for the pulse that the present speed and load call for."""
        needed = self._needed(pulse_deg)
        if needed >= self.segments or time_s - self._needed_s > HOLD_S:
            self.segments, self._needed_s = needed, time_s

    def window_deg(self, pulse_deg: float) -> tuple[float, float]:
        """Where a pulse starts and ends. One that is longer than planned for ends late.

        With a fixed lead all the fuel is given at the mark.
        """
        if self._fixed_deg is not None:
            return self._fixed_deg, self._fixed_deg
        start_deg = min(self._end_deg + pulse_deg, self.lead_deg)
        return start_deg, start_deg - pulse_deg

    def _needed(self, pulse_deg: float) -> int:
        if self._fixed_deg is not None:
            return round((self._fixed_deg - self.mark_deg) / self._segment_deg)
        segments = ceil((self._end_deg + pulse_deg - self.mark_deg) / self._segment_deg)
        return min(segments, int((LONGEST_LEAD_DEG - self.mark_deg) // self._segment_deg))
