"""The procedure for one operating point, as a state machine with no I/O and no clock."""

import math
from collections.abc import Sequence
from enum import StrEnum
from statistics import fmean
from typing import NamedTuple

from mixid.procedure import conditions, settling
from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.excitation import Excitation, Path
from mixid.procedure.monitor import Monitor
from mixid.procedure.readings import Readings
from mixid.procedure.schedule import Schedule
from mixid.results.proof import Proof
from mixid.results.result import RunningEstimate
from mixid.settings.root import Settings
from mixid.signals import RELEASE, CalibrationRequest, Command, Signal, SignalBatch

FOREIGN_QUIET_S = 1.0
FAULT_RELEASE_PERIOD_S = 0.1
FOREIGN = "Someone else is sending commands on the bus. Stop that tool, or the second mixid."


class Phase(StrEnum):
    IDLE = "idle"
    CHECKING = "checking"
    DISABLING = "disabling"
    SETTLING = "settling"
    AIR = "air"
    FUEL = "fuel"
    BOTH = "both"
    PROVING = "proving"
    RELEASING = "releasing"
    FAULT = "fault"


class Row(NamedTuple):
    done: Phase
    """Where the phase leads when it has done its job."""
    failed: Phase | None = None
    """Where it leads when the run must end; None where no run is open."""
    paths: Path | None = None


TABLE = {
    Phase.IDLE: Row(Phase.CHECKING),
    Phase.CHECKING: Row(Phase.DISABLING, Phase.IDLE),
    Phase.DISABLING: Row(Phase.SETTLING, Phase.RELEASING),
    Phase.SETTLING: Row(Phase.AIR, Phase.RELEASING),
    Phase.AIR: Row(Phase.FUEL, Phase.RELEASING, Path.AIR),
    Phase.FUEL: Row(Phase.RELEASING, Phase.RELEASING, Path.FUEL),
    Phase.BOTH: Row(Phase.RELEASING, Phase.RELEASING, Path.AIR | Path.FUEL),
    Phase.PROVING: Row(Phase.RELEASING, Phase.RELEASING),
    Phase.RELEASING: Row(Phase.IDLE, Phase.FAULT),
    Phase.FAULT: Row(Phase.IDLE),
}
TOGETHER = TABLE | {Phase.FUEL: TABLE[Phase.FUEL]._replace(done=Phase.BOTH)}
OVERRIDING = frozenset(phase for phase, row in TABLE.items() if row.failed is Phase.RELEASING)


class Ending(NamedTuple):
    abort_reason: str | None
    """None: the run went through, and its data want the final pass."""
    proof: Proof | None = None
    """The outcome, if the run was a proof. That needs no final pass."""


class Step(NamedTuple):
    command: Command | None
    """None is silence."""
    ended: Ending | None = None
    request: CalibrationRequest | None = None


