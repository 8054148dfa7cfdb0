"""The physical engine under a model of rusEFI, whose script is all that the bus reaches."""

import functools
import math
from collections.abc import Iterable
from types import TracebackType
from typing import Self

from mixid.settings import Settings
from mixid.simulator.agenda import Agenda
from mixid.simulator.ecu.injectors import Injectors
from mixid.simulator.engine import FULL_CHARGE_MG, INJECTOR_DEAD_TIME_MS
from mixid.simulator.faults import Faults
from mixid.simulator.noise import Noise
from mixid.simulator.physical.engine import PhysicalEngine
from mixid.simulator.rusefi.firmware import TUNE, Firmware
from mixid.simulator.rusefi.fuel import FUEL_TASK_S, FuelPath
from mixid.simulator.rusefi.inputs import ADC_HZ, Inputs
from mixid.simulator.rusefi.lua import Deed, Lua, find_lua
from mixid.simulator.sensors import Sensors
from mixid_drivers.can.frame import Frame
from mixid_drivers.errors import InputError

WINDOW_DEG, WINDOW_SAMPLES = (335.0, 285.0), 4
"""Where pressure is averaged, counted back from the middle of each intake."""
THROTTLE_LAPSE_S = 0.2
DEFAULT_TICK_HZ = 200.0
TICK_S, OUTPUT_S, PREEMPTED_S = 0.0001, 0.00008, 0.0002
"""What a tick takes: by itself, for each call of getOutput, and at most for other threads."""
FRAME_S = 0.00022
QUEUED_FRAMES = 32


