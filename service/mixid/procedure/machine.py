"""The phases of a run, as a state machine with no I/O and no clock.

Every run is checked, takes over from the ECU, lets lambda settle, does its Activity, and releases
the ECU. An identification and a proof differ only in that Activity.
"""

import math
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from mixid.procedure import conditions
from mixid.procedure.abort_rules import AbortRules
from mixid.procedure.activity import Activity, Override, RunFailed
from mixid.procedure.conditions import OperatingPoint, StartConditions
from mixid.procedure.fuelling import FuelPlanner
from mixid.procedure.history import History
from mixid.procedure.identify import IdentificationActivity
from mixid.procedure.layout import LayoutWatch
from mixid.procedure.lean_shift import LeanShiftRule
from mixid.procedure.proof.activity import ProofActivity
from mixid.procedure.proof.plan import make_plan
from mixid.procedure.proof.terms import Terms
from mixid.procedure.proof.trial import Trial
from mixid.results.proof import Proof
from mixid.results.result import Origin, Result, RunningEstimate
from mixid.results.temperature import are_alike
from mixid.settings.root import Settings
from mixid.signals import RELEASE, Command, CompensationRequest, Sent, Signal, SignalBatch

MAX_CHECKING_S = 3 * conditions.STEADY_S
"""Each gap in the speed signal restarts the check for steadiness, so it needs an end."""
FAULT_RELEASE_PERIOD_S = 0.1
DISPLAY_S = 0.25
UNCONFIRMED = "The ECU did not confirm the release. Check the engine, ECU and bus now."


class Phase(StrEnum):
    """In the order of a run. docs/safety.md describes each."""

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


STAGES = frozenset({Phase.AIR, Phase.FUEL, Phase.BOTH, Phase.PROVING})
"""The phases in which the activity gives the commands."""
OVERRIDING = STAGES | {Phase.DISABLING, Phase.SETTLING}
AFTER_FAILURE = {
    Phase.CHECKING: Phase.IDLE,
    **dict.fromkeys(OVERRIDING, Phase.RELEASING),
    Phase.RELEASING: Phase.FAULT,
}
"""Where each phase of an open run leads when it fails."""
OPEN = frozenset(AFTER_FAILURE)


class Ending(NamedTuple):
    """How a run ended."""

    abort_reason: str | None
    """None if the run went through. An identification's data then go to the estimator."""
    proof: Proof | None = None
    """The outcome, if the run was a proof."""
    warning: str | None = None
    """What went wrong after a run had gone through. Its outcome stands, and says this too."""


class Step(NamedTuple):
    """What the procedure wants in one control cycle."""

    command: Command | None
    """None: send nothing."""
    ended: Ending | None = None
    request: CompensationRequest | None = None


