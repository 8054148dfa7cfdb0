"""The procedure, able to prove a result on the engine too."""

from collections.abc import Sequence

from mixid.procedure.exchange import Action, ProofFailed, Script
from mixid.procedure.machine import OVERRIDING, TABLE, Phase, Procedure, Step
from mixid.procedure.plan import make_plan
from mixid.procedure.trial import Trial
from mixid.results.result import Origin, Result
from mixid.signals import Command, SignalBatch

PROOF_TABLE = TABLE | {Phase.SETTLING: TABLE[Phase.SETTLING]._replace(done=Phase.PROVING)}


class Prover(Procedure):
    """A proof has an identification's start conditions, abort rules, release and one `Ending`.

    It reads the old values at the end of `checking`, so an ECU without the frames is never
    overridden, and reads them again at the end of `releasing`.
    """

    _trial: Trial | None = None
    _script: Script[None]
    _action = Action()

    def prove(
        self, origin: Origin, results: Sequence[Result], keep: bool, now_s: float
    ) -> str | None:
        """Begin to prove one run's results, or give the reason why not."""
        if refusal := self.obstacle(now_s):
            return refusal
        plan = make_plan(results, self._settings, self.operating_point)
        if isinstance(plan, str):
            return plan
        self._trial = Trial(self._settings, self._readings, plan, origin, keep)
        self._usual_table, self._table = self._table, PROOF_TABLE
        return self.start(now_s)

    def observe(self, batch: SignalBatch, now_s: float) -> None:
        super().observe(batch, now_s)
        if self._trial:
            self._trial.exchange.hear(batch.answers)

    def step(self, now_s: float) -> Step:
        if not (trial := self._trial):
            return super().step(now_s)
        trial.now_s, self._action = now_s, Action()
        command, ended, _ = super().step(now_s)
        if ended:
            self._trial, self._table = None, self._usual_table
            ended = ended._replace(proof=trial.outcome(ended.abort_reason, self._point))
        return Step(command, ended, self._action.request)

    def _is_done(self, now_s: float) -> bool:
        if self._trial and self.phase is Phase.PROVING:
            self.fraction_done = self._trial.manoeuvre.fraction_done
            return self._script_is_over(now_s)
        if self._trial and self.phase in (Phase.CHECKING, Phase.RELEASING):
            return super()._is_done(now_s) and self._script_is_over(now_s)
        return super()._is_done(now_s)

    def _script_is_over(self, now_s: float) -> bool:
        try:
            self._action = next(self._script)
        except StopIteration:
            return True
        except ProofFailed as failure:
            self.abort(now_s, str(failure))
        return False

    def _enter(self, phase: Phase, now_s: float) -> None:
        super()._enter(phase, now_s)
        match self._trial, phase:
            case Trial() as trial, Phase.CHECKING:
                self._script = trial.read_old()
            case Trial() as trial, Phase.PROVING:
                self._script = trial.manoeuvre.run(trial.old, self._monitor.response, trial.keep)
            case Trial() as trial, Phase.RELEASING:
                self._script = trial.read_back()

    def _command(self, now_s: float) -> Command | None:
        if not (self._trial and self.phase in OVERRIDING):
            return super()._command(now_s)
        pedal_pct, trim_pct, _ = self._action
        command = Command(True, None, pedal_pct, trim_pct, compensate=True)
        self._monitor.note(command, now_s)
        return command
