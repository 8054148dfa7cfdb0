"""The virtual engine: air, fuel and combustion, from one segment mark to the next."""

from math import exp, sin, sqrt, tau

from mixid.settings import Settings
from mixid.simulator.cell import Cell, approach
from mixid.simulator.engine_map import Dynamics, dynamics_at
from mixid.simulator.faults import Fault, Faults, strikes
from mixid.simulator.noise import Noise
from mixid.simulator.physics import Exhaust, Intake, Wall

FULL_CHARGE_MG = 633.0
"""Air in one cylinder of 0.533 l at 100% load. More cylinders make a larger engine."""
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
LEAST_FLOW = 0.1
"""What passes a closed throttle, as a share of the test cell's flow."""
LEAST_FUEL_MG = 1e-3


def pedal_gain(load_pct: float) -> float:
    """Percent of air flow per percent of pedal. A nearly closed throttle is the most sensitive."""
    return 4.0 * sqrt(50.0 / load_pct)


class Engine:
    """Starts settled at lambda 1, a segment after a mark at time 0."""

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
        """Of the segment that began at `mark_s`."""
        self._pedal_offset_pct = 0.0
        self._charge_mg = FULL_CHARGE_MG * sim.load_pct / 100
        self.intake = Intake(self._target_mg_s(), self.segment_s, self.dynamics.manifold_s)
        self.exhausts = [Exhaust(sim.sensor_time_constant_s) for _ in range(build.banks)]

        ports = build.cylinders if sim.film_structure == "cylinder" else build.banks
        fuel_mg = self._charge_mg / build.stoichiometric_ratio * (1 - PURGE_SHARE)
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
        """From a segment mark to the start of this bank's sensor's response."""
        return self.dynamics.transport_s * (BANK_2_TRANSPORT if bank == 2 else 1.0)

    def opening_ms(self, fuel_mg: float, bank: int) -> float:
        """How long this bank's injectors must be energised, on average, to give the fuel."""
        injectors = self._injectors[bank - 1 :: self._build.banks]
        flow_mg_ms = self._build.injector_flow_mg_ms * sum(injectors) / len(injectors)
        return fuel_mg / (flow_mg_ms * (1 - self.dynamics.film.oil_share)) + self._dead_time_ms

    def set_pedal(self, time_s: float, offset_pct: float) -> None:
        """Add to the test cell's pedal position."""
        if offset_pct != self._pedal_offset_pct:
            self._pedal_offset_pct = offset_pct
            self._update_intake(time_s)

    def turn(self) -> None:
        """Go on to the next segment mark, where a cylinder traps its air."""
        self.mark_s += self.segment_s
        self.count += 1
        if self.cell.move(self.segment_s):
            self.dynamics = self._look_up()
        wander = self._wander * sin(tau * self.mark_s / SPEED_WANDER_PERIOD_S + self._wander_phase)
        self.speed_rpm = self.cell.speed_rpm * (1 + wander)
        self.segment_s = 120 / (self._build.cylinders * self.speed_rpm)
        self._charge_mg = self._update_intake(self.mark_s)

    def fire(self, bank: int, energised_ms: float, purge: bool, egr: bool) -> None:
        """Inject into this segment's cylinder, burn, and send the gas to the sensor."""
        now_s, film, build = self.mark_s, self.dynamics.film, self._build
        injector = self._injectors[self.count % build.cylinders] * self._pressure_factor(bank)
        open_ms = max(energised_ms - self._dead_time_ms, 0.0)
        injected_mg = open_ms * build.injector_flow_mg_ms * injector
        wall = self._walls[self.count % len(self._walls)]
        fuel_mg = wall.take_vapour(now_s, film) + wall.wet(injected_mg, film)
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
        self.exhausts[bank - 1].expel(now_s + self.transport_s(bank), lambda_)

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

    def _look_up(self) -> Dynamics:
        mapped = dynamics_at(self.cell.speed_rpm, self.cell.load_pct)
        return Dynamics(
            self._sim.tau_s or mapped.manifold_s,
            self._sim.t_d or mapped.transport_s,
            mapped.film.at(self.cell.engine_c),
        )

    def _target_mg_s(self) -> float:
        cell = self.cell
        opening = max(1 + pedal_gain(cell.load_pct) * self._pedal_offset_pct / 100, LEAST_FLOW)
        firings_1_s = self._build.cylinders * cell.speed_rpm / 120
        return FULL_CHARGE_MG * cell.load_pct / 100 * opening * firings_1_s

    def _update_intake(self, time_s: float) -> float:
        # A faster engine empties its manifold sooner.
        manifold_s = self.dynamics.manifold_s * self.cell.speed_rpm / self.speed_rpm
        return self.intake.change(time_s, self._target_mg_s(), self.segment_s, manifold_s)

    def _pressure_factor(self, bank: int) -> float:
        factor = self._fuel_pressure[bank - 1]
        if self._faults or factor != 1.0:
            wanted = (v for fault, v in RUNAWAY_FUEL.items() if strikes(self._faults, fault, bank))
            step = RUNAWAY_RATE_1_S * self.segment_s * self._build.banks
            factor = self._fuel_pressure[bank - 1] = approach(factor, next(wanted, 1.0), step)
        return factor