class Procedure:
    """Runs one identification or proof at a time. Call `observe` and `step` in every cycle.

    Every accepted `start` or `prove` leads to exactly one `Ending`, after the ECU's release.
    """

    # These two exist from `disabling` on.
    _abort_rules: AbortRules
    _override: Override

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._history = History(settings.delays_s)
        self._start_conditions = StartConditions(settings, self._history)
        self._layout = LayoutWatch(settings.engine)
        self._lean_shift: LeanShiftRule | None = None
        """That of the last override."""
        self._activity: Activity = IdentificationActivity(settings, self._history)
        self._now_s = self._entered_s = self._released_s = self._ended_s = -math.inf
        self._restoring_s = -math.inf
        self._abort_reason: str | None = None
        self._point = OperatingPoint(None, None)
        self._went_through = False
        self.phase = Phase.IDLE

    @property
    def fraction_done(self) -> float:
        """Of the present or last run; it never falls during one."""
        return 1.0 if self._went_through else self._activity.fraction_done

    @property
    def operating_point(self) -> OperatingPoint:
        """Where the run began, up to and with its Ending; otherwise where the engine is."""
        if self.phase in OPEN or self._now_s == self._ended_s:
            return self._point
        return conditions.operating_point(self._history, self._now_s)

    @property
    def readings(self) -> tuple[OperatingPoint, tuple[float | None, ...]]:
        """For a display: where the engine is, even in a run, and each bank's lambda."""
        history, now_s = self._history, self._now_s
        lambdas = tuple(
            conditions.recent(history, signal, now_s, DISPLAY_S)
            for signal in conditions.lambda_signals(self._settings)
        )
        return conditions.operating_point(history, now_s, DISPLAY_S), lambdas

    def is_as_warm_as(self, result: Result) -> bool:
        """Whether the engine now has the temperature at which a result holds."""
        coolant = self._history.get(Signal.COOLANT_C)
        return are_alike(result.conditions.coolant_c, coolant.latest if coolant else None)

    def observe(self, batch: SignalBatch, now_s: float) -> None:
        self._now_s = now_s
        if Signal.SPEED_RPM in batch.series:
            self._start_conditions.saw_speed(now_s)
        self._history.observe(batch, now_s)
        self._layout.observe(batch, now_s)
        if self.phase in OPEN:
            self._activity.hear(batch.answers)

    def saw_foreign_command(self, now_s: float) -> None:
        """Someone else commands the ECU. That ends a run, and blocks the next for a moment."""
        self._start_conditions.saw_foreign_command(now_s)
        self.abort(now_s, conditions.FOREIGN)

    def saw_restoring(self, now_s: float) -> None:
        """The link is still putting the ECU's own values back, so no release counts yet."""
        self._restoring_s = now_s

    def saw_link_writing(self, now_s: float) -> None:
        """The link has not got the override or the release across yet, so the ECU is not late."""
        self._history.link_wrote_s = now_s

    def saw_link_sending(self, sent: Sent) -> None:
        """The ECU is judged by what the link has sent it, and not by what was commanded."""
        self._history.link_sent = sent

    def saw_link_step(self, step_s: float) -> None:
        """The link can hold a command for no less than this, so no bit is made shorter."""
        self._history.link_step_s = step_s

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        """Let the activity follow the running estimates."""
        if self.phase in STAGES:
            self._activity.advise(estimates)

    def obstacle(self, now_s: float) -> str | None:
        """Why `start` would refuse now."""
        if reason := self._lockout():
            return reason
        if self.phase is not Phase.IDLE:
            return "A run is in progress. Wait for its end, or abort it."
        return self._engine_obstacle(now_s)

    def trouble(self, now_s: float) -> str | None:
        """What is wrong with the bench or the engine, as opposed to its not being ready yet."""
        if self.phase is Phase.IDLE:
            return (
                self._lockout()
                or self._layout.obstacle(now_s)
                or self._start_conditions.trouble(now_s)
                or self._still_lean(now_s)
            )
        return self._lockout() or conditions.bad_signal(self._settings, self._history, now_s)

    def unsteadiness(self, now_s: float) -> str | None:
        """Why the engine is not steady. Speed and air flow must have arrived.

        Just after a run `start` does not judge this, and the new run would fail in `checking`.
        A campaign asks here first, so that it does not spend an attempt.
        """
        return conditions.unsteady(self._settings, self._history, now_s)

    def start(self, now_s: float) -> str | None:
        """Begin an identification, or give the reason why not."""
        if refusal := self.obstacle(now_s):
            return refusal
        self._open(IdentificationActivity(self._settings, self._history), now_s)
        return None

    def prove(
        self,
        origin: Origin,
        results: Sequence[Result],
        keep: bool,
        now_s: float,
        terms: Terms | None = None,
    ) -> str | None:
        """Begin a proof with one run's results, or give the reason why not.

        One of the ECU's tables stays in `checking` until `offer`.
        """
        if refusal := self.obstacle(now_s):
            return refusal
        if not all(map(self.is_as_warm_as, results)):
            return "The results are of another coolant temperature. Identify at this one first."
        plan = make_plan(results, self._settings, self.operating_point)
        if isinstance(plan, str):
            return plan
        terms = terms or Terms()
        self._open(ProofActivity(self._settings, self._history, plan, origin, keep, terms), now_s)
        return None

    def offer(self, trial: Trial) -> None:
        """Give a proof the tables that it waits for."""
        if isinstance(self._activity, ProofActivity):
            self._activity.offer(trial)

    def abort(self, now_s: float, reason: str) -> None:
        """End the run at the next step. Once it is releasing, a further abort changes nothing."""
        if self.phase is Phase.CHECKING or self.phase in OVERRIDING:
            self._abort_reason = self._abort_reason or reason
        if self.phase in OVERRIDING:
            self._enter(Phase.RELEASING, now_s)

    def step(self, now_s: float) -> Step:
        """Move on by at most one phase, and say what to send."""
        self._now_s = now_s
        was_open = self.phase in OPEN
        if reason := self._failure(now_s):
            if not self._went_through:
                self._abort_reason = reason
            self._enter(AFTER_FAILURE[self.phase], now_s)
        else:
            try:
                if (phase := self._next_phase(now_s)) is not self.phase:
                    self._enter(phase, now_s)
            except RunFailed as failure:
                self.abort(now_s, str(failure))
        if was_open and self.phase not in OPEN:
            self._ended_s = now_s
            return Step(None, self._ending(reason if self._went_through else None))
        return Step(self._command(now_s), request=self._activity.take_request())

    def _ending(self, warning: str | None) -> Ending:
        proof = self._activity.outcome(self._abort_reason, self._point)
        if proof and warning:
            remarks = " ".join(filter(None, [warning, proof.reason]))
            proof = proof.model_copy(update={"reason": remarks})
        return Ending(self._abort_reason, proof, warning)

    def _lockout(self) -> str | None:
        """Why no run can start, whatever the engine does."""
        if self._settings.can.listen_only:
            return "This bench only listens. Set can.listen_only = false to command the engine."
        if self.phase is Phase.FAULT:
            return "The ECU has not confirmed the last release. Check the ECU and the bus."
        return None

    def _engine_obstacle(self, now_s: float) -> str | None:
        # The layout comes first: a bank too many would otherwise show as an invalid sensor.
        return (
            self._layout.obstacle(now_s)
            or self._start_conditions.obstacle(now_s)
            or self._still_lean(now_s)
            or FuelPlanner(self._settings, self._history, now_s).failure
        )

    def _still_lean(self, now_s: float) -> str | None:
        return self._lean_shift.lingering(now_s) if self._lean_shift else None

    def _open(self, activity: Activity, now_s: float) -> None:
        self._activity = activity
        self._point = conditions.operating_point(self._history, now_s)
        self._abort_reason, self._went_through = None, False
        self._enter(Phase.CHECKING, now_s)

    def _failure(self, now_s: float) -> str | None:
        """Why the present phase has failed."""
        if self.phase in OVERRIDING:
            return self._abort_rules.check(now_s)
        if self.phase is Phase.CHECKING:
            if now_s - self._entered_s > MAX_CHECKING_S:
                return "The speed signal keeps dropping out. Check its sender and the wiring."
            return self._abort_reason or self._engine_obstacle(now_s)
        timeout_s = self._settings.procedure.confirm_timeout_s + self._settings.limits.ecu_timeout_s
        asked_s = max(self._released_s, self._history.link_wrote_s)
        if self.phase is Phase.RELEASING and now_s - asked_s > timeout_s:
            if self._release_is_confirmed():
                return None
            return " ".join(filter(None, [self._abort_reason, UNCONFIRMED]))
        return None

    def _next_phase(self, now_s: float) -> Phase:
        """The present phase until it has done its job. Raises RunFailed."""
        activity = self._activity
        if self.phase in STAGES:
            stage = activity.advance(now_s)
            return Phase(stage) if stage else Phase.RELEASING
        match self.phase:
            case Phase.CHECKING:
                if self._start_conditions.can_judge_steadiness(now_s):
                    if activity.prepare(now_s):
                        return Phase.DISABLING
                    self._entered_s = now_s  # the activity has deadlines of its own
            case Phase.DISABLING if self._abort_rules.override_is_confirmed:
                return Phase.SETTLING
            case Phase.SETTLING:
                waited_s = now_s - self._entered_s
                if conditions.has_settled(self._settings, self._history, waited_s, now_s):
                    return Phase(activity.begin(self._override, now_s))
            case Phase.RELEASING if self._release_is_confirmed() and activity.finish(now_s):
                return Phase.IDLE
            case Phase.FAULT if self._release_is_confirmed():
                return Phase.IDLE
        return self.phase

    def _release_is_confirmed(self) -> bool:
        """Whether the ECU has reported the override off, at least its time-out after the release.

        An earlier report could date from before the ECU acted on the last override.
        """
        flag = self._history[Signal.OVERRIDE_ACTIVE]
        in_force_s = self._released_s + self._settings.limits.ecu_timeout_s
        return flag.latest == 0 and flag.valid_s >= in_force_s and flag.valid_s > self._restoring_s

    def _enter(self, phase: Phase, now_s: float) -> None:
        settings, history = self._settings, self._history
        if self.phase in (Phase.RELEASING, Phase.FAULT):
            self._start_conditions.restart_watch(now_s)
        self.phase, self._entered_s = phase, now_s
        if phase is Phase.DISABLING:
            self._point = conditions.operating_point(history, now_s)
            fuel = FuelPlanner(settings, history, now_s)
            self._abort_rules = AbortRules(settings, history, now_s, fuel.holding_trim_pct)
            self._lean_shift = self._abort_rules.lean_shift
            self._override = Override(now_s, fuel, self._abort_rules.response)
        elif phase is Phase.RELEASING:
            self._released_s = math.inf  # until the first release goes out
            self._went_through = self._abort_reason is None

    def _command(self, now_s: float) -> Command | None:
        if self.phase in OVERRIDING:
            if self.phase in STAGES:
                command = self._activity.command(now_s)
            else:
                trim_pct = self._override.fuel.holding_trim_pct
                command = Command(True, None, 0.0, trim_pct, self._activity.needs_compensation)
            self._override.fuel.record(command, now_s)
            self._abort_rules.record(command, now_s)
            return command
        if self.phase is Phase.RELEASING:
            self._released_s = min(self._released_s, now_s)
            return RELEASE
        if self.phase is Phase.FAULT and now_s - self._entered_s >= FAULT_RELEASE_PERIOD_S:
            self._entered_s = now_s
            return RELEASE
        return None
