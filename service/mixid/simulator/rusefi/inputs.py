"""The sensors as rusEFI has them: averaged over a window or a cycle, or behind a low-pass."""

from collections import deque
from math import pi, sqrt, tan
from statistics import fmean

from mixid.simulator.engine import Engine
from mixid.simulator.rusefi.firmware import Firmware
from mixid.simulator.sensors import Sensors

ADC_HZ = 500.0
MAF_HZ, SLOW_MAP_HZ = 50.0, 100.0
INTAKE_AIR_C, BATTERY_V = 25.0, 13.8


class LowPass:
    """A Butterworth filter of second order, at the converter's rate."""

    def __init__(self, cutoff_hz: float, settled: float) -> None:
        k = tan(pi * cutoff_hz / ADC_HZ)
        scale = 1 / (1 + sqrt(2) * k + k * k)
        self._gain = k * k * scale
        self._feedback = 2 * (k * k - 1) * scale, (1 - sqrt(2) * k + k * k) * scale
        self._inputs = self._outputs = settled, settled

    def follow(self, value: float) -> float:
        (x1, x2), (y1, y2), (a1, a2) = self._inputs, self._outputs, self._feedback
        output = self._gain * (value + 2 * x1 + x2) - a1 * y1 - a2 * y2
        self._inputs, self._outputs = (value, x1), (output, y1)
        return output


class Inputs:
    """Keeps `values`, by the names that a script asks for."""

    def __init__(self, engine: Engine, sensors: Sensors, firmware: Firmware, has_maf: bool) -> None:
        self._engine, self._sensors, self._firmware = engine, sensors, firmware
        kpa, kg_h = sensors.pressure_kpa(0.0), sensors.air_flow_kg_h(0.0)
        self._maf, self._slow_map = LowPass(MAF_HZ, kg_h), LowPass(SLOW_MAP_HZ, kpa)
        self._has_maf = has_maf
        self._metered: list[float] = []
        self._window: list[float] = []
        self._windows = deque([kpa], maxlen=firmware.map_min_buffer)
        self._speeds_rpm: list[float] = []
        self.map_kpa, self.maf_kg_h, self.speed_rpm = kpa, kg_h, engine.speed_rpm
        self._slow_kpa = kpa

    @property
    def values(self) -> dict[str, float | None]:
        first, second = (*self._sensors.lambdas, None)[:2]
        return {
            "Rpm": self.speed_rpm,
            "Map": self.map_kpa,
            "MapSlow": self._slow_kpa,
            "Maf": self.maf_kg_h if self._has_maf else None,
            "Lambda1": first,
            "Lambda2": second,
            "Clt": self._engine.dynamometer.coolant_c,
            "Iat": INTAKE_AIR_C,
            "BatteryVoltage": BATTERY_V,
        }

    def convert(self, now_s: float) -> float:
        """The slow converter's task. Lambda changes only when the meter has taken a reading."""
        engine, sensors = self._engine, self._sensors
        self._slow_kpa = self._slow_map.follow(sensors.pressure_kpa(now_s))
        if self._has_maf:
            self.maf_kg_h = self._maf.follow(sensors.air_flow_kg_h(now_s))
        metered = [engine.meter_lambda(bank + 1, now_s) for bank in range(engine.banks)]
        if metered != self._metered:
            self._metered = metered
            sensors.read_lambdas(now_s)
        return now_s + 1 / ADC_HZ

    def sample_window(self, now_s: float) -> None:
        self._window.append(self._sensors.pressure_kpa(now_s))

    def end_window(self) -> None:
        self._windows.append(fmean(self._window))
        self._window.clear()
        self.map_kpa += self._firmware.map_alpha * (min(self._windows) - self.map_kpa)

    def count_segment(self, cylinders: int) -> None:
        """The speed is that of the last whole cycle."""
        self._speeds_rpm.append(self._sensors.speed_rpm())
        if len(self._speeds_rpm) == cylinders:
            self.speed_rpm = fmean(self._speeds_rpm)
            self._speeds_rpm.clear()
