"""What both virtual engines share: test cell, crankshaft, throttle, injectors and true values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import exp, pow, sin, sqrt, tau

from mixid.settings import Settings
from mixid.settings.simulator import BASIC_ENGINE
from mixid.simulator.dynamometer import Dynamometer, approach
from mixid.simulator.engine_map import Dynamics, dynamics_at
from mixid.simulator.faults import Fault, Faults, Mishap, strikes
from mixid.simulator.lags import RampLag
from mixid.simulator.noise import Noise
from mixid.simulator.throttle import flow_share

FULL_CHARGE_MG = 633.0
"""Air in one cylinder of 0.533 l at 100% load. More cylinders make a larger engine."""
FULL_CHARGE_KPA = 105.3
INJECTOR_DEAD_TIME_MS = 0.769
PURGE_SHARE = 0.02
"""The mean share of the fuel that comes from the canister while the purge valve is open."""

BANK_2_TRANSPORT = 1.1
SPEED_WANDER, SPEED_WANDER_PERIOD_S = 0.001, 2.3
COMBUSTION_STD = 0.005
INJECTOR_SCATTER = 0.004
MISFIRE_LAMBDA = 1.6
"""A misfire's unburnt oxygen reads as this much leaner."""
PURGE_SWING, PURGE_PERIOD_S = 0.015, 3.7
EGR_SWING, EGR_PERIOD_S = 0.01, 2.9
RUNAWAY_FUEL = {Fault.LEAN_RUNAWAY: 0.55, Fault.RICH_RUNAWAY: 1.9}
RUNAWAY_RATE_1_S = 2.0

THROTTLE_LAG_S = 0.025
HFM_TAIL_S = 0.8
"""The time constant of the heat that the hot film's substrate stores."""
SENSOR_TAIL_S = 0.5
"""The time constant of the gas that lingers under the lambda sensor's protection tube."""
LAMBDA_STD = 0.003

MID_SPEED_RPM, MID_LOAD_PCT = 2000.0, 50.0
"""The point at which the settings give the mixing lag and the residual share."""
MIXING_FLOW_EXPONENT = -0.3
"""The map's flows span a factor of ten, so the mixing lag spans a factor of two."""
RESIDUAL_LOAD_EXPONENT = -0.5
RAIL_KPA = 400.0
"""The absolute pressure of an unregulated fuel rail."""
INERTIA_LAG_S, BRAKE_RECOVERY_S = 0.15, 0.8
"""The speed follows a change of torque with the first lag. The brake's controller brings it
back to the set point with the second."""
BRAKE_TORQUE_STEP_PCT = 10.0
"""The rise in torque that would raise the speed by `sim.brake_yield_pct` with no recovery."""


