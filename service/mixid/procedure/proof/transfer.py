"""Reads and writes the ECU's compensation, one acknowledged frame at a time.

Whatever takes time in a proof is a script: a generator that yields what to do in each cycle.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import NamedTuple, TypeVar

from mixid.model.compensation import Compensation
from mixid.procedure.activity import RunFailed
from mixid.signals import CompensationAnswer, CompensationRequest, Operation

ANSWER_TIMEOUT_S = 0.1
TRIES = 6
VALUE_TOLERANCE = 2e-6
"""Values are equal within this, because the bus rounds them to millionths."""

_REFUSALS = {
    1: "it has no such bank or value. Check engine.banks and the ECU's software",
    2: "it was not overridden. Check its fault memory and the bus's load",
    3: "it has not got all values. Check engine.banks and the ECU's software",
    4: "it finds the values implausible. Check its limits against the result",
}


class Action(NamedTuple):
    """What a script wants in one cycle."""

    pedal_offset_pct: float = 0.0
    injection_trim_pct: float = 0.0
    request: CompensationRequest | None = None


T = TypeVar("T")
Script = Generator[Action, None, T]


def same_values(first: Sequence[Compensation], second: Sequence[Compensation]) -> bool:
    """Whether two sets of values are equal on every bank, to the bus's resolution."""
    return all(
        abs(mine - theirs) <= VALUE_TOLERANCE
        for pair in zip(first, second, strict=True)
        for mine, theirs in zip(*pair, strict=True)
    )


class CompensationTransfer:
    """The scripts that read and write the compensation. They raise RunFailed."""

    def __init__(self, banks: int, now_s: Callable[[], float]) -> None:
        self._banks = range(1, banks + 1)
        self._now_s = now_s
        self._sequence = 0
        self._answers: list[CompensationAnswer] = []
        self.resting = Action()
        """The offsets to hold while a script waits for the ECU."""

    def hear(self, answers: Iterable[CompensationAnswer]) -> None:
        self._answers += answers

    def read(self) -> Script[list[Compensation]]:
        """The values that the ECU is using, for each bank."""
        sets = []
        for bank in self._banks:
            values = []
            for slot in range(len(Compensation._fields)):
                values.append((yield from self._ask(Operation.READ, bank, slot)))
            sets.append(Compensation(*values))
        return sets

    def write(self, sets: Sequence[Compensation]) -> Script[None]:
        """Hand over values, which have no effect until `commit`."""
        for bank, values in zip(self._banks, sets, strict=True):
            for slot, value in enumerate(values):
                taken = yield from self._ask(Operation.WRITE, bank, slot, value)
                if not abs(taken - value) <= VALUE_TOLERANCE:
                    raise RunFailed(
                        f"The ECU took {taken:g} for {values._fields[slot]} = {value:g} of bank"
                        f" {bank}. Check its scaling of CalValue."
                    )

    def commit(self, sets: Sequence[Compensation]) -> Script[None]:
        """Make the ECU use the written values, and check that it reads back `sets`."""
        yield from self._ask(Operation.COMMIT)
        if not same_values(sets, (yield from self.read())):
            raise RunFailed(
                "The values read back from the ECU are not those written. Check its software."
            )

    def keep(self) -> Script[None]:
        """Let the committed values outlast the override."""
        yield from self._ask(Operation.KEEP)

    def _ask(
        self, operation: Operation, bank: int = 0, slot: int = 0, value: float = 0.0
    ) -> Script[float]:
        """Send one request until it is answered, and give the answer's value."""
        self._sequence = (self._sequence + 1) % 256
        request = CompensationRequest(operation, bank, slot, value, self._sequence)
        self._answers.clear()
        name = operation.name.lower()
        for _ in range(TRIES):
            sent_s = self._now_s()
            yield self.resting._replace(request=request)
            while True:
                for echo, status in self._answers:
                    if echo._replace(value=value) != request:
                        continue
                    if status:
                        why = _REFUSALS.get(status, f"status {status}. Ask its programmer")
                        raise RunFailed(f"The ECU refused a calibration {name}: {why}.")
                    return echo.value
                if self._now_s() - sent_s >= ANSWER_TIMEOUT_S:
                    break
                yield self.resting
        raise RunFailed(
            f"The ECU did not answer a calibration {name} in {TRIES} tries."
            " Check the bus, and that the ECU's software has the frames in docs/ecu.md."
        )
