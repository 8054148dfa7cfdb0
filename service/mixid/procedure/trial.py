"""One proof: the ECU's values before and after it, and its outcome."""

import contextlib
import math

from mixid.model.compensation import Compensation
from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.exchange import Exchange, ProofFailed, Script, same_values
from mixid.procedure.excursions import Measured
from mixid.procedure.manoeuvre import Manoeuvre
from mixid.procedure.plan import Plan
from mixid.procedure.readings import Readings
from mixid.results.benefit import excursion, predicted
from mixid.results.proof import Attempt, BankProof, EcuValues, Held, Proof
from mixid.results.result import Origin
from mixid.settings.root import Settings

_RESET = "Reset the ECU before the engine runs on, which clears its RAM."


class Trial:
    """Its owner runs `read_old`, the manoeuvre and `read_back`, and keeps `now_s` up to date."""

    def __init__(
        self, settings: Settings, readings: Readings, plan: Plan, origin: Origin, keep: bool
    ) -> None:
        self._plan = plan
        self._origin = origin
        self._left_with: list[Compensation] = []
        self.keep = keep
        self.now_s = -math.inf
        self.old: list[Compensation] = []
        self.exchange = Exchange(settings.engine.banks, lambda: self.now_s)
        self.manoeuvre = Manoeuvre(settings, readings, self.exchange, plan, lambda: self.now_s)

    def read_old(self) -> Script[None]:
        self.old = yield from self.exchange.read()

    def read_back(self) -> Script[None]:
        """After the release, so it shows whether the ECU has fallen back."""
        if self.manoeuvre.committed:
            with contextlib.suppress(ProofFailed):
                self._left_with = yield from self.exchange.read()

    def outcome(self, abort_reason: str | None, point: OperatingPoint) -> Proof:
        manoeuvre, plan, in_ecu = self.manoeuvre, self._plan, self._in_ecu()
        step_pct = manoeuvre.step_pct
        new = [bank.values for bank in plan.banks]
        return Proof(
            id=self._origin.run_id,
            command_id=self._origin.command_id,
            source=self._origin.source,
            speed_rpm=point.speed_rpm and round(point.speed_rpm, 2),
            load_pct=point.load_pct and round(point.load_pct, 2),
            status="aborted" if abort_reason else manoeuvre.verdict,
            reason=" ".join(filter(None, [abort_reason, self._mishap(in_ecu)])) or None,
            keep=self.keep,
            in_ecu=in_ecu,
            load_step_pct=step_pct and round(step_pct, 2),
            hold_s=plan.hold_s,
            steps=2 * plan.repeats,
            banks=[
                BankProof(
                    bank=index + 1,
                    result_id=bank.result_id,
                    inverse_is_stable=bank.plant.exact.inverse_is_stable,
                    old=self._attempt(index, self.old, manoeuvre.with_old),
                    new=self._attempt(index, new, manoeuvre.with_new),
                )
                for index, bank in enumerate(plan.banks)
            ],
        )

    @property
    def _is_to_be_kept(self) -> bool:
        return self.keep and self.manoeuvre.verdict == "better"

    def _in_ecu(self) -> Held:
        if not self.manoeuvre.committed:
            return "old"
        if not self._left_with:
            return "unknown"
        if same_values(self._left_with, self.old):
            return "old"
        is_new = same_values(self._left_with, [bank.values for bank in self._plan.banks])
        return "new" if is_new else "other"

    def _mishap(self, in_ecu: Held) -> str | None:
        if in_ecu == "unknown":
            expected = "new" if self._is_to_be_kept else "old"
            return (
                f"The ECU's values could not be read back; it should have the {expected} ones."
                " A reset of the ECU clears its RAM."
            )
        if in_ecu == "other" or (in_ecu == "new" and not self._is_to_be_kept):
            return f"The ECU did not go back to its old values. {_RESET}"
        if in_ecu == "old" and self._is_to_be_kept:
            return "The ECU did not keep the new values. Check its software, and prove again."
        if self.keep and self.manoeuvre.verdict in ("worse", "no_clear_change"):
            return "The new values were not kept, as they did not do clearly better."
        return None

    def _attempt(self, index: int, sets: list[Compensation], found: list[Measured]) -> Attempt:
        if not sets:
            return Attempt()
        values, step_pct = sets[index], self.manoeuvre.step_pct
        plant, hold_s = self._plan.banks[index].plant, self._plan.hold_s
        can_predict = step_pct and not values.flaw()
        return Attempt(
            values=EcuValues(**{name: round(v, 6) for name, v in values._asdict().items()}),
            measured=excursion(found[index].size_pct) if found else None,
            noise_pct=round(found[index].noise_pct, 3) if found else None,
            predicted=predicted(plant, values, step_pct or 0, hold_s) if can_predict else None,
        )
