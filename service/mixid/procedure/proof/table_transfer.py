"""Has the link change the ECU's own tables, which are fitted while the proof waits."""

import math
from collections.abc import Callable

from mixid.model.changeover import Reading
from mixid.model.load_step import Size
from mixid.procedure.activity import RunFailed
from mixid.procedure.history import History
from mixid.procedure.proof.plan import Plan, within_a_run
from mixid.procedure.proof.terms import Terms
from mixid.procedure.proof.transfer import ANSWER_TIMEOUT_S, Script, Transfer
from mixid.procedure.proof.trial import Trial
from mixid.results.proof import Attempt, Held
from mixid.settings.root import Settings
from mixid.signals import Operation

READ_S = 15.0
"""The time to read all tables twice on the slowest link."""
_HELD: dict[float, Held] = {Reading.OLD: "old", Reading.NEW: "new"}


class TableTransfer(Transfer):
    def __init__(
        self,
        settings: Settings,
        history: History,
        offered: Callable[[], Trial | None],
        now_s: Callable[[], float],
    ) -> None:
        """Whoever fits the tables ends the proof if none come of that."""
        super().__init__(now_s)
        self._settings = settings
        self._history = history
        self._offered = offered

    @property
    def _trial(self) -> Trial:
        trial = self._offered()
        assert trial
        return trial

    def prepare(self, plan: Plan, terms: Terms) -> Script[Plan]:
        while not self._offered():
            yield self.resting
        self.worsened = self._trial.worsened
        self._expect_compensation(is_new=False)
        gates_s, others_s, rest_s = self._trial.times_s
        change_s = 2 * gates_s + others_s + rest_s + plan.hold_s
        if isinstance(fitted := within_a_run(plan.banks, self._settings, change_s), str):
            raise RunFailed(fitted)
        return fitted

    def reach(self, plan: Plan) -> float:
        return max(tables.reach for pair in self._trial.banks for tables in pair)

    def change(self, plan: Plan) -> Script[None]:
        self.committed, self._history.gates_shut_until_s = True, math.inf
        yield from self._ask(Operation.COMMIT, self._settings.limits.max_run_s)
        end_s = self._now_s() + plan.hold_s  # for the last of the ramp's fuel to pass
        while self._now_s() < end_s:
            yield self.resting
        self._expect_compensation(is_new=True)

    def keep(self) -> Script[None]:
        yield from self._ask(Operation.KEEP, self._settings.procedure.confirm_timeout_s)

    def read_back(self, plan: Plan) -> Script[Held]:
        return _HELD.get((yield from self._ask(Operation.READ, READ_S)), "other")

    def attempt(self, plan: Plan, index: int, is_new: bool) -> tuple[Attempt, Size | None]:
        if not self._offered():
            return Attempt(), None
        tables = self._trial.banks[index][is_new]
        return Attempt(quantities=tables.quantities), tables.predicted

    def _expect_compensation(self, is_new: bool) -> None:
        are_shut = any(pair[is_new].are_shut for pair in self._trial.banks)
        self._history.gates_shut_until_s = math.inf if are_shut else -math.inf

    def _ask(self, operation: Operation, patience_s: float) -> Script[float]:
        answer = yield from self._answer_to(math.ceil(patience_s / ANSWER_TIMEOUT_S), operation)
        if answer is None:
            raise RunFailed("The ECU did not take the new tables in time. Check the connection.")
        return answer.echo.value
