"""Engine, ECU and lambda meter on one bus: command frames in, measurements out."""

import math
from collections.abc import Callable
from typing import NamedTuple

from mixid.settings import Settings
from mixid.simulator import frames
from mixid.simulator.agenda import Agenda, Task
from mixid.simulator.ecu.compensation_memory import CompensationMemory
from mixid.simulator.ecu.fuelling import Fuelling
from mixid.simulator.ecu.injectors import Injectors
from mixid.simulator.ecu.load_filter import LoadFilter
from mixid.simulator.ecu.override import Override
from mixid.simulator.ecu.strategy import Strategy
from mixid.simulator.ecu.two_film import TwoFilm
from mixid.simulator.engine import INJECTOR_DEAD_TIME_MS, Engine
from mixid.simulator.engines import build_engine
from mixid.simulator.faults import Fault, Faults, Mishap
from mixid.simulator.noise import Noise
from mixid.simulator.sensors import Sensors
from mixid_drivers.can.frame import Frame

HFM_PERIOD_S = 0.002
LAMBDA_PERIOD_S = 0.005
MANIFOLD_PERIOD_S = 0.001
STATUS_PERIOD_S = 0.02
LATENCY_S = 0.00024
"""A frame waits up to this long for the bus."""
INJECTION_FRAME_DELAY_S = 0.00025
BATTERY_V = 13.8
LONGEST_INJECTION_MS = 65.535

_SILENCED_BY = {
    frames.SEGMENT_ID: Fault.SEGMENT_STALE,
    frames.INJECTION_ID: Fault.INJECTION_STALE,
    frames.HFM_ID: Fault.HFM_STALE,
    frames.MANIFOLD_ID: Fault.PRESSURE_STALE,
    frames.LAMBDA_ID: Fault.LAMBDA_STALE,
    frames.STATUS_ID: Fault.STATUS_STALE,
}


def _energised_ms(effective_ms: float) -> float:
    return min(effective_ms + INJECTOR_DEAD_TIME_MS, LONGEST_INJECTION_MS)


class Firing(NamedTuple):
    """What the ECU knows of a segment."""

    number: int
    position: int
    """The place in the firing order, from 0, of the cylinder whose injection was computed last."""
    bank: int
    speed_rpm: float
    energised_ms: float


