"""The Activity of a proof: read the old values, run the load steps, read back, and report."""

import contextlib
import math
from collections.abc import Sequence

from mixid.model.load_step import Size
from mixid.procedure.activity import Override, RunFailed, Stage
from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.history import History
from mixid.procedure.proof.excursions import MeasuredExcursion
from mixid.procedure.proof.frame_transfer import FrameTransfer
from mixid.procedure.proof.load_steps import LoadSteps
from mixid.procedure.proof.plan import Plan
from mixid.procedure.proof.table_transfer import TableTransfer
from mixid.procedure.proof.terms import Terms
from mixid.procedure.proof.transfer import Action, Script, Transfer
from mixid.procedure.proof.trial import Trial
from mixid.procedure.response import ResponseCheck
from mixid.results.benefit import excursion
from mixid.results.proof import Attempt, BankProof, Held, Proof
from mixid.results.result import Origin, RunningEstimate
from mixid.settings.root import Settings
from mixid.signals import Command, CompensationAnswer, CompensationRequest

_RESET = "Reset the ECU before the engine runs on, which clears its RAM."


class ProofActivity:
    """One proof, as three scripts that each move on by one action per cycle.

    The old values are read before the override, so an ECU that does not answer is never
    overridden. They are read again after the release, which shows whether the ECU went back.
    """

    needs_compensation = True

    _proving: Script[None]
    """Exists from `begin` on."""

    def __init__(
        self,
        settings: Settings,
        history: History,
        plan: Plan,
        origin: Origin,
        keep: bool,
        terms: Terms,
    ) -> None:
        self._settings = settings
        self._history = history
        self._terms = terms
        self._plan = plan
        self._origin = origin
        self._keep = keep
        self._now_s = -math.inf
        self._action = Action()
        self._steady_pct = 0.0
        """The trim that keeps the mixture from going lean, on a link with no time-out."""
        self._left_with: Held = "unknown"
        self._trial: Trial | None = None
        self._transfer: Transfer = (
            TableTransfer(settings, history, lambda: self._trial, lambda: self._now_s)
            if terms.is_of_tables
            else FrameTransfer(settings, lambda: self._now_s)
        )
        self._load_steps = self._new_load_steps()
        self._preparing, self._finishing = self._prepare(), self._read_back()
        self.fraction_done = 0.0

    def offer(self, trial: Trial) -> None:
        self._trial = trial

    def prepare(self, now_s: float) -> bool:
        return self._run_one_cycle(self._preparing, now_s)

    def begin(self, override: Override, now_s: float) -> Stage:
        fuel = override.fuel
        fuel.settle(now_s)
        self._steady_pct = fuel.least_trim_pct
        self._proving = self._prove(override.response, fuel.holding_trim_pct)
        return "proving"

    def advance(self, now_s: float) -> Stage | None:
        self.fraction_done = self._load_steps.fraction_done
        return None if self._run_one_cycle(self._proving, now_s) else "proving"

    def command(self, now_s: float) -> Command:
        pedal_pct, trim_pct, _ = self._action
        return Command(True, None, pedal_pct, self._steady_pct + trim_pct, compensate=True)

    def finish(self, now_s: float) -> bool:
        return self._run_one_cycle(self._finishing, now_s)

    def take_request(self) -> CompensationRequest | None:
        action, self._action = self._action, Action()
        return action.request

    def hear(self, answers: Sequence[CompensationAnswer]) -> None:
        self._transfer.hear(answers)

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        """A proof follows its plan, and has no use for estimates."""

    def outcome(self, abort_reason: str | None, point: OperatingPoint) -> Proof:
        steps, plan, in_ecu = self._load_steps, self._plan, self._in_ecu()
        step_pct = steps.step_pct
        return Proof(
            id=self._origin.run_id,
            command_id=self._origin.command_id,
            source=self._origin.source,
            time=self._origin.time,
            comment=self._origin.comment,
            speed_rpm=point.speed_rpm and round(point.speed_rpm, 2),
            load_pct=point.load_pct and round(point.load_pct, 2),
            set_point=self._terms.set_point,
            calibration=self._trial.record if self._trial else None,
            status="aborted" if abort_reason else steps.verdict,
            reason=" ".join(filter(None, [abort_reason, self._remark(in_ecu)])) or None,
            keep=self._keep,
            in_ecu=in_ecu,
            load_step_pct=step_pct and round(step_pct, 2),
            hold_s=plan.hold_s,
            steps=2 * plan.repeats,
            banks=[
                BankProof(
                    bank=index + 1,
                    result_id=bank.result_id,
                    inverse_is_stable=bank.plant.exact.inverse_is_stable,
                    old=self._attempt(index, False, steps.with_old),
                    new=self._attempt(index, True, steps.with_new),
                )
                for index, bank in enumerate(plan.banks)
            ],
        )

    def _run_one_cycle(self, script: Script[None], now_s: float) -> bool:
        """Take the script's next action. True if it has ended."""
        self._now_s = now_s
        try:
            self._action = next(script)
        except StopIteration:
            return True
        return False

    def _new_load_steps(self) -> LoadSteps:
        return LoadSteps(
            self._settings, self._history, self._transfer, self._plan, lambda: self._now_s
        )

    def _prepare(self) -> Script[None]:
        self._plan = yield from self._transfer.prepare(self._plan, self._terms)
        self._load_steps = self._new_load_steps()

    def _prove(self, response: ResponseCheck, settled_pct: float) -> Script[None]:
        yield from self._load_steps.run(response, self._steady_pct, settled_pct)
        if self._is_to_be_kept:
            yield from self._transfer.keep()

    def _read_back(self) -> Script[None]:
        if self._transfer.committed:
            with contextlib.suppress(RunFailed):  # The outcome then says "unknown".
                self._left_with = yield from self._transfer.read_back(self._plan)

    @property
    def _why_not_kept(self) -> str | None:
        return self._terms.why_not_kept(
            self._load_steps.verdict, self._transfer.worsened, self._settings
        )

    @property
    def _is_to_be_kept(self) -> bool:
        return self._keep and not self._why_not_kept

    def _in_ecu(self) -> Held:
        """Which values the ECU was left with."""
        return self._left_with if self._transfer.committed else "old"

    def _remark(self, in_ecu: Held) -> str | None:
        """What the user must know if those are not the values that were asked for."""
        if in_ecu == "unknown":
            expected = "new" if self._is_to_be_kept else "old"
            return (
                f"The ECU's values could not be read back; it should have the {expected} ones."
                " A reset of the ECU clears its RAM."
            )
        if in_ecu == "other" or (in_ecu == "new" and not self._is_to_be_kept):
            return f"The ECU did not go back to its old values. {_RESET}"
        if in_ecu == "old" and self._is_to_be_kept:
            suspect = "the daemon's log" if self._trial else "its software"
            return f"The ECU did not keep the new values. Check {suspect}, and prove again."
        if self._keep and self._load_steps.verdict != "aborted" and self._why_not_kept:
            return f"The new values were not kept, as {self._why_not_kept}."
        return None

    def _attempt(self, index: int, is_new: bool, found: list[MeasuredExcursion]) -> Attempt:
        attempt, share = self._transfer.attempt(self._plan, index, is_new)
        step_pct, predicted = self._load_steps.step_pct, None
        if step_pct and share:
            predicted = excursion(Size(step_pct * share.peak, step_pct * share.rms))
        return attempt.model_copy(
            update={
                "measured": excursion(found[index].size_pct) if found else None,
                "noise_pct": round(found[index].noise_pct, 3) if found else None,
                "predicted": predicted,
            }
        )