class Engine(ABC):
    """Starts settled at its target lambda, with its first segment mark one segment after time 0.

    Time must not go back, nor pass the next mark before `turn` is called.
    """

    lambda_noise_std = LAMBDA_STD
    """The noise that a reading of `meter_lambda` has yet to get."""

    def __init__(self, settings: Settings, noise: Noise, faults: Faults) -> None:
        self._sim = sim = settings.sim
        self._build = build = settings.engine
        self._faults = faults
        self.banks = build.banks
        self.dynamometer = Dynamometer(sim, faults)
        self.dynamics = self._look_up()
        self.speed_rpm = sim.speed_rpm
        self.segment_s = 120 / (build.cylinders * sim.speed_rpm)
        self.mark_s = 0.0
        self.count = -1
        """The number of the segment that began at `mark_s`."""
        self.on_burn: Callable[[float], object] | None = None
        """Gets the true lambda of each cylinder's fresh charge."""
        self._pedal_offset_pct = 0.0
        self._mishap = Mishap()
        self._torque = RampLag(INERTIA_LAG_S, 1.0)
        self._brake_torque = RampLag(BRAKE_RECOVERY_S, 1.0)
        """Both torques are shares of the set point's."""
        self._fuel_pressure = [1.0] * build.banks
        self._dead_time_ms = INJECTOR_DEAD_TIME_MS + sim.injector_dead_time_error_ms
        scatter = noise.uniform(sqrt(12) * INJECTOR_SCATTER * noise.roughness)
        errors = [scatter() for _ in range(build.cylinders)]
        self._injectors = [1 + error - sum(errors) / len(errors) for error in errors]
        self._injectors[0] += sim.cylinder_imbalance_pct / 100
        self._combustion = noise.normal(COMBUSTION_STD)
        self._chance_pct = noise.uniform(100)
        self._wander = SPEED_WANDER * noise.roughness
        self._wander_phase = noise.uniform(tau)()

    @abstractmethod
    def turn(self) -> range:
        """Go on to the next segment mark. Returns the firings whose injections are due at it."""

    @abstractmethod
    def fire(self, firing: int, energised_ms: float, purge: bool, egr: bool) -> None:
        """Take the injection time of a firing. Firings count through the firing order, from 0."""

    @abstractmethod
    def hfm_mg_s(self, time_s: float) -> float:
        """The flow that the HFM senses, with no pulsation, noise or error of gain."""

    @abstractmethod
    def pressure_mg(self, time_s: float) -> float:
        """The manifold's pressure, as the air that a cylinder traps at it in a steady state."""

    @abstractmethod
    def meter_lambda(self, bank: int, time_s: float) -> float:
        """What the lambda meter shows."""

    @abstractmethod
    def _move_throttle(self, time_s: float) -> None:
        """Take up a new `_target_mg_s`."""

    def dead_time_s(self, bank: int) -> float:
        """From a segment mark to the start of the sensor's response to its injection."""
        return self.dynamics.transport_s * (BANK_2_TRANSPORT if bank == 2 else 1.0)

    def metered_mg(self, time_s: float) -> float:
        """The air per stroke that the ECU's sensor tells, were its curve or table right."""
        if self._build.air_input == "pressure":
            return self.pressure_mg(time_s)
        return self.hfm_mg_s(time_s) * self.segment_s

    def settled_fuel_mg(self) -> float:
        """What an injector must give a cylinder at the start, with the purge valve open."""
        fuel_mg = self._settled_charge_mg() / self._build.stoichiometric_ratio
        return fuel_mg * (1 / self._sim.target_lambda - PURGE_SHARE)

    def opening_ms(self, fuel_mg: float, bank: int) -> float:
        """How long this bank's injectors must be energised, on average, to give the fuel."""
        injectors = self._injectors[bank - 1 :: self._build.banks]
        flow_mg_ms = self._build.injector_flow_mg_ms * sum(injectors) / len(injectors)
        return fuel_mg / (flow_mg_ms * (1 - self.dynamics.film.oil_share)) + self._dead_time_ms

    def set_pedal(self, time_s: float, offset_pct: float) -> None:
        """Add to the test cell's pedal position."""
        if offset_pct != self._pedal_offset_pct:
            self._pedal_offset_pct = offset_pct
            self._move_throttle(time_s)

    def suffer(self, time_s: float, mishap: Mishap) -> None:
        """Replace the present mishap."""
        self._mishap = mishap
        self._move_throttle(time_s)

    def truth(self, bank: int) -> dict[str, float]:
        """The parameters that an identification should find at the present speed and load."""
        film = self.dynamics.film
        sample_s = 120 * self._build.banks / (self._build.cylinders * self.dynamometer.speed_rpm)
        return {
            "tau_s": self.dynamics.manifold_s,
            "t_d": self.dead_time_s(bank),
            "alpha": exp(-sample_s / film.slow_s),
            "beta": exp(-sample_s / film.fast_s),
            "a": film.slow_share,
            "b": film.fast_share,
            "c": 1 - film.slow_share - film.fast_share,
        }

    def effects(self) -> dict[str, float]:
        """The sizes of what the seven parameters leave out, at the present speed and load."""
        sizes = {name: getattr(self._sim, name) for name in BASIC_ENGINE}
        sizes |= {"mixing_s": self._mixing_s(), "residual_share": self._residual_share()}
        return sizes | {"injection_lead_s": 0.0, "air_age_s": 0.0, "t_d_slack_s": 0.0}

    def _set_speed(self, torque: float) -> None:
        """Move the test cell on to `mark_s`, and set the speed of the segment that begins there.

        `torque` is a share of the set point's.
        """
        yielded = self._brake_yield(torque)
        if self.dynamometer.move(self.segment_s):
            self.dynamics = self._look_up()
        wander = self._wander * sin(tau * self.mark_s / SPEED_WANDER_PERIOD_S + self._wander_phase)
        slip = 1 + self._mishap.speed_jump_pct / 100
        self.speed_rpm = self.dynamometer.speed_rpm * slip * (1 + wander + yielded)
        self.segment_s = 120 / (self._build.cylinders * self.speed_rpm)

    def _injected_mg(self, firing: int, energised_ms: float) -> float:
        """At the set point's manifold pressure."""
        build = self._build
        supply = self._pressure_factor(firing % build.banks + 1)
        injector = self._injectors[firing % build.cylinders] * supply
        return max(energised_ms - self._dead_time_ms, 0.0) * build.injector_flow_mg_ms * injector

    def _purge_share(self, purge: bool) -> float:
        """The canister's vapour, as a share of the fuel that the air would burn."""
        if purge or Fault.UNANNOUNCED_PURGE in self._faults:
            return PURGE_SHARE + PURGE_SWING * sin(tau * self.mark_s / PURGE_PERIOD_S)
        return 0.0

    def _egr_factor(self, egr: bool) -> float:
        """The valve hunts, and its gas displaces air that the HFM has already counted."""
        return 1 + EGR_SWING * sin(tau * self.mark_s / EGR_PERIOD_S) if egr else 1.0

    def _ports(self) -> int:
        """The number of wall films."""
        return self._build.cylinders if self._sim.film_structure == "cylinder" else self.banks

    def _misfires(self) -> bool:
        return self._chance_pct() < self._sim.misfire_pct

    def _mixing_s(self) -> float:
        flow = (
            self.dynamometer.speed_rpm * self.dynamometer.load_pct / (MID_SPEED_RPM * MID_LOAD_PCT)
        )
        return self._sim.mixing_s * pow(flow, MIXING_FLOW_EXPONENT)

    def _residual_share(self) -> float:
        load = self.dynamometer.load_pct / MID_LOAD_PCT
        return self._sim.residual_share * pow(load, RESIDUAL_LOAD_EXPONENT)

    def _nominal_charge_mg(self) -> float:
        """A cylinder's air at the set point. The manifold's pressure is proportional to the air."""
        return FULL_CHARGE_MG * self.dynamometer.load_pct / 100

    def _settled_charge_mg(self) -> float:
        return self._target_mg_s() * self.segment_s

    def _brake_yield(self, torque: float) -> float:
        """The share by which the speed exceeds its set point."""
        if not self._sim.brake_yield_pct:
            return 0.0
        torque = self._torque.follow(self.mark_s, torque)
        excess = torque - self._brake_torque.follow(self.mark_s, torque)
        return excess * self._sim.brake_yield_pct / BRAKE_TORQUE_STEP_PCT

    def _look_up(self) -> Dynamics:
        mapped = dynamics_at(self.dynamometer.speed_rpm, self.dynamometer.load_pct)
        return Dynamics(
            self._sim.tau_s or mapped.manifold_s,
            self._sim.t_d or mapped.transport_s,
            mapped.film.at(self.dynamometer.engine_c),
        )

    def _target_mg_s(self) -> float:
        dynamometer = self.dynamometer
        opening = flow_share(self._sim, dynamometer.load_pct, self._pedal_offset_pct)
        opening *= 1 + self._mishap.air_jump_pct / 100
        firings_1_s = self._build.cylinders * dynamometer.speed_rpm / 120
        return self._nominal_charge_mg() * opening * firings_1_s

    def _manifold_s(self) -> float:
        """A faster engine empties its manifold sooner."""
        return self.dynamics.manifold_s * self.dynamometer.speed_rpm / self.speed_rpm

    def _pressure_factor(self, bank: int) -> float:
        factor = self._fuel_pressure[bank - 1]
        supply = 1 - self._mishap.fuel_loss_pct / 100
        if self._faults or factor != supply:
            wanted = (v for fault, v in RUNAWAY_FUEL.items() if strikes(self._faults, fault, bank))
            step = RUNAWAY_RATE_1_S * self.segment_s * self._build.banks
            factor = self._fuel_pressure[bank - 1] = approach(factor, next(wanted, supply), step)
        return factor
