"""Reads and writes the ECU's compensation, one acknowledged frame at a time.

Whatever takes time in a proof is a script: a generator that yields what to do in each cycle.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import NamedTuple, TypeVar

from mixid.model.compensation import Compensation
from mixid.signals import CalibrationAnswer, CalibrationRequest, Operation

ANSWER_TIMEOUT_S = 0.1
TRIES = 6
VALUE_TOLERANCE = 2e-6
"""The bus carries millionths."""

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
    request: CalibrationRequest | None = None


T = TypeVar("T")
Script = Generator[Action, None, T]


class ProofFailed(Exception):
    """Its message is the reason to abort."""


def same_values(first: Sequence[Compensation], second: Sequence[Compensation]) -> bool:
    """As far as the bus can tell."""
    return all(
        abs(mine - theirs) <= VALUE_TOLERANCE
        for pair in zip(first, second, strict=True)
        for mine, theirs in zip(*pair, strict=True)
    )


class Exchange:
    """Its scripts raise ProofFailed. They leave the pedal where `resting` has it."""

    def __init__(self, banks: int, now_s: Callable[[], float]) -> None:
        self._banks = range(1, banks + 1)
        self._now_s = now_s
        self._sequence = 0
        self._answers: list[CalibrationAnswer] = []
        self.resting = Action()

    def hear(self, answers: Iterable[CalibrationAnswer]) -> None:
        self._answers += answers

    def read(self) -> Script[list[Compensation]]:
        """The values that are at work."""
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
                    raise ProofFailed(
                        f"The ECU took {taken:g} for {values._fields[slot]} = {value:g} of bank"
                        f" {bank}. Check its scaling of CalValue."
                    )

    def commit(self, sets: Sequence[Compensation]) -> Script[None]:
        """Put them to work, and read them back."""
        yield from self._ask(Operation.COMMIT)
        if not same_values(sets, (yield from self.read())):
            raise ProofFailed(
                "The values read back from the ECU are not those written. Check its software."
            )

    def keep(self) -> Script[None]:
        yield from self._ask(Operation.KEEP)

    def _ask(
        self, operation: Operation, bank: int = 0, slot: int = 0, value: float = 0.0
    ) -> Script[float]:
        self._sequence = (self._sequence + 1) % 256
        request = CalibrationRequest(operation, bank, slot, value, self._sequence)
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
                        raise ProofFailed(f"The ECU refused a calibration {name}: {why}.")
                    return echo.value
                if self._now_s() - sent_s >= ANSWER_TIMEOUT_S:
                    break
                yield self.resting
        raise ProofFailed(
            f"The ECU did not answer a calibration {name} in {TRIES} tries."
            " Check the bus, and that the ECU's software has the frames in docs/proof.md."
        )
