"""What the instruments make of the engine's true state."""

from math import cos, sin, tau

from mixid.settings.simulator import SimulatorSettings
from mixid.simulator.engine import FULL_CHARGE_KPA, FULL_CHARGE_MG, Engine
from mixid.simulator.faults import Fault, Faults, strikes
from mixid.simulator.lags import RampLag
from mixid.simulator.noise import Drift, Noise

HFM_STD, HFM_PULSATION = 0.01, 0.03
LAMBDA_DRIFT_STD, LAMBDA_DRIFT_S = 0.001, 2.0
SPEED_STD_RPM = 1.0
PRESSURE_STD_KPA, PUMPING_RIPPLE = 0.15, 0.02
KG_H_PER_MG_S = 0.0036


class Sensors:
    """HFM, manifold pressure, speed and the lambda meter."""

    def __init__(
        self, engine: Engine, sim: SimulatorSettings, noise: Noise, faults: Faults
    ) -> None:
        self._engine = engine
        self._faults = faults
        self.hfm_gain = 1 + sim.hfm_error_pct / 100
        self._pulsation = HFM_PULSATION * noise.roughness
        self._ripple = PUMPING_RIPPLE * noise.roughness
        self._hfm_noise = noise.normal(HFM_STD)
        self._pressure_noise = noise.normal(PRESSURE_STD_KPA)
        self._speed_noise = noise.normal(SPEED_STD_RPM)
        self._lambda_noise = noise.normal(engine.lambda_noise_std)
        self._drifts = [
            Drift(noise.normal(LAMBDA_DRIFT_STD), LAMBDA_DRIFT_S) for _ in range(engine.banks)
        ]
        self._air_flow_kg_h = engine.hfm_mg_s(0.0) * self.hfm_gain * KG_H_PER_MG_S
        self._pressure_lag = RampLag(sim.pressure_lag_s, engine.pressure_mg(0.0))
        self._offset_kpa = sim.pressure_offset_kpa
        self._pressure_kpa = self._lambda_s = 0.0
        self.lambdas: list[float | None] = [sim.target_lambda] * engine.banks
        """The lambda meter's latest readings; None is not valid."""

    def speed_rpm(self) -> float:
        """Engine speed at the latest mark."""
        return self._engine.speed_rpm + self._speed_noise()

    def air_flow_kg_h(self, time_s: float) -> float:
        """The HFM's raw reading."""
        error = self._pulsation * sin(self._segment_angle(time_s)) + self._hfm_noise()
        if Fault.HFM_FROZEN not in self._faults:
            flow_mg_s = self._engine.hfm_mg_s(time_s) * self.hfm_gain * (1 + error)
            self._air_flow_kg_h = flow_mg_s * KG_H_PER_MG_S
        return self._air_flow_kg_h

    def pressure_kpa(self, time_s: float) -> float:
        """The manifold's raw absolute pressure."""
        charge_mg = self._pressure_lag.follow(time_s, self._engine.pressure_mg(time_s))
        mean_kpa = FULL_CHARGE_KPA * charge_mg / FULL_CHARGE_MG + self._offset_kpa
        ripple = self._ripple * cos(self._segment_angle(time_s))
        error_kpa = mean_kpa * ripple + self._pressure_noise()
        if Fault.PRESSURE_FROZEN not in self._faults:
            self._pressure_kpa = mean_kpa + error_kpa
        return self._pressure_kpa

    def read_lambdas(self, time_s: float) -> list[float | None]:
        """Take a new reading of each bank."""
        elapsed_s, self._lambda_s = time_s - self._lambda_s, time_s
        faults = self._faults
        for index, drift in enumerate(self._drifts):
            error = drift.after(elapsed_s) + self._lambda_noise()
            reading = self._engine.meter_lambda(index + 1, time_s) + error
            if faults and strikes(faults, Fault.LAMBDA_INVALID, index + 1):
                self.lambdas[index] = None
            elif not (faults and strikes(faults, Fault.LAMBDA_FROZEN, index + 1)):
                self.lambdas[index] = reading
        return self.lambdas

    def _segment_angle(self, time_s: float) -> float:
        return tau * (time_s - self._engine.mark_s) / self._engine.segment_s
