"""Joins bus, procedure and guard for one run at a time. No I/O, and time is an argument."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mixid.campaign.machine import Situation
from mixid.mapping.bus_map import BusMap
from mixid.procedure import conditions
from mixid.procedure.guard import Guard
from mixid.procedure.machine import OVERRIDING, Ending, Phase
from mixid.procedure.prover import Prover
from mixid.results.result import Origin, Result, RunningEstimate
from mixid.settings import Settings
from mixid.signals import Signal, SignalBatch
from mixid_drivers.can_bus import BusError
from mixid_drivers.frame import Frame

CYCLE_S = 0.01
VERIFYING = "verifying"
"""The state from the end of a run until its outcomes exist."""


class Bus(Protocol):
    """Neither method may block. Both raise BusError."""

    def receive(self) -> list[Frame]: ...
    def send(self, frame: Frame) -> None: ...


class Cycle(NamedTuple):
    """All that the analysis needs to know of one control cycle."""

    time_s: float
    frames: list[Frame]
    """Those received, then those sent."""
    batch: SignalBatch | None
    point: tuple[float | None, float | None] = (None, None)
    """Speed and load; given with `ended`."""
    began: Origin | None = None
    ended: Ending | None = None
    interruption: str | None = None
    """Why the signals are of no use just now."""
    is_proof: bool = False
    """Given with `began`."""


class _Watchful(Prover):
    """Tells an engine that is in trouble from one that is only not ready for a run."""

    def trouble(self, now_s: float) -> str | None:
        if self.phase is Phase.FAULT or self._settings.can.listen_only:
            return self.obstacle(now_s)
        settings, readings = self._settings, self._readings
        reason = conditions.bad_signal(settings, readings, now_s)
        if reason or self.phase is not Phase.IDLE:
            return reason
        if readings.is_on(Signal.OVERRIDE_ACTIVE):
            return self.obstacle(now_s)
        return conditions.out_of_range(settings, readings)

    def unsteadiness(self, now_s: float) -> str | None:
        """Soon after a run `start` leaves this to `checking`, where it would cost an attempt."""
        return conditions.unsteady(self._settings, self._readings, now_s)


class Coordinator:
    """An accepted `start` or `prove` gives one cycle with `began`, and one with `ended`."""

    def __init__(self, settings: Settings, bus_map: BusMap, bus: Bus) -> None:
        self._bus_map = bus_map
        self._bus = bus
        self._procedure = _Watchful(settings)
        self._guard = Guard(settings, bus_map.encode, bus_map.is_command, bus_map.encode_request)
        self._listen_only = settings.can.listen_only
        self._began: Origin | None = None
        self._is_proof = False
        self._interruption: str | None = None
        self._bus_time_s = 0.0
        self.origin: Origin | None = None
        """The run in progress, until `conclude`."""

    @property
    def state(self) -> str:
        """The procedure's phase, or VERIFYING."""
        phase = self._procedure.phase
        return VERIFYING if self.origin and phase is Phase.IDLE else phase.value

    @property
    def fraction_done(self) -> float:
        """Of the run in progress."""
        return self._procedure.fraction_done

    @property
    def operating_point(self) -> tuple[float | None, float | None]:
        """Speed and load."""
        return self._procedure.operating_point

    @property
    def unavailable(self) -> str | None:
        """Why `start` would refuse now, whatever the engine does."""
        if self.state == VERIFYING:
            return "The last run is still being verified. Wait for its result."
        if not self._listen_only and not self._bus_map.can_command:
            return "No command frame is mapped. Map one in [mapping], or set can.listen_only."
        if self._interruption and not self._listen_only:
            return self._interruption
        if self.origin:
            return "A run is in progress. Wait for its end, or abort it."
        return None

    def obstacle(self, now_s: float) -> str | None:
        """Why `start` would refuse now."""
        return self.unavailable or self._procedure.obstacle(now_s)

    def situation(self, now_s: float) -> Situation:
        """The engine, as a campaign sees it."""
        speed_rpm, load_pct = self.operating_point
        return Situation(
            point=None if speed_rpm is None or load_pct is None else (speed_rpm, load_pct),
            trouble=self._interruption or self._procedure.trouble(now_s),
            is_latched=self._procedure.phase is Phase.FAULT,
            obstacle=self.obstacle(now_s) or self._procedure.unsteadiness(now_s),
        )

    def start(self, origin: Origin, now_s: float) -> str | None:
        """Begin a run, or give the reason why not."""
        refusal = self.obstacle(now_s) or self._procedure.start(now_s)
        if not refusal:
            self._open(origin, is_proof=False)
        return refusal

    def prove(
        self, origin: Origin, results: Sequence[Result], keep: bool, now_s: float
    ) -> str | None:
        """Begin to prove one run's results on the engine, or give the reason why not."""
        refusal = (
            self.obstacle(now_s)
            or self._bus_map.why_no_proof
            or self._procedure.prove(origin, results, keep, now_s)
        )
        if not refusal:
            self._open(origin, is_proof=True)
        return refusal

    def abort(self, now_s: float, reason: str) -> bool:
        """Release the ECU in the next cycle. False if there was nothing left to stop."""
        phase = self._procedure.phase
        self._procedure.abort(now_s, reason)
        return phase is Phase.CHECKING or phase in OVERRIDING

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        """Let the excitation follow the online estimator."""
        self._procedure.advise(estimates)

    def conclude(self) -> None:
        """The run's outcomes exist, so the next may start."""
        self.origin = None

    def cycle(self, now_s: float) -> Cycle:
        """Read, decide and transmit. Call it every CYCLE_S."""
        frames, batch = self._listen(now_s)
        step = self._procedure.step(now_s)
        try:
            for frame in self._guard.frames(step.command, now_s, step.request):
                self._bus.send(frame)
                # The bus's clock is not ours, so a frame sent gets the time of the last received.
                frames.append(frame._replace(time_s=self._bus_time_s))
        except BusError as error:
            self._procedure.abort(now_s, f"A command could not be sent: {error}. Check the bus.")
        if self._guard.violation:
            self._procedure.abort(now_s, self._guard.violation)
        if step.ended:
            self._guard.close_run()
        began, self._began = self._began, None
        point = self.operating_point if step.ended else (None, None)
        return Cycle(
            now_s, frames, batch, point, began, step.ended, self._interruption, self._is_proof
        )

    def _open(self, origin: Origin, is_proof: bool) -> None:
        self._guard.open_run(proof=is_proof)
        self.origin = self._began = origin
        self._is_proof = is_proof

    def _listen(self, now_s: float) -> tuple[list[Frame], SignalBatch | None]:
        try:
            frames = self._bus.receive()
        except BusError as error:
            self._interruption = f"The CAN bus is lost: {error}. It is reopened once it works."
            self._procedure.abort(now_s, self._interruption)
            return [], None
        self._interruption = None
        if not frames:
            return frames, None
        batch = self._bus_map.decode(frames)
        self._bus_time_s = frames[-1].time_s
        self._procedure.observe(batch, now_s)
        self._guard.observe(batch)
        if any(map(self._bus_map.is_command, frames)):
            self._procedure.saw_foreign_command(now_s)
        return frames, batch
