"""rusEFI's fuel path: a mass from a task of 5 ms, and the wall model at each injection."""

from collections import ChainMap, deque
from collections.abc import MutableMapping
from typing import Any

from mixid.settings import Settings
from mixid.simulator.ecu.rusefi_wall import RusefiWall
from mixid.simulator.engine import FULL_CHARGE_KPA, FULL_CHARGE_MG, INJECTOR_DEAD_TIME_MS, Engine
from mixid.simulator.rusefi.firmware import CURVES
from mixid.simulator.rusefi.inputs import Inputs
from mixid.simulator.sensors import KG_H_PER_MG_S, Sensors

FUEL_TASK_S = 0.005
CLOSED_LOOP_S, CLOSED_LOOP_LIMIT = 2.0, 0.15
THROTTLE_TASKS = 10
"""The throttle's movement is taken over so many runs of the task."""
SHARE_PER_THROTTLE_PCT = 0.02


class FuelPath:
    """The tune's table of air is right but for `sim.hfm_error_pct`, which closed loop takes up."""

    def __init__(
        self,
        settings: Settings,
        engine: Engine,
        sensors: Sensors,
        inputs: Inputs,
        tune: MutableMapping[str, Any],
    ) -> None:
        self._sim, self._build = settings.sim, settings.engine
        self._engine, self._sensors, self._inputs, self._tune = engine, sensors, inputs, tune
        self._wall = RusefiWall(ChainMap[str, Any](tune, CURVES))
        self._trims = [1 / sensors.hfm_gain] * engine.banks
        self._throttles_pct = deque([0.0], maxlen=THROTTLE_TASKS)
        self.mult, self.add_g = 1.0, 0.0
        """A script's. Neither times out."""
        self.is_cut = False
        """As in overrun. `running_mg` does not show it."""
        self.running_mg = 0.0
        self._masses_mg: list[float] = []
        self.compute(0.0)

    def compute(self, throttle_pct: float) -> None:
        """One run of the task. `throttle_pct` counts from the test cell's position."""
        build, target = self._build, self._sim.target_lambda
        # A tuner's table also makes up for the fuel that ends in the oil.
        lost = self._engine.dynamics.film.oil_share
        self.running_mg = self._air_mg() / build.stoichiometric_ratio / target / (1 - lost)
        enriched_mg = self.running_mg * self._throttle_factor(throttle_pct)
        mass_mg = (0.0 if self.is_cut else enriched_mg) * self.mult + 1000 * self.add_g
        is_closed = self._tune.get("fuelClosedLoopCorrectionEnabled") and not self.is_cut
        for bank, lambda_ in enumerate(self._sensors.lambdas):
            if is_closed and lambda_:
                trim = self._trims[bank] + (lambda_ / target - 1) * FUEL_TASK_S / CLOSED_LOOP_S
                self._trims[bank] = min(max(trim, 1 - CLOSED_LOOP_LIMIT), 1 + CLOSED_LOOP_LIMIT)
        self._masses_mg = [mass_mg * (trim if is_closed else 1.0) for trim in self._trims]

    @property
    def planned_ms(self) -> float:
        """The pulse by which an opening is placed."""
        return self._masses_mg[0] / self._build.fuel_mg_per_ms + INJECTOR_DEAD_TIME_MS

    def take_ms(self, firing: int) -> float:
        """The effective time for a cylinder's whole cycle, from the last mass of the task."""
        inputs, build = self._inputs, self._build
        mass_mg = self._wall.inject(
            firing % build.cylinders,
            self._masses_mg[firing % build.banks],
            inputs.speed_rpm,
            inputs.map_kpa,
            self._engine.dynamometer.coolant_c,
        )
        return mass_mg / build.injector_flow_mg_ms

    def _air_mg(self) -> float:
        inputs = self._inputs
        if self._build.air_input == "hfm":
            return (
                inputs.maf_kg_h / KG_H_PER_MG_S * 120 / (self._build.cylinders * inputs.speed_rpm)
            )
        charging_kpa = inputs.map_kpa - self._sim.pressure_offset_kpa
        return charging_kpa * FULL_CHARGE_MG / FULL_CHARGE_KPA * self._sensors.hfm_gain

    def _throttle_factor(self, throttle_pct: float) -> float:
        self._throttles_pct.append(throttle_pct)
        moved_pct = throttle_pct - self._throttles_pct[0]
        name = "tpsAccelEnrichmentThreshold" if moved_pct > 0 else "tpsDecelEnleanmentThreshold"
        is_over = abs(moved_pct) > float(self._tune.get(name, 100.0))
        return 1 + SHARE_PER_THROTTLE_PCT * moved_pct * is_over