class Procedure:
    """Every accepted `start` leads to exactly one `Ending`, after the ECU has been released."""

    # These exist from the phase that needs them.
    _monitor: Monitor
    _excitation: Excitation
    _schedule: Schedule

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._table = TOGETHER if settings.procedure.sequence == "together" else TABLE
        self._readings = Readings()
        self._now_s = self._entered_s = self._foreign_s = self._released_s = -math.inf
        self._overridden_s = self._excited_s = self._ended_s = -math.inf
        self._undisturbed_s = math.inf
        """Since when the engine has been seen running by itself."""
        self._lambda_before = 1.0
        self._abort_reason: str | None = None
        self._point = OperatingPoint(None, None)
        self.phase = Phase.IDLE
        self.fraction_done = 0.0
        """Of the present or last run; it never goes back."""

    @property
    def operating_point(self) -> OperatingPoint:
        """Where the run began, up to and with its Ending; later, where the engine is."""
        if self._table[self.phase].failed or self._now_s == self._ended_s:
            return self._point
        return conditions.operating_point(self._readings, self._now_s)

    def observe(self, batch: SignalBatch, now_s: float) -> None:
        self._now_s = now_s
        if Signal.SPEED_RPM in batch.series:
            speed = self._readings.get(Signal.SPEED_RPM)
            if speed is None or now_s - speed.heard_s > self._settings.limits.stale_s:
                self._undisturbed_s = now_s
        self._readings.observe(batch, now_s)

    def saw_foreign_command(self, now_s: float) -> None:
        self._foreign_s = now_s
        self.abort(now_s, FOREIGN)

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        if self._table[self.phase].paths and self._settings.procedure.adaptive:
            self._schedule.advise(estimates)
            self._excitation.advise(estimates)

    def obstacle(self, now_s: float) -> str | None:
        """Why `start` would refuse now."""
        if self._settings.can.listen_only:
            return "This bench only listens. Set can.listen_only = false to command the engine."
        if self.phase is Phase.FAULT:
            return "The ECU has not confirmed the last release. Check the ECU and the bus."
        if self.phase is not Phase.IDLE:
            return "A run is in progress. Wait for its end, or abort it."
        return self._start_conditions(now_s)

    def start(self, now_s: float) -> str | None:
        """Begin a run, or give the reason why not."""
        if refusal := self.obstacle(now_s):
            return refusal
        self._point = conditions.operating_point(self._readings, now_s)
        self._abort_reason, self.fraction_done = None, 0.0
        self._enter(Phase.CHECKING, now_s)
        return None

    def abort(self, now_s: float, reason: str) -> None:
        """End the run at the next step. The first reason stands; a finished run keeps its data."""
        if self.phase is Phase.CHECKING or self.phase in OVERRIDING:
            self._abort_reason = self._abort_reason or reason
        if self.phase in OVERRIDING:
            self._enter(Phase.RELEASING, now_s)

    def step(self, now_s: float) -> Step:
        self._now_s = now_s
        was_open = self._table[self.phase].failed is not None
        if reason := self._failure(now_s):
            self._abort_reason = reason
            self._enter(self._table[self.phase].failed or self.phase, now_s)
        elif self._is_done(now_s):
            self._enter(self._table[self.phase].done, now_s)
        if was_open and self._table[self.phase].failed is None:
            self._ended_s = now_s
            return Step(None, Ending(self._abort_reason))
        return Step(self._command(now_s))

    def _start_conditions(self, now_s: float) -> str | None:
        if now_s - self._foreign_s < FOREIGN_QUIET_S:
            return FOREIGN
        reason = conditions.unfit(self._settings, self._readings, now_s)
        if reason or now_s - self._undisturbed_s < conditions.STEADY_S:
            return reason
        return conditions.unsteady(self._settings, self._readings, now_s)

    def _failure(self, now_s: float) -> str | None:
        if self.phase in OVERRIDING:
            return self._monitor.check(now_s)
        if self.phase is Phase.CHECKING:
            if now_s - self._entered_s > 3 * conditions.STEADY_S:
                return "The speed signal keeps dropping out. Check its sender and the wiring."
            return self._abort_reason or self._start_conditions(now_s)
        timeout_s = self._settings.procedure.confirm_timeout_s + self._settings.limits.ecu_timeout_s
        if self.phase is Phase.RELEASING and now_s - self._released_s > timeout_s:
            if self._release_is_confirmed():
                return None
            unconfirmed = "The ECU did not confirm the release. Check the engine, ECU and bus now."
            return " ".join(filter(None, [self._abort_reason, unconfirmed]))
        return None

    def _is_done(self, now_s: float) -> bool:
        settings, age_s = self._settings, now_s - self._entered_s
        if paths := self._table[self.phase].paths:
            total_s = now_s - self._excited_s
            fraction = self._schedule.fraction_done(paths, age_s, total_s)
            self.fraction_done = max(self.fraction_done, fraction)
            return self._schedule.is_over(paths, age_s, total_s, self._excitation.pedal_is_tuned)
        match self.phase:
            case Phase.CHECKING:
                return now_s - self._undisturbed_s >= conditions.STEADY_S
            case Phase.DISABLING:
                return self._monitor.confirmed
            case Phase.SETTLING:
                return settling.has_settled(settings, self._readings, age_s, now_s)
            case Phase.RELEASING | Phase.FAULT:
                return self._release_is_confirmed()
        return False

    def _release_is_confirmed(self) -> bool:
        """An earlier report could be from before the ECU acted on the last override."""
        flag = self._readings[Signal.OVERRIDE_ACTIVE]
        in_force_s = self._released_s + self._settings.limits.ecu_timeout_s
        return flag.latest == 0 and flag.valid_s >= in_force_s

    def _enter(self, phase: Phase, now_s: float) -> None:
        settings, readings = self._settings, self._readings
        if self.phase in (Phase.RELEASING, Phase.FAULT):
            self._undisturbed_s = now_s
        self.phase, self._entered_s = phase, now_s
        match phase:
            case Phase.DISABLING:
                self._overridden_s = now_s
                self._point = conditions.operating_point(readings, now_s)
                self._lambda_before = fmean(conditions.lambda_levels(settings, readings, now_s - 1))
                self._monitor = Monitor(settings, readings, now_s)
            case Phase.AIR:
                self._begin_excitation(now_s)
            case Phase.RELEASING:
                self._released_s = math.inf
                if self._abort_reason is None:
                    self.fraction_done = 1.0

    def _begin_excitation(self, now_s: float) -> None:
        settings, readings = self._settings, self._readings
        fuelling = settling.fuel_to_fix(settings, readings, self._lambda_before, now_s)
        if reason := conditions.no_headroom(settings, fuelling.lambda_levels):
            self.abort(now_s, reason)
            return
        self._excited_s = now_s
        self._excitation = Excitation(settings, readings, self._monitor.response, fuelling)
        self._schedule = Schedule(settings, readings, now_s - self._overridden_s)

    def _command(self, now_s: float) -> Command | None:
        if self.phase in OVERRIDING:
            command = Command(override=True)
            if paths := self._table[self.phase].paths:
                effort = self._schedule.effort(paths, now_s - self._entered_s)
                command = self._excitation.command(paths, effort, now_s)
            self._monitor.note(command, now_s)
            return command
        if self.phase is Phase.RELEASING:
            self._released_s = min(self._released_s, now_s)
            return RELEASE
        if self.phase is Phase.FAULT and now_s - self._entered_s >= FAULT_RELEASE_PERIOD_S:
            self._entered_s = now_s
            return RELEASE
        return None
