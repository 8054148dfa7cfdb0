"""The basic engine: a cylinder gets its air and its fuel at one segment mark."""

from math import pow, sqrt

from mixid.settings import Settings
from mixid.simulator.basic.parts import Exhaust, Intake, Wall
from mixid.simulator.engine import FULL_CHARGE_KPA, FULL_CHARGE_MG, MISFIRE_LAMBDA, RAIL_KPA, Engine
from mixid.simulator.faults import Faults
from mixid.simulator.noise import Noise

LEAST_FUEL_MG = 1e-3


class BasicEngine(Engine):
    """Solved exactly from one event to the next."""

    def __init__(self, settings: Settings, noise: Noise, faults: Faults) -> None:
        super().__init__(settings, noise, faults)
        sim, build = settings.sim, settings.engine
        self._charge_mg = self._nominal_charge_mg()
        self._intake = Intake(sim, self._target_mg_s(), self.segment_s, self.dynamics.manifold_s)
        self._exhausts = [Exhaust(sim) for _ in range(build.banks)]
        self._last_lambdas = [sim.target_lambda] * build.cylinders
        """Of each cylinder's last exhaust, a share of which stays in it."""
        self._evaporated_s = 0.0
        """How far `_slow_film_lead_s` has been integrated."""
        self._slow_film_lead_s = 0.0
        """The integral over time of the slow puddle's excess rate of evaporation."""

        ports = self._ports()
        fuel_mg = self.settled_fuel_mg()
        interval_s = ports * self.segment_s
        self._walls = [
            Wall(self.dynamics.film, fuel_mg, interval_s, (port + 1 - ports) * self.segment_s)
            for port in range(ports)
        ]

    def turn(self) -> range:
        self.mark_s += self.segment_s
        self.count += 1
        self._evaporate(self.mark_s)
        self._set_speed(torque=self._intake.charge_mg(self.mark_s) / self._nominal_charge_mg())
        self._charge_mg = self._update_intake(self.mark_s)
        return range(self.count, self.count + 1)

    def fire(self, firing: int, energised_ms: float, purge: bool, egr: bool) -> None:
        now_s, film, build = self.mark_s, self.dynamics.film, self._build
        injected_mg = self._injected_mg(firing, energised_ms)
        if self._sim.unregulated_rail:
            injected_mg *= self._rail_factor()
        wall = self._walls[firing % len(self._walls)]
        vapour_mg = wall.take_vapour(now_s, now_s + self._slow_film_lead_s, film)
        fuel_mg = vapour_mg + wall.wet(injected_mg, film)
        fuel_mg += self._purge_share(purge) * self._charge_mg / build.stoichiometric_ratio
        air_mg = self._charge_mg * self._egr_factor(egr)
        lambda_ = air_mg / (build.stoichiometric_ratio * max(fuel_mg, LEAST_FUEL_MG))
        lambda_ *= 1 + self._combustion()
        if self._misfires():
            lambda_ *= MISFIRE_LAMBDA
        if self.on_burn:
            self.on_burn(lambda_)
        bank = firing % build.banks + 1
        arrival_s = now_s + self.dead_time_s(bank) * self._transport_factor()
        self._exhausts[bank - 1].expel(arrival_s, self._with_residual(lambda_), self._mixing_s())

    def hfm_mg_s(self, time_s: float) -> float:
        return self._intake.sensed_mg_s(time_s)

    def pressure_mg(self, time_s: float) -> float:
        return self._intake.charge_mg(time_s)

    def meter_lambda(self, bank: int, time_s: float) -> float:
        return self._exhausts[bank - 1].sensed(time_s)

    def _move_throttle(self, time_s: float) -> None:
        self._evaporate(time_s)
        self._update_intake(time_s)

    def _settled_charge_mg(self) -> float:
        return self._intake.charge_mg(0.0)

    def _update_intake(self, time_s: float) -> float:
        return self._intake.change(time_s, self._target_mg_s(), self.segment_s, self._manifold_s())

    def _with_residual(self, lambda_: float) -> float:
        """The lambda of this cylinder's exhaust. Gases mix by their fuel per air, not by lambda."""
        cylinder = self.count % self._build.cylinders
        if share := self._residual_share():
            lambda_ = 1 / ((1 - share) / lambda_ + share / self._last_lambdas[cylinder])
        self._last_lambdas[cylinder] = lambda_
        return lambda_

    def _transport_factor(self) -> float:
        """The dead time at the present flow, as a share of that at the set point's."""
        flow = (
            self._charge_mg
            / self._nominal_charge_mg()
            * self.speed_rpm
            / self.dynamometer.speed_rpm
        )
        return 1 + self._sim.transport_flow_share * (1 / flow - 1)

    def _rail_factor(self) -> float:
        """The injectors' flow, as a share of that at the set point, for which the ECU is set."""
        kpa_mg = FULL_CHARGE_KPA / FULL_CHARGE_MG
        drop_kpa = max(RAIL_KPA - kpa_mg * self._charge_mg, 0.0)
        return sqrt(drop_kpa / (RAIL_KPA - kpa_mg * self._nominal_charge_mg()))

    def _evaporate(self, time_s: float) -> None:
        """Integrate the slow puddle's rate of evaporation up to now, by Simpson's rule.

        Call it before each change of the intake, which then forgets its past.
        """
        since_s, self._evaporated_s = self._evaporated_s, time_s
        if exponent := -self._sim.film_load_exponent:
            charge_mg, nominal_mg = self._intake.charge_mg, self._nominal_charge_mg()
            first = pow(charge_mg(since_s) / nominal_mg, exponent)
            middle = pow(charge_mg((since_s + time_s) / 2) / nominal_mg, exponent)
            last = pow(charge_mg(time_s) / nominal_mg, exponent)
            self._slow_film_lead_s += ((first + 4 * middle + last) / 6 - 1) * (time_s - since_s)
