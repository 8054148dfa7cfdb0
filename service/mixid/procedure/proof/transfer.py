"""How a proof reads and writes the ECU's compensation: what its course needs of each way.

Whatever takes time in a proof is a script: a generator that yields what to do in each cycle.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple, TypeVar

from mixid.model.load_step import Size
from mixid.procedure.proof.plan import Plan
from mixid.procedure.proof.terms import Terms, Worsened
from mixid.results.proof import Attempt, Held
from mixid.signals import CompensationAnswer, CompensationRequest, Operation

ANSWER_TIMEOUT_S = 0.1


class Action(NamedTuple):
    """What a script wants in one cycle."""

    pedal_offset_pct: float = 0.0
    injection_trim_pct: float = 0.0
    request: CompensationRequest | None = None


T = TypeVar("T")
Script = Generator[Action, None, T]


class Transfer(ABC):
    """Its scripts raise RunFailed."""

    def __init__(self, now_s: Callable[[], float]) -> None:
        self._now_s = now_s
        self._sequence = 0
        self._answers: list[CompensationAnswer] = []
        self.resting = Action()
        """The offsets to hold while a script waits for the ECU."""
        self.committed = False
        """A commit was attempted, so the ECU may be using the new values."""
        self.worsened: list[Worsened] = []
        """Of the other points, once `prepare` has ended."""

    @abstractmethod
    def prepare(self, plan: Plan, terms: Terms) -> Script[Plan]:
        """Learn the old values and the new, before the override. Gives the plan to follow."""

    @abstractmethod
    def reach(self, plan: Plan) -> float:
        """How far lambda may get from its level with either, as a share of the step."""

    @abstractmethod
    def change(self, plan: Plan) -> Script[None]:
        """Make the ECU use the new values."""

    @abstractmethod
    def keep(self) -> Script[None]:
        """Let them outlast the override."""

    @abstractmethod
    def read_back(self, plan: Plan) -> Script[Held]:
        """Which values the ECU has."""

    @abstractmethod
    def attempt(self, plan: Plan, index: int, is_new: bool) -> tuple[Attempt, Size | None]:
        """One bank's values, and their predicted excursion as a share of the step."""

    def hear(self, answers: Iterable[CompensationAnswer]) -> None:
        self._answers += answers

    def _answer_to(
        self, tries: int, operation: Operation, bank: int = 0, slot: int = 0, value: float = 0.0
    ) -> Script[CompensationAnswer | None]:
        """Send one request until it is answered, but no more than so often."""
        self._sequence = (self._sequence + 1) % 256
        request = CompensationRequest(operation, bank, slot, value, self._sequence)
        self._answers.clear()
        for _ in range(tries):
            sent_s = self._now_s()
            yield self.resting._replace(request=request)
            while True:
                for echo, status in self._answers:
                    if echo._replace(value=value) == request:
                        return CompensationAnswer(echo, status)
                if self._now_s() - sent_s >= ANSWER_TIMEOUT_S:
                    break
                yield self.resting
        return None
