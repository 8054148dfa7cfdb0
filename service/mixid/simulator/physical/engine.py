"""The physical engine between the bench and its kernel."""

from math import ceil, exp, tau

from mixid.settings import Settings
from mixid.simulator.ecu.injection_timing import InjectionTiming
from mixid.simulator.engine import INJECTOR_DEAD_TIME_MS, LAMBDA_STD, MISFIRE_LAMBDA, Engine
from mixid.simulator.faults import Faults
from mixid.simulator.noise import Noise
from mixid.simulator.physical import state
from mixid.simulator.physical.intake import INTAKE_DEG
from mixid.simulator.physical.meter import LEANEST_MIXTURE
from mixid.simulator.physical.state import FIRINGS, METER_NOISE
from mixid.simulator.physical.stepping import HFM, PRESSURE, read

LONGEST_STEP_S, LONGEST_STEP_DEG = 0.0005, 30.0
EXHAUST_OPENS_DEG = 400.0
"""After the middle of the intake."""
MOST_SLACK_S = 0.035
RUN_UP_TIME_CONSTANTS = 4


class PhysicalEngine(Engine):
    """A cylinder draws its air over a stroke, some hundreds of degrees after its fuel was fixed."""

    lambda_noise_std = 0.0

    def __init__(self, settings: Settings, noise: Noise, faults: Faults) -> None:
        super().__init__(settings, noise, faults)
        self._timing = InjectionTiming(settings, self._planned_pulse_deg())
        self._memory = state.blank()
        engines, self._banks, cylinders, ports, self._firings, _, self._noise = state.parts(
            self._memory
        )
        self._state = engines[0]
        self._computed = self._reported = self._timing.segments
        """The next firing to get an injection, and the next to be told to `on_burn`."""
        self._meter_noise = noise.normal_blocks(LAMBDA_STD)
        self._point: object = None
        self._assemble(cylinders)
        self._set_segment()
        self._settle(cylinders, ports, raster_phase=noise.uniform()())

    def turn(self) -> range:
        self.mark_s += self.segment_s
        self.count += 1
        read(self._memory, self.mark_s, PRESSURE)
        engine = self._state
        engine["time_s"], engine["angle"] = self.mark_s, self.count
        if engine["noise_cursor"] > METER_NOISE // 2:
            self._draw_meter_noise()
        self._report_burns()
        self._set_speed(torque=float(engine["trapped_mg"]) / self._nominal_charge_mg())
        self._set_segment()
        self._timing.plan(self.mark_s, self._planned_pulse_deg())
        return range(self._computed, self.count + self._timing.segments + 1)

    def fire(self, firing: int, energised_ms: float, purge: bool, egr: bool) -> None:
        degree_s = 1 / (6 * self.speed_rpm)
        start_deg, end_deg = self._timing.window_deg(energised_ms / 1000 / degree_s)
        last_deg = max(end_deg, -INTAKE_DEG / 2)
        open_deg = start_deg - end_deg - self._dead_time_ms / 1000 / degree_s
        record = self._firings[firing % FIRINGS]
        record["spray_s"] = self.intake_s(firing) - (start_deg + last_deg) / 2 * degree_s
        record["fuel_mg"] = self._injected_mg(firing, energised_ms)
        record["late_share"] = min((last_deg - end_deg) / open_deg, 1.0) if open_deg > 0 else 0.0
        record["purge_share"] = self._purge_share(purge)
        record["air_factor"] = self._egr_factor(egr)
        misfire = MISFIRE_LAMBDA if self._misfires() else 1.0
        record["burn_factor"] = (1 + self._combustion()) * misfire
        self._state["computed"] = self._computed = firing + 1

    def intake_s(self, firing: int) -> float:
        """When the middle of a firing's intake comes, at the present speed."""
        degree_s = 1 / (6 * self.speed_rpm)
        ahead_s = (firing - self.count) * self.segment_s + self._timing.mark_deg * degree_s
        return self.mark_s + ahead_s

    def hfm_mg_s(self, time_s: float) -> float:
        return read(self._memory, time_s, HFM)

    def pressure_mg(self, time_s: float) -> float:
        return read(self._memory, time_s, PRESSURE)

    def meter_lambda(self, bank: int, time_s: float) -> float:
        return read(self._memory, time_s, bank)

    def dead_time_s(self, bank: int) -> float:
        return self._lead_s() + self._transport_s(bank)

    def effects(self) -> dict[str, float]:
        sim = self._sim
        runners_s = self._transport_s(self.banks) * self._runner(0.5)
        loop_s = 2 * sim.meter_damping / (tau * sim.meter_loop_hz)
        lags_s = runners_s + self._mixing_s() + loop_s + sim.meter_filter_s + sim.meter_period_s
        return super().effects() | {
            "injection_lead_s": self._lead_s(),
            "air_age_s": sim.hfm_age_s,
            "t_d_slack_s": min(lags_s, MOST_SLACK_S),
        }

    def _move_throttle(self, time_s: float) -> None:
        read(self._memory, time_s, PRESSURE)
        self._state["throttle_target_mg_s"] = self._target_mg_s()

    def _lead_s(self) -> float:
        return self._timing.lead_deg / (6 * self.dynamometer.speed_rpm)

    def _exhaust_opens_s(self) -> float:
        return EXHAUST_OPENS_DEG / (6 * self.dynamometer.speed_rpm)

    def _transport_s(self, bank: int) -> float:
        """From the middle of an intake to the sensor, through the bank's shortest runner."""
        return max(super().dead_time_s(bank), self._exhaust_opens_s())

    def _runner(self, place: float) -> float:
        """The share by which a runner adds to the transport, from the nearest at 0 to 1."""
        has_runners = self._build.cylinders > self.banks
        return place * self._sim.runner_spread_pct / 100 if has_runners else 0.0

    def _planned_pulse_deg(self) -> float:
        """The pulse that the ECU expects at the test cell's speed and load."""
        build = self._build
        fuel_mg = self._nominal_charge_mg() / build.stoichiometric_ratio / self._sim.target_lambda
        pulse_ms = fuel_mg / build.injector_flow_mg_ms + INJECTOR_DEAD_TIME_MS
        return 6 * self.dynamometer.speed_rpm * pulse_ms / 1000

    def _assemble(self, cylinders: state.Record) -> None:
        sim, build = self._sim, self._build
        filter_left = exp(-sim.meter_period_s / sim.meter_filter_s) if sim.meter_filter_s else 0.0
        self._write(
            cylinders=build.cylinders,
            banks=build.banks,
            ports=self._ports(),
            stoichiometric_ratio=build.stoichiometric_ratio,
            mark_deg=self._timing.mark_deg,
            film_load_exponent=sim.film_load_exponent,
            unregulated_rail=sim.unregulated_rail,
            cooling_s=sim.manifold_cooling_s,
            hfm_lag_s=sim.hfm_lag_s,
            hfm_tail_share=sim.hfm_tail_share,
            hfm_age_s=sim.hfm_age_s,
            sensor_s=sim.sensor_time_constant_s,
            sensor_asymmetry=sim.sensor_asymmetry,
            sensor_tail_share=sim.sensor_tail_share,
            loop_rad_s=tau * sim.meter_loop_hz,
            loop_damping=sim.meter_damping,
            filter_share=1 - filter_left,
            meter_period_s=sim.meter_period_s,
        )
        farthest = max(build.cylinders // build.banks - 1, 1)
        for position in range(build.cylinders):
            cylinders[position]["runner"] = self._runner(position // build.banks / farthest)

    def _set_segment(self) -> None:
        engine, segment_s = self._state, self.segment_s
        steps = max(segment_s / LONGEST_STEP_S, 720 / self._build.cylinders / LONGEST_STEP_DEG)
        engine["segment_s"], engine["step_s"] = segment_s, segment_s / ceil(steps)
        engine["manifold_s"] = self._manifold_s()
        point = self.dynamometer.speed_rpm, self.dynamometer.load_pct, self.dynamometer.engine_c
        if point != self._point:
            self._point = point
            self._set_point()

    def _set_point(self) -> None:
        charge_mg, residual = self._nominal_charge_mg(), self._residual_share()
        self._write(
            throttle_target_mg_s=self._target_mg_s(),
            nominal_mg=charge_mg,
            nominal_mg_s=charge_mg * self._build.cylinders * self.dynamometer.speed_rpm / 120,
            residual_mg=charge_mg * residual / max(1 - residual, 0.01),
            mixing_s=self._mixing_s(),
            **self.dynamics.film._asdict(),
        )
        for index in range(self.banks):
            transport_s = self._transport_s(index + 1)
            hold_s = max(
                transport_s * (1 - self._sim.transport_flow_share), self._exhaust_opens_s()
            )
            self._banks[index]["hold_s"], self._banks[index]["pipe_s"] = (
                hold_s,
                transport_s - hold_s,
            )

    def _settle(self, cylinders: state.Record, ports: state.Record, raster_phase: float) -> None:
        """Put fuel and gas in their steady state, and motor the engine until the air is in its."""
        film, first, sim = self.dynamics.film, self._computed, self._sim
        fuel_mg, interval_s = self.settled_fuel_mg(), self._ports() * self.segment_s
        ports["slow_mg"] = fuel_mg * film.slow_share / (1 - exp(-interval_s / film.slow_s))
        ports["fast_mg"] = fuel_mg * film.fast_share / (1 - exp(-interval_s / film.fast_s))
        cylinders["residual_mixture"] = 1 / sim.target_lambda
        for name in "slug", "collector", "pipe", "diffused", "lingering", "pumped":
            self._banks[name] = 1 / sim.target_lambda
        self._banks["shown"] = self._banks["previously_shown"] = sim.target_lambda
        self._banks["flow"] = 1.0
        for firing in range(first, first + self.banks):
            bank = self._banks[firing % self.banks]
            bank["released"] = bank["arrived"] = firing

        run_up_s = RUN_UP_TIME_CONSTANTS * self.dynamics.manifold_s + sim.hfm_age_s
        segments = ceil(run_up_s / self.segment_s) + 2 * self._build.cylinders
        flow_mg_s, charge_mg = self._target_mg_s(), self._settled_charge_mg()
        self._write(
            time_s=-segments * self.segment_s,
            angle=-1 - segments,
            closing=-1 - segments - self._build.cylinders,
            temperature=1.0,
            hfm_cursor=2,  # the first step that has another before it
            next_reading_s=raster_phase * sim.meter_period_s,
            **dict.fromkeys(("throttle_mg_s", "hot_film_mg_s", "substrate_mg_s"), flow_mg_s),
            **dict.fromkeys(("density_mg", "pressure_mg", "trapped_mg"), charge_mg),
            **dict.fromkeys(("first", "spraying", "computed"), first),
        )
        self._draw_meter_noise()
        read(self._memory, 0.0, PRESSURE)

    def _draw_meter_noise(self) -> None:
        self._noise[:] = self._meter_noise(METER_NOISE)
        self._state["noise_cursor"] = 0

    def _report_burns(self) -> None:
        burnt = range(self._reported, self._state["closing"])
        self._reported += len(burnt)
        if self.on_burn:
            for firing in burnt:
                mixture = float(self._firings[firing % FIRINGS]["fresh_mixture"])
                self.on_burn(1 / max(mixture, LEANEST_MIXTURE))

    def _write(self, **fields: float) -> None:
        for name, value in fields.items():
            self._state[name] = value
