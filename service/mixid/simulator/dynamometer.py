"""The test cell: a dynamometer that holds the speed, and an actuator on the pedal."""

from mixid.settings.simulator import SimulatorSettings
from mixid.simulator.faults import Fault, Faults

SPEED_RAMP_RPM_S = 1000.0
LOAD_RAMP_PCT_S = 40.0
RUNAWAY_RAMP_RPM_S = 8000.0
THERMOSTAT_C = 90.0
FAULTY_SPEED_RPM = {Fault.OVERSPEED: 9000.0, Fault.UNDERSPEED: 300.0}
FAULTY_COOLANT_C = {Fault.OVERHEATED: 135.0, Fault.COLD: 25.0}


class Dynamometer:
    """Speed, load and temperature, which ramp to their set points."""

    def __init__(self, sim: SimulatorSettings, faults: Faults) -> None:
        self.speed_rpm = self.wanted_speed_rpm = sim.speed_rpm
        self.load_pct = self.wanted_load_pct = sim.load_pct
        self.engine_c = sim.coolant_c
        """The port wall's temperature. A coolant fault leaves it alone."""
        self._warming_k_s = sim.warming_k_s
        self._faults = faults

    @property
    def coolant_c(self) -> float:
        """The coolant's temperature."""
        return self._faulty(FAULTY_COOLANT_C) or self.engine_c

    def move(self, elapsed_s: float) -> bool:
        """Let time pass. Returns whether speed, load or temperature has changed."""
        warming = self._warming_k_s > 0 and self.engine_c < THERMOSTAT_C
        if warming:
            self.engine_c = approach(self.engine_c, THERMOSTAT_C, self._warming_k_s * elapsed_s)
        faulty_rpm = self._faulty(FAULTY_SPEED_RPM) if self._faults else None
        wanted_rpm = faulty_rpm or self.wanted_speed_rpm
        if self.speed_rpm == wanted_rpm and self.load_pct == self.wanted_load_pct:
            return warming
        ramp_rpm_s = RUNAWAY_RAMP_RPM_S if faulty_rpm else SPEED_RAMP_RPM_S
        self.speed_rpm = approach(self.speed_rpm, wanted_rpm, ramp_rpm_s * elapsed_s)
        self.load_pct = approach(self.load_pct, self.wanted_load_pct, LOAD_RAMP_PCT_S * elapsed_s)
        return True

    def _faulty(self, values: dict[Fault, float]) -> float | None:
        return next((value for fault, value in values.items() if fault in self._faults), None)


def approach(value: float, target: float, step: float) -> float:
    """Move towards the target by no more than `step`."""
    return min(max(target, value - step), value + step)
