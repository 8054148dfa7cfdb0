"""The virtual engine: air, fuel and combustion, from one segment mark to the next."""

from math import exp, pow, sin, sqrt, tau

from mixid.settings import Settings
from mixid.settings.simulator import BASIC_ENGINE
from mixid.simulator.cell import Cell, approach
from mixid.simulator.engine_map import Dynamics, dynamics_at
from mixid.simulator.faults import Fault, Faults, Mishap, strikes
from mixid.simulator.lags import RampLag
from mixid.simulator.noise import Noise
from mixid.simulator.physics import Exhaust, Intake, Wall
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
LEAST_FUEL_MG = 1e-3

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


class Engine:
    """Starts settled at its target lambda, with its first segment mark one segment after time 0."""

    def __init__(self, settings: Settings, noise: Noise, faults: Faults) -> None:
        self._sim = sim = settings.sim
        self._build = build = settings.engine
        self._faults = faults
        self.cell = Cell(sim, faults)
        self.dynamics = self._look_up()
        self.speed_rpm = sim.speed_rpm
        self.segment_s = 120 / (build.cylinders * sim.speed_rpm)
        self.mark_s = 0.0
        self.count = -1
        """The number of the segment that began at `mark_s`."""
        self._pedal_offset_pct = 0.0
        self._mishap = Mishap()
        self._charge_mg = self._nominal_charge_mg()
        self.intake = Intake(sim, self._target_mg_s(), self.segment_s, self.dynamics.manifold_s)
        self.exhausts = [Exhaust(sim) for _ in range(build.banks)]
        self._last_lambdas = [sim.target_lambda] * build.cylinders
        """Of each cylinder's last exhaust, a share of which stays in it."""
        self._torque = RampLag(INERTIA_LAG_S, 1.0)
        self._brake_torque = RampLag(BRAKE_RECOVERY_S, 1.0)
        """Both torques are shares of the set point's."""
        self._evaporated_s = 0.0
        """How far `_slow_film_lead_s` has been integrated."""
        self._slow_film_lead_s = 0.0
        """The integral over time of the slow puddle's excess rate of evaporation."""

        ports = build.cylinders if sim.film_structure == "cylinder" else build.banks
        fuel_mg = self.settled_fuel_mg()
        interval_s = ports * self.segment_s
        self._walls = [
            Wall(self.dynamics.film, fuel_mg, interval_s, (port + 1 - ports) * self.segment_s)
            for port in range(ports)
        ]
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

    def transport_s(self, bank: int) -> float:
        """From a segment mark to the start of the sensor's response, at the set point's flow."""
        return self.dynamics.transport_s * (BANK_2_TRANSPORT if bank == 2 else 1.0)

    def settled_fuel_mg(self) -> float:
        """What an injector must give a cylinder at the start, with the purge valve open."""
        fuel_mg = self.intake.charge_mg(0.0) / self._build.stoichiometric_ratio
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
            self._evaporate(time_s)
            self._update_intake(time_s)

    def suffer(self, time_s: float, mishap: Mishap) -> None:
        """Replace the present mishap."""
        self._mishap = mishap
        self._evaporate(time_s)
        self._update_intake(time_s)

    def turn(self) -> None:
        """Go on to the next segment mark, where a cylinder traps its air."""
        self.mark_s += self.segment_s
        self.count += 1
        self._evaporate(self.mark_s)
        yielded = self._brake_yield()
        if self.cell.move(self.segment_s):
            self.dynamics = self._look_up()
        wander = self._wander * sin(tau * self.mark_s / SPEED_WANDER_PERIOD_S + self._wander_phase)
        slip = 1 + self._mishap.speed_jump_pct / 100
        self.speed_rpm = self.cell.speed_rpm * slip * (1 + wander + yielded)
        self.segment_s = 120 / (self._build.cylinders * self.speed_rpm)
        self._charge_mg = self._update_intake(self.mark_s)

    def fire(self, bank: int, energised_ms: float, purge: bool, egr: bool) -> None:
        """Inject into this segment's cylinder, burn, and send the gas to the sensor."""
        now_s, film, build = self.mark_s, self.dynamics.film, self._build
        injector = self._injectors[self.count % build.cylinders] * self._pressure_factor(bank)
        open_ms = max(energised_ms - self._dead_time_ms, 0.0)
        injected_mg = open_ms * build.injector_flow_mg_ms * injector
        if self._sim.unregulated_rail:
            injected_mg *= self._rail_factor()
        wall = self._walls[self.count % len(self._walls)]
        vapour_mg = wall.take_vapour(now_s, now_s + self._slow_film_lead_s, film)
        fuel_mg = vapour_mg + wall.wet(injected_mg, film)
        air_mg = self._charge_mg
        if purge or Fault.UNANNOUNCED_PURGE in self._faults:
            vapour = PURGE_SHARE + PURGE_SWING * sin(tau * now_s / PURGE_PERIOD_S)
            fuel_mg += vapour * air_mg / build.stoichiometric_ratio
        if egr:  # the valve hunts, and its gas displaces air that the HFM has already counted
            air_mg *= 1 + EGR_SWING * sin(tau * now_s / EGR_PERIOD_S)
        lambda_ = air_mg / (build.stoichiometric_ratio * max(fuel_mg, LEAST_FUEL_MG))
        lambda_ *= 1 + self._combustion()
        if self._chance_pct() < self._sim.misfire_pct:
            lambda_ *= MISFIRE_LAMBDA
        arrival_s = now_s + self.transport_s(bank) * self._transport_factor()
        self.exhausts[bank - 1].expel(arrival_s, self._with_residual(lambda_), self._mixing_s())

    def truth(self, bank: int) -> dict[str, float]:
        """The parameters that an identification should find at the present speed and load."""
        film = self.dynamics.film
        sample_s = 120 * self._build.banks / (self._build.cylinders * self.cell.speed_rpm)
        return {
            "tau_s": self.dynamics.manifold_s,
            "t_d": self.transport_s(bank),
            "alpha": exp(-sample_s / film.slow_s),
            "beta": exp(-sample_s / film.fast_s),
            "a": film.slow_share,
            "b": film.fast_share,
            "c": 1 - film.slow_share - film.fast_share,
        }

    def effects(self) -> dict[str, float]:
        """The sizes of what the seven parameters leave out, at the present speed and load."""
        sizes = {name: getattr(self._sim, name) for name in BASIC_ENGINE}
        return sizes | {"mixing_s": self._mixing_s(), "residual_share": self._residual_share()}

    def _mixing_s(self) -> float:
        flow = self.cell.speed_rpm * self.cell.load_pct / (MID_SPEED_RPM * MID_LOAD_PCT)
        return self._sim.mixing_s * pow(flow, MIXING_FLOW_EXPONENT)

    def _residual_share(self) -> float:
        load = self.cell.load_pct / MID_LOAD_PCT
        return self._sim.residual_share * pow(load, RESIDUAL_LOAD_EXPONENT)

    def _with_residual(self, lambda_: float) -> float:
        """The lambda of this cylinder's exhaust. Gases mix by their fuel per air, not by lambda."""
        cylinder = self.count % self._build.cylinders
        if share := self._residual_share():
            lambda_ = 1 / ((1 - share) / lambda_ + share / self._last_lambdas[cylinder])
        self._last_lambdas[cylinder] = lambda_
        return lambda_

    def _nominal_charge_mg(self) -> float:
        """A cylinder's air at the set point. The manifold's pressure is proportional to the air."""
        return FULL_CHARGE_MG * self.cell.load_pct / 100

    def _transport_factor(self) -> float:
        """The dead time at the present flow, as a share of that at the set point's."""
        flow = self._charge_mg / self._nominal_charge_mg() * self.speed_rpm / self.cell.speed_rpm
        return 1 + self._sim.transport_flow_share * (1 / flow - 1)

    def _rail_factor(self) -> float:
        """The injectors' flow, as a share of that at the set point, for which the ECU is set."""
        kpa_mg = FULL_CHARGE_KPA / FULL_CHARGE_MG
        drop_kpa = max(RAIL_KPA - kpa_mg * self._charge_mg, 0.0)
        return sqrt(drop_kpa / (RAIL_KPA - kpa_mg * self._nominal_charge_mg()))

    def _brake_yield(self) -> float:
        """The share by which the speed exceeds its set point. Torque goes with the trapped air."""
        if not self._sim.brake_yield_pct:
            return 0.0
        charge = self.intake.charge_mg(self.mark_s) / self._nominal_charge_mg()
        torque = self._torque.follow(self.mark_s, charge)
        excess = torque - self._brake_torque.follow(self.mark_s, torque)
        return excess * self._sim.brake_yield_pct / BRAKE_TORQUE_STEP_PCT

    def _evaporate(self, time_s: float) -> None:
        """Integrate the slow puddle's rate of evaporation up to now, by Simpson's rule.

        Call it before each change of the intake, which then forgets its past.
        """
        since_s, self._evaporated_s = self._evaporated_s, time_s
        if exponent := -self._sim.film_load_exponent:
            charge_mg, nominal_mg = self.intake.charge_mg, self._nominal_charge_mg()
            first = pow(charge_mg(since_s) / nominal_mg, exponent)
            middle = pow(charge_mg((since_s + time_s) / 2) / nominal_mg, exponent)
            last = pow(charge_mg(time_s) / nominal_mg, exponent)
            self._slow_film_lead_s += ((first + 4 * middle + last) / 6 - 1) * (time_s - since_s)

    def _look_up(self) -> Dynamics:
        mapped = dynamics_at(self.cell.speed_rpm, self.cell.load_pct)
        return Dynamics(
            self._sim.tau_s or mapped.manifold_s,
            self._sim.t_d or mapped.transport_s,
            mapped.film.at(self.cell.engine_c),
        )

    def _target_mg_s(self) -> float:
        cell = self.cell
        opening = flow_share(self._sim, cell.load_pct, self._pedal_offset_pct)
        opening *= 1 + self._mishap.air_jump_pct / 100
        firings_1_s = self._build.cylinders * cell.speed_rpm / 120
        return self._nominal_charge_mg() * opening * firings_1_s

    def _update_intake(self, time_s: float) -> float:
        # A faster engine empties its manifold sooner.
        manifold_s = self.dynamics.manifold_s * self.cell.speed_rpm / self.speed_rpm
        return self.intake.change(time_s, self._target_mg_s(), self.segment_s, manifold_s)

    def _pressure_factor(self, bank: int) -> float:
        factor = self._fuel_pressure[bank - 1]
        supply = 1 - self._mishap.fuel_loss_pct / 100
        if self._faults or factor != supply:
            wanted = (v for fault, v in RUNAWAY_FUEL.items() if strikes(self._faults, fault, bank))
            step = RUNAWAY_RATE_1_S * self.segment_s * self._build.banks
            factor = self._fuel_pressure[bank - 1] = approach(factor, next(wanted, supply), step)
        return factor