class RusefiBench(Agenda):
    """Like VirtualBench it has no clock. Close it, to end its interpreter."""

    def __init__(self, settings: Settings, script: bytes, firmware: Firmware | None = None) -> None:
        """Raises InputError if there is no Lua."""
        if settings.sim.model != "physical" or settings.sim.injection_lead_deg is not None:
            raise InputError(
                "the virtual rusEFI times its own injections, on the physical engine; remove model"
                " and injection_lead_deg from [sim]"
            )
        super().__init__(settings.can.channel)
        self._program, self._script = find_lua(), script
        self._sim, self._build = settings.sim, settings.engine
        self._firmware = firmware = firmware or Firmware()
        noise = Noise(settings.sim.seed, settings.sim.noise)
        self.faults: Faults = {}
        """Those of engine and sensors take effect."""
        self.engine = PhysicalEngine(settings, noise, self.faults)
        sensors = Sensors(self.engine, settings.sim, noise, self.faults)
        self._inputs = Inputs(self.engine, sensors, firmware, self._build.air_input == "hfm")
        self.tune = {name: x for name, x in TUNE.items() if name not in firmware.lacking}
        """As it is in RAM. A tuner changes it with `edit`."""
        self.fuel = FuelPath(settings, self.engine, sensors, self._inputs, self.tune)
        self._injectors = Injectors(settings)
        self._random = noise.uniform()
        self._openings = 0
        self._next_firing: int | None = None
        self._throttle_pct, self._throttle_s = 0.0, -math.inf
        self._queue: list[list[int]] = []
        self._edits: dict[str, float] = {}
        self._sent_s = 0.0
        self.readings: dict[str, float | None] = {}
        """They replace those of the sensors, for the script."""
        self.is_hung = False
        """The script gets no tick."""
        self.errors: list[str] = []
        """The script's."""
        self._load()
        self.schedule(self.engine.segment_s, self._segment)
        self.schedule(self._random() / ADC_HZ, self._inputs.convert)
        self.schedule(self._random() * FUEL_TASK_S, self._fuel_task)
        self.schedule(self._random() * self._sleep_s, self._tick)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, __: BaseException | None, ___: TracebackType | None) -> None:
        self.close()

    def close(self) -> None:
        self._lua.close()

    @property
    def throttle_pct(self) -> float:
        """What the script adds to the throttle at present."""
        is_fresh = self._elapsed_s - self._throttle_s <= THROTTLE_LAPSE_S
        return self._throttle_pct if is_fresh and self._firmware.has_electronic_throttle else 0.0

    def truth(self, bank: int) -> dict[str, float]:
        """As VirtualBench has it. The mark is the tooth at which an injection's fuel is fixed."""
        truth = self.engine.truth(bank)
        shift_s = self._lead_s() - self.engine.effects()["injection_lead_s"]
        return truth | {"t_d": truth["t_d"] + shift_s}

    def effects(self) -> dict[str, float]:
        return self.engine.effects() | {"injection_lead_s": self._lead_s()}

    def receive(self, frame: Frame) -> None:
        """The frame waits for the script's next tick."""
        if not (frame.extended or frame.error) and len(self._queue) < QUEUED_FRAMES:
            self._queue.append([self._firmware.bus, frame.can_id, *frame.data])

    def edit(self, name: str, value: float) -> None:
        """Change a setting, as TunerStudio does."""
        self.tune[name] = self._edits[name] = value

    def reload(self) -> None:
        """Start the script anew. That takes its trim back, and leaves the tune as it is."""
        self._lua.close()
        self.is_hung = False
        self._load()

    def _load(self) -> None:
        self.fuel.mult, self.fuel.add_g = 1.0, 0.0
        self._sleep_s = 1 / DEFAULT_TICK_HZ
        self._lua = Lua(self._program)
        firmware = self._firmware
        self._obey(
            self._lua.start(
                self._elapsed_s,
                self.tune,
                self._script,
                firmware.lacking,
                firmware.has_rx_workaround,
            )
        )

    def _tick(self, now_s: float) -> float:
        """A whole period's sleep follows the work."""
        if self.is_hung:
            return now_s + self._sleep_s
        outputs = {
            "running.fuel": round(self.fuel.running_mg, 2),
            "fuelInjectionCounter": self._openings,
        }
        outputs = {name: x for name, x in outputs.items() if name not in self._firmware.lacking}
        heard, edits, self._queue, self._edits = self._queue, self._edits, [], {}
        deeds = self._lua.tick(now_s, self._inputs.values | self.readings, outputs, heard, edits)
        return self._obey(deeds) + PREEMPTED_S * self._random() + self._sleep_s

    def _obey(self, deeds: Iterable[Deed]) -> float:
        """Returns when the script was done."""
        done_s = self._elapsed_s + TICK_S
        for deed in deeds:
            match deed:
                case ["output"]:
                    done_s += OUTPUT_S
                case ["frame", self._firmware.bus, can_id, _, *data]:
                    self._sent_s = max(self._sent_s, done_s) + FRAME_S
                    self._deliver(self._sent_s, can_id, bytes(data))
                case ["throttle", pct]:
                    self._throttle_pct, self._throttle_s = pct, self._elapsed_s
                    self.engine.set_pedal(self._elapsed_s, self.throttle_pct)
                case ["mult", factor]:
                    self.fuel.mult = factor
                case ["add", grams]:
                    self.fuel.add_g = grams
                case ["setting", name, value]:
                    self.tune[name] = value
                case ["rate", rate_hz]:
                    self._sleep_s = 1 / min(max(rate_hz, 1), self._firmware.most_tick_hz)
                case ["error", message]:
                    self.errors.append(message)
        return done_s

    def _fuel_task(self, now_s: float) -> float:
        self.engine.set_pedal(now_s, self.throttle_pct)
        self.fuel.compute(self.throttle_pct)
        return now_s + FUEL_TASK_S

    def _segment(self, now_s: float) -> float:
        engine = self.engine
        due = engine.turn()
        self._inputs.count_segment(self._build.cylinders)
        self._plan_window(now_s)
        # One further than the engine asks, as a pulse may grow and open before the next mark.
        for firing in range(
            due.start if self._next_firing is None else self._next_firing, due.stop + 1
        ):
            self._plan_injection(firing, now_s)
            self._next_firing = firing + 1
        return now_s + engine.segment_s

    def _plan_window(self, now_s: float) -> None:
        engine, (first_deg, last_deg) = self.engine, WINDOW_DEG
        degree_s = 1 / (6 * engine.speed_rpm)
        start_s = (engine.intake_s(engine.count) - first_deg * degree_s - now_s) % engine.segment_s
        step_s = min((first_deg - last_deg) * degree_s, engine.segment_s) / WINDOW_SAMPLES

        def sample(now_s: float) -> float:
            self._inputs.sample_window(now_s)
            return math.inf

        def end(_: float) -> float:
            self._inputs.end_window()
            return math.inf

        for number in range(WINDOW_SAMPLES):
            self.schedule(start_s + (number + 0.5) * step_s, sample)
        self.schedule(start_s + WINDOW_SAMPLES * step_s, end)

    def _plan_injection(self, firing: int, now_s: float) -> None:
        """It is placed to end at its angle, and its fuel is taken at the tooth before it opens."""
        degree_s, tooth_deg = 1 / (6 * self.engine.speed_rpm), self._firmware.tooth_deg
        opens_deg = self._sim.injection_end_deg + self.fuel.planned_ms / 1000 / degree_s
        fixed_deg = math.ceil(opens_deg / tooth_deg) * tooth_deg
        after_s = max(self.engine.intake_s(firing) - fixed_deg * degree_s - now_s, 0.0)
        self.schedule(
            after_s, functools.partial(self._inject, firing, (fixed_deg - opens_deg) * degree_s)
        )

    def _inject(self, firing: int, opens_after_s: float, _: float) -> float:
        pulse_ms, given_ms = self._injectors.open(firing, self.fuel.take_ms(firing))
        self.engine.fire(firing, given_ms + INJECTOR_DEAD_TIME_MS, purge=False, egr=False)
        if pulse_ms > 0:
            self.schedule(opens_after_s, self._open)
        return math.inf

    def _open(self, _: float) -> float:
        """In batch injection a cylinder's injector opens with its twin's."""
        self._openings += self._build.injections_per_cycle
        return math.inf

    def _lead_s(self) -> float:
        """With the pulse of the test cell's point."""
        build, speed_rpm = self._build, self.engine.dynamometer.speed_rpm
        fuel_mg = (
            FULL_CHARGE_MG * self.engine.dynamometer.load_pct / 100 / build.stoichiometric_ratio
        )
        pulse_ms = fuel_mg / self._sim.target_lambda / build.fuel_mg_per_ms + INJECTOR_DEAD_TIME_MS
        lead_deg = self._sim.injection_end_deg + self._firmware.tooth_deg / 2
        return lead_deg / (6 * speed_rpm) + pulse_ms / 1000
