"""Reads and writes the ECU's compensation on CAN, one acknowledged frame at a time."""

from collections.abc import Callable, Sequence

from mixid.model.compensation import Compensation
from mixid.model.load_step import Size
from mixid.procedure.activity import RunFailed
from mixid.procedure.proof.plan import BankPlan, Plan, plant_in
from mixid.procedure.proof.terms import Terms, Worsened
from mixid.procedure.proof.transfer import Script, Transfer
from mixid.results.benefit import ecu_values
from mixid.results.proof import Attempt, Held
from mixid.results.result import Result
from mixid.settings.root import Settings
from mixid.signals import Operation

TRIES = 6
VALUE_TOLERANCE = 2e-6
"""Values are equal within this, because the bus rounds them to millionths."""
FLAWED_REACH = 2.0
"""Stands for the excursion with values that are not fit for an ECU, as a share of the step."""
CLEARLY_WORSE = 1.05

_REFUSALS = {
    1: "it has no such bank or value. Check engine.banks and the ECU's software",
    2: "it was not overridden. Check its fault memory and the bus's load",
    3: "it has not got all values. Check engine.banks and the ECU's software",
    4: "it finds the values implausible. Check its limits against the result",
}


class FrameTransfer(Transfer):
    """The new values are the plan's, and serve all points."""

    def __init__(self, settings: Settings, now_s: Callable[[], float]) -> None:
        super().__init__(now_s)
        self._settings = settings
        self._banks = range(1, settings.engine.banks + 1)
        self._old: list[Compensation] = []

    def prepare(self, plan: Plan, terms: Terms) -> Script[Plan]:
        self._old = yield from self._read()
        for result in terms.others:
            if self._is_worse_for(result, plan.banks[result.bank - 1].values):
                at = result.speed_rpm or 0.0, result.load_pct or 0.0, result.conditions.coolant_c
                self.worsened.append(Worsened.at(*at, self._settings))
            yield self.resting  # one to a cycle, which then stays short
        return plan

    def reach(self, plan: Plan) -> float:
        return max(
            FLAWED_REACH if values.flaw() else bank.reach(values, plan.hold_s)
            for bank, before in zip(plan.banks, self._old, strict=True)
            for values in (before, bank.values)
        )

    def change(self, plan: Plan) -> Script[None]:
        for number, bank in zip(self._banks, plan.banks, strict=True):
            for slot, value in enumerate(bank.values):
                taken = yield from self._ask(Operation.WRITE, number, slot, value)
                if not abs(taken - value) <= VALUE_TOLERANCE:
                    raise RunFailed(
                        f"The ECU took {taken:g} for {bank.values._fields[slot]} = {value:g} of"
                        f" bank {number}. Check its scaling of CalValue."
                    )
        self.committed = True
        yield from self._ask(Operation.COMMIT)
        if not _are_same([bank.values for bank in plan.banks], (yield from self._read())):
            raise RunFailed(
                "The values read back from the ECU are not those written. Check its software."
            )

    def keep(self) -> Script[None]:
        yield from self._ask(Operation.KEEP)

    def read_back(self, plan: Plan) -> Script[Held]:
        found = yield from self._read()
        if _are_same(found, self._old):
            return "old"
        return "new" if _are_same(found, [bank.values for bank in plan.banks]) else "other"

    def attempt(self, plan: Plan, index: int, is_new: bool) -> tuple[Attempt, Size | None]:
        if not (is_new or self._old):
            return Attempt(), None
        bank = plan.banks[index]
        values = bank.values if is_new else self._old[index]
        predicted = None if values.flaw() else bank.predicted(values, plan.hold_s)
        return Attempt(values=ecu_values(values)), predicted

    def _is_worse_for(self, result: Result, new: Compensation) -> bool:
        old, plant = self._old[result.bank - 1], plant_in(result, self._settings)
        if plant is None or old.flaw():
            return False
        there = BankPlan(result.id, plant, 0.0, new, result.checks.compensation)
        before, after = (there.predicted(values, plant.hold_s).rms for values in (old, new))
        return not after <= CLEARLY_WORSE * before

    def _read(self) -> Script[list[Compensation]]:
        """The values that the ECU is using, for each bank."""
        sets = []
        for bank in self._banks:
            values = []
            for slot in range(len(Compensation._fields)):
                values.append((yield from self._ask(Operation.READ, bank, slot)))
            sets.append(Compensation(*values))
        return sets

    def _ask(
        self, operation: Operation, bank: int = 0, slot: int = 0, value: float = 0.0
    ) -> Script[float]:
        """Gives the answer's value."""
        answer = yield from self._answer_to(TRIES, operation, bank, slot, value)
        name = operation.name.lower()
        if answer is None:
            raise RunFailed(
                f"The ECU did not answer a calibration {name} in {TRIES} tries."
                " Check the bus, and that the ECU's software has the frames in docs/ecu.md."
            )
        if status := answer.status:
            why = _REFUSALS.get(status, f"status {status}. Ask its programmer")
            raise RunFailed(f"The ECU refused a calibration {name}: {why}.")
        return answer.echo.value


def _are_same(first: Sequence[Compensation], second: Sequence[Compensation]) -> bool:
    """Whether two sets of values are equal on every bank, to the bus's resolution."""
    return all(
        abs(mine - theirs) <= VALUE_TOLERANCE
        for pair in zip(first, second, strict=True)
        for mine, theirs in zip(*pair, strict=True)
    )