class VirtualBench(Agenda):
    """Has no I/O and no clock. Starts warm and settled, with all of the ECU's functions on.

    How time is cut into calls of `advance` changes no frame.
    """

    def __init__(self, settings: Settings, start_s: float = 0.0) -> None:
        super().__init__(settings.can.channel, start_s)
        self._settings = settings
        self._loss_pct = settings.sim.frame_loss_pct
        self._faults: Faults = {}
        noise = Noise(settings.sim.seed, settings.sim.noise)
        self._engine = build_engine(settings, noise, self._faults)
        self._sensors = Sensors(self._engine, settings.sim, noise, self._faults)
        self._override = Override(settings.sim.ecu_timeout_s, self._faults)
        self.compensation = CompensationMemory(settings.engine.banks, self._faults)
        self.fuelling, lags = zip(
            *map(self._settled, range(1, self._engine.banks + 1)), strict=True
        )
        self.strategy: Strategy = TwoFilm(lags, lambda: self.compensation.active)
        """An ECU with tables puts its own here, before the first firing."""
        self._injectors = Injectors(settings)
        self._latency_s = noise.uniform(LATENCY_S * noise.roughness)
        self._chance_pct = noise.uniform(100)
        # A segment has the rank 0, and a frame its identifier.
        self._agenda = self._first_agenda(noise)
        self.on_firing: Callable[[Firing], object] = lambda _: None
        self._injected = 0, INJECTOR_DEAD_TIME_MS
        """The latest injection: its firing, and how long the injector is energised."""
        sim = settings.sim
        self._planned_mishap = Mishap(*(getattr(sim, size) for size in Mishap._fields))

    @property
    def engine(self) -> Engine:
        """The engine's true state, for further sensors."""
        return self._engine

    @property
    def faults(self) -> Faults:
        """The present faults."""
        return self._faults

    @property
    def overridden(self) -> bool:
        """Whether the ECU obeys the bench, whatever its status frame says."""
        return self._override.held or self._override.is_calibrated

    @property
    def active_functions(self) -> int:
        """The bits of the ECU's functions that are at work."""
        return self._override.active_functions(self._elapsed_s)

    def truth(self, bank: int) -> dict[str, float]:
        """tau_s, t_d, alpha, beta, a, b and c at the present speed and load."""
        return self._engine.truth(bank)

    def effects(self) -> dict[str, float]:
        """The true size of each further effect at the present speed and load, by its setting."""
        return self._engine.effects()

    def set_point(self, speed_rpm: float, load_pct: float) -> None:
        """Have the test cell ramp to another operating point, as far as the throttle allows."""
        if not (speed_rpm > 0 and load_pct > 0):
            raise ValueError(f"the engine cannot run at {speed_rpm} rpm and {load_pct}% load")
        sim, dynamometer = self._settings.sim, self._engine.dynamometer
        dynamometer.wanted_speed_rpm = speed_rpm
        least_pct, most_pct = sim.idle_load_pct or 0.0, sim.full_load_pct or math.inf
        dynamometer.wanted_load_pct = min(max(load_pct, least_pct), most_pct)

    def inject(self, fault: Fault, bank: int | None = None) -> None:
        """Start a fault. A runaway, or an invalid or frozen lambda, can be confined to a bank."""
        self._faults[fault] = bank
        self._apply_pedal()

    def clear(self, fault: Fault) -> None:
        """End a fault."""
        self._faults.pop(fault, None)
        self._apply_pedal()

    def suffer(self, mishap: Mishap) -> None:
        """Start a mishap. It lasts until the next; `Mishap()` ends it."""
        self._engine.suffer(self._elapsed_s, mishap)
        for fuelling in self.fuelling:
            fuelling.enrichment = 1 + mishap.enrichment_pct / 100

    def receive(self, frame: Frame) -> None:
        """Hear a frame at the bench's present time. Only a valid command has an effect."""
        if frame.extended or frame.error:
            return
        if frame.can_id == frames.COMMAND_ID:
            self._override.receive(self._elapsed_s, frame.data)
            self._follow_override()
        elif frame.can_id == frames.CALIBRATION_ID and (
            answer := self.compensation.answer(frame.data, self._override.held)
        ):
            self._send(self._elapsed_s, frames.ANSWER_ID, answer)

    def calibrate(self, request: frames.Request) -> None:
        """Have the ECU do what its characteristics ask for, beside any command frames."""
        self._override.calibrate(self._elapsed_s, request)
        self._follow_override()

    def advance(self, until_s: float) -> list[Frame]:
        """Run until then, and return the frames that arrived meanwhile, in order."""
        if self._override.expires_s <= until_s - self._start_s:
            self._run(self._override.expires_s)
            self._override.release()
            self._follow_override()
        return super().advance(until_s)

    def _first_agenda(self, noise: Noise) -> list[tuple[float, int, Task]]:
        sim, sensors = self._settings.sim, self._sensors
        senders: list[tuple[int, float, Callable[[float], bytes]]] = [
            (frames.STATUS_ID, STATUS_PERIOD_S, self._status),
            (
                frames.HFM_ID,
                sim.bus_period_s or HFM_PERIOD_S,
                lambda now_s: frames.pack_hfm(sensors.air_flow_kg_h(now_s)),
            ),
            (
                frames.LAMBDA_ID,
                sim.bus_period_s or LAMBDA_PERIOD_S,
                lambda now_s: frames.pack_lambda(*sensors.read_lambdas(now_s)),
            ),
        ]
        has_hfm = self._settings.engine.air_input != "pressure"
        senders = [each for each in senders if has_hfm or each[0] != frames.HFM_ID]
        if sim.manifold_pressure or not has_hfm:
            senders.append(
                (
                    frames.MANIFOLD_ID,
                    MANIFOLD_PERIOD_S,
                    lambda now_s: frames.pack_manifold(sensors.pressure_kpa(now_s)),
                )
            )
        phase = noise.uniform()
        agenda: list[tuple[float, int, Task]] = [(self._engine.segment_s, 0, self._segment)]
        for can_id, period_s, payload in senders:
            agenda.append((phase() * period_s, can_id, self._cyclic(can_id, period_s, payload)))
        return sorted(agenda)

    def _cyclic(self, can_id: int, period_s: float, payload: Callable[[float], bytes]) -> Task:
        def task(now_s: float) -> float:
            self._send(now_s, can_id, payload(now_s))
            return now_s + period_s

        return task

    def _status(self, now_s: float) -> bytes:
        active, override = self._override.active_functions(now_s), self._override.report(now_s)
        return frames.pack_status(active, override, self._engine.dynamometer.coolant_c, BATTERY_V)

    def _segment(self, now_s: float) -> float:
        engine, build = self._engine, self._settings.engine
        for firing in engine.turn():
            self._injected = firing, self._inject(now_s, firing)
        firing, energised_ms = self._injected
        position, bank = firing % build.cylinders, firing % build.banks + 1
        speed_rpm = self._sensors.speed_rpm()
        mark = frames.pack_segment(
            engine.count, position, bank, speed_rpm, engine.dynamometer.load_pct
        )
        self._send(now_s, frames.SEGMENT_ID, mark)
        injection = frames.pack_injection(engine.count, energised_ms, INJECTOR_DEAD_TIME_MS)
        self._send(now_s + INJECTION_FRAME_DELAY_S, frames.INJECTION_ID, injection)
        self.on_firing(Firing(engine.count, position, bank, speed_rpm, energised_ms))
        return now_s + engine.segment_s

    def _inject(self, now_s: float, firing: int) -> float:
        """Compute a firing's injection. Returns the time that the ECU reports for it."""
        engine, override = self._engine, self._override
        index = firing % engine.banks
        active = override.active_functions(now_s)
        wanted_ms, correction, post_ms = self.fuelling[index].demand(
            now_s,
            self._measured_air_ms(now_s),
            self._sensors.lambdas[index],
            engine.dead_time_s(index + 1) + self._settings.sim.sensor_time_constant_s,
            active,
            self._injectors.per_cycle_ms(override.fixed_injection_ms),
        )
        main_ms = self.strategy.injection_ms(now_s, firing, wanted_ms, correction, active)
        pulse_ms, given_ms = self._injectors.open(firing, main_ms * (1 + override.trim_pct / 100))
        purge, egr = bool(active & frames.PURGE), bool(active & frames.EGR)
        engine.fire(firing, _energised_ms(given_ms) + post_ms, purge, egr)
        return _energised_ms(pulse_ms)

    def _measured_air_ms(self, now_s: float) -> float:
        """The injection time that would burn the air that the ECU meters, less its pulsation."""
        build = self._settings.engine
        air_mg = self._engine.metered_mg(now_s) * self._sensors.hfm_gain
        fuel_mg = air_mg / build.stoichiometric_ratio
        return fuel_mg / build.injector_flow_mg_ms

    def _settled(self, bank: int) -> tuple[Fuelling, LoadFilter]:
        engine, target_lambda = self._engine, self._settings.sim.target_lambda
        settled_ms = engine.opening_ms(engine.settled_fuel_mg(), bank) - INJECTOR_DEAD_TIME_MS
        last_s = (bank - engine.banks) * engine.segment_s
        fuelling = Fuelling(self._measured_air_ms(0.0), settled_ms, last_s, target_lambda)
        return fuelling, LoadFilter(settled_ms, last_s)

    def _follow_override(self) -> None:
        self._apply_pedal()
        if not self._override.held:
            self.compensation.end_trial()
        if self.overridden and any(self._planned_mishap):
            self._plan(self._planned_mishap)
            self._planned_mishap = Mishap()

    def _plan(self, mishap: Mishap) -> None:
        def strike(_: float) -> float:
            self.suffer(mishap)
            return math.inf

        self.schedule(self._settings.sim.mishap_after_s, strike)

    def _apply_pedal(self) -> None:
        self._engine.set_pedal(self._elapsed_s, self._override.pedal_offset_pct)

    def _send(self, now_s: float, can_id: int, data: bytes) -> None:
        arrival_s = now_s + self._latency_s()
        if self._loss_pct and self._chance_pct() < self._loss_pct:
            return
        if not (self._faults and _SILENCED_BY.get(can_id) in self._faults):
            self._deliver(arrival_s, can_id, data)
