"""The control cycle: poll the link, step the procedure, send what the guard approves.

It has no clock and does no I/O except through the link, so tests run it faster than real time.
"""

from collections.abc import Sequence
from typing import NamedTuple, SupportsBytes

from mixid.ecu.link import EcuLink, LinkError, UnsendableError, max_delay_s
from mixid.procedure.guard import Guard
from mixid.procedure.machine import OVERRIDING, Ending, Phase, Procedure
from mixid.procedure.proof.terms import Terms
from mixid.procedure.proof.trial import Trial
from mixid.results.result import Origin, Result, RunningEstimate
from mixid.settings import Settings
from mixid.signals import Command, CompensationRequest, SignalBatch

CYCLE_S = 0.01
VERIFYING = "verifying"
"""The state from the end of a run until its outcomes exist."""


class Cycle(NamedTuple):
    """The record of one control cycle, for the analysis."""

    time_s: float
    traffic: SupportsBytes = b""
    """What the link received and sent, for the run's recording."""
    batch: SignalBatch | None = None
    point: tuple[float | None, float | None] = (None, None)
    """Speed and load; given with `ended`."""
    began: Origin | None = None
    ended: Ending | None = None
    interruption: str | None = None
    """Why there are no signals just now, such as a lost link."""
    is_proof: bool = False
    """Given with `began`."""


class RunControl:
    """Controls one run at a time.

    An accepted `start` or `prove` gives one Cycle with `began`, and later one with `ended`.
    Whoever calls either must first ask Admission.
    """

    def __init__(self, settings: Settings, link: EcuLink) -> None:
        self._link = link
        self._guard = Guard(settings)
        self._began: Origin | None = None
        self._is_proof = False
        self._max_delay_s = max_delay_s(settings.limits)
        self._late_since_s: float | None = None
        self.capabilities = link.capabilities
        self.procedure = Procedure(settings)
        """For others to read. Only this class starts, steps and aborts it."""
        self.interruption: str | None = None
        """A sentence for the user while the link is lost, or its signals are late."""
        self.lateness: str | None = None
        """That sentence, while the signals are late."""
        self.origin: Origin | None = None
        """The run in progress, until `conclude`."""

    @property
    def state(self) -> str:
        """The procedure's phase, or VERIFYING."""
        phase = self.procedure.phase
        return VERIFYING if self.origin and phase is Phase.IDLE else phase.value

    def start(self, origin: Origin, now_s: float) -> str | None:
        """Begin an identification, or give the procedure's reason against it."""
        refusal = self.procedure.start(now_s)
        if not refusal:
            self._open(origin, is_proof=False)
        return refusal

    def prove(
        self,
        origin: Origin,
        results: Sequence[Result],
        keep: bool,
        now_s: float,
        terms: Terms | None = None,
    ) -> str | None:
        """Begin a proof of one run's results, or give the procedure's reason against it."""
        refusal = self.procedure.prove(origin, results, keep, now_s, terms)
        if not refusal:
            self._open(origin, is_proof=True)
        return refusal

    def awaits_tables(self, origin: Origin) -> bool:
        """Whether that proof has neither ended nor begun its override."""
        return self.origin is origin and self.procedure.phase is Phase.CHECKING

    def offer(self, origin: Origin, trial: Trial | str, now_s: float) -> None:
        """Give a proof its tables if the guard approves, or end it with why there are none."""
        if not self.awaits_tables(origin):
            return
        if isinstance(trial, str):
            self.procedure.abort(now_s, trial)
        elif approved := self._guard.approve_tables(trial.changeover, trial.times_s):
            self._link.stage(approved)
            self.procedure.offer(trial)

    def abort(self, now_s: float, reason: str) -> bool:
        """Release the ECU in the next cycle. False if there was nothing left to stop."""
        phase = self.procedure.phase
        self.procedure.abort(now_s, reason)
        return phase is Phase.CHECKING or phase in OVERRIDING

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        """Pass on the running estimates, to which the excitation adapts."""
        self.procedure.advise(estimates)

    def conclude(self) -> None:
        """Note that the run's outcomes exist, so that the next run may start."""
        self.origin = None

    def cycle(self, now_s: float) -> Cycle:
        """Poll the link, step the procedure, and send what the guard approves. Every CYCLE_S."""
        batch = self._listen(now_s)
        step = self.procedure.step(now_s)
        self._transmit(step.command, step.request, now_s)
        if step.ended:
            self._guard.close_run()
            self._link.stage(None)
        began, self._began = self._began, None
        point = self.procedure.operating_point if step.ended else (None, None)
        traffic = self._link.take_traffic()
        return Cycle(
            now_s, traffic, batch, point, began, step.ended, self.interruption, self._is_proof
        )

    def _open(self, origin: Origin, is_proof: bool) -> None:
        self._guard.open_run(proof=is_proof)
        self.origin = self._began = origin
        self._is_proof = is_proof

    def _listen(self, now_s: float) -> SignalBatch | None:
        try:
            polled = self._link.poll()
        except LinkError as error:
            self._late_since_s = self.lateness = None
            self.interruption = (
                f"The {self._link.medium} is lost: {error}. It is reopened once it works."
            )
            self.procedure.abort(now_s, self.interruption)
            return None
        self.interruption = self.lateness = self._lasting_lateness(polled.is_late, now_s)
        if self.lateness:
            self.procedure.abort(now_s, self.lateness)
        elif polled.batch:
            self.procedure.observe(polled.batch, now_s)
            self._guard.observe(polled.batch)
        self.procedure.saw_link_step(polled.step_s)
        self.procedure.saw_link_sending(polled.sent)
        if polled.is_writing:
            self.procedure.saw_link_writing(now_s)
        if polled.is_restoring:
            self.procedure.saw_restoring(now_s)
        if polled.refusal:
            self.procedure.abort(now_s, polled.refusal)
        if polled.saw_foreign_command:
            self.procedure.saw_foreign_command(now_s)
        return polled.batch

    def _lasting_lateness(self, is_late: bool, now_s: float) -> str | None:
        """Late signals show the engine as it was. They serve the analysis, but not the control."""
        if not (is_late and self.capabilities.can_command):
            self._late_since_s = None
            return None
        if self._late_since_s is None:
            self._late_since_s = now_s
        if now_s - self._late_since_s < self._max_delay_s:
            return None
        return (
            f"Signals from the {self._link.medium} arrive over {self._max_delay_s:g} s late."
            " Check the adapter, its connection and this computer's load."
        )

    def _transmit(
        self, command: Command | None, request: CompensationRequest | None, now_s: float
    ) -> None:
        try:
            try:
                self._link.apply(self._guard.approve(command, now_s, request))
            except UnsendableError as error:
                self._link.apply(self._guard.stop(str(error)))
        except LinkError as error:
            self.procedure.abort(now_s, f"A command could not be sent: {error}. Check the bus.")
        if self._guard.violation:
            self.procedure.abort(now_s, self._guard.violation)
