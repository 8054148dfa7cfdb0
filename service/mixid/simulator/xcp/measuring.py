"""The values of the virtual ECU's measurements."""

from collections.abc import Callable

from mixid.settings.simulator import SimulatorSettings
from mixid.simulator import frames
from mixid.simulator.bench import BATTERY_V, Firing, VirtualBench
from mixid.simulator.ecu.strategy import TableStrategy
from mixid.simulator.engine import INJECTOR_DEAD_TIME_MS
from mixid.simulator.faults import Fault
from mixid.simulator.noise import Noise
from mixid.simulator.sensors import Sensors
from mixid.simulator.xcp.labels import FUNCTION_FLAGS

HPA_PER_KPA = 10
INTAKE_AIR_C = 27.0


class Measuring:
    """Reads a sensor when asked, once for each instant.

    Its sensors have their own noise, so that measuring over XCP changes no CAN frame.
    """

    def __init__(self, bench: VirtualBench, sim: SimulatorSettings, noise: Noise) -> None:
        self._bench = bench
        self._sensors = Sensors(bench.engine, sim, noise, bench.faults)
        self.firing = Firing(-1, 0, 1, sim.speed_rpm, INJECTOR_DEAD_TIME_MS)
        """The latest one."""
        self._flags = frames.ALL_FUNCTIONS
        self._taken: dict[str, tuple[float, float]] = {}
        self._lambdas_s = -1.0
        dynamometer = bench.engine.dynamometer
        self._sources: dict[str, Callable[[], float]] = {
            "nmot_w": lambda: self.firing.speed_rpm,
            "rl_w": lambda: dynamometer.load_pct,
            "te_w": lambda: self.firing.energised_ms - INJECTOR_DEAD_TIME_MS,
            "ti_w": lambda: self.firing.energised_ms,
            "tvub_w": lambda: INJECTOR_DEAD_TIME_MS,
            "segctr": lambda: self.firing.number % 256,
            "zbank": lambda: self.firing.bank,
            "zzyl": lambda: self.firing.position,
            "mshfm_w": lambda: self._once("air", self._sensors.air_flow_kg_h),
            "ps_w": lambda: self._once("pressure", self._sensors.pressure_kpa) * HPA_PER_KPA,
            "tmot": lambda: dynamometer.coolant_c,
            "ub": lambda: BATTERY_V,
            "lamsoni_w": lambda: self._lambda(1) or 0.0,
            "lamsoni2_w": lambda: self._lambda(2) or 0.0,
            "B_sbbvk": lambda: self._lambda(1) is not None,
            "B_sbbvk2": lambda: self._lambda(2) is not None,
        }
        if isinstance(strategy := bench.strategy, TableStrategy):
            self._sources |= {
                "rlp_w": lambda: strategy.load_pct,
                "nmot": lambda: self.firing.speed_rpm,
                "tans": lambda: INTAKE_AIR_C,
            }

    def value(self, name: str) -> float:
        """A measurement's physical value at the bench's present time."""
        if name in FUNCTION_FLAGS:
            return float(bool(self._function_flags() & FUNCTION_FLAGS[name][1]))
        return float(self._sources[name]())

    def _once(self, sensor: str, read: Callable[[float], float]) -> float:
        now_s = self._bench.elapsed_s
        if sensor not in self._taken or self._taken[sensor][0] != now_s:
            self._taken[sensor] = now_s, read(now_s)
        return self._taken[sensor][1]

    def _lambda(self, bank: int) -> float | None:
        if self._lambdas_s != self._bench.elapsed_s:
            self._lambdas_s = self._bench.elapsed_s
            self._sensors.read_lambdas(self._lambdas_s)
        lambdas = self._sensors.lambdas
        return lambdas[bank - 1] if bank <= len(lambdas) else None

    def _function_flags(self) -> int:
        """There is no override flag, so the faults of that flag strike these."""
        faults, active = self._bench.faults, self._bench.active_functions
        if Fault.OVERRIDE_NOT_CONFIRMED in faults:
            active = frames.ALL_FUNCTIONS
        self._flags = self._flags & active if Fault.RELEASE_NOT_CONFIRMED in faults else active
        return self._flags
