"""Where errors in a mapping are reported: a run stops at them, `mixid check` goes on."""

import contextlib
from collections.abc import Callable, Iterator

from mixid_drivers.errors import InputError


class ConsequentError(InputError):
    """An error that follows from one that has been reported, and would only mislead."""


class ProblemSink:
    """Passes each problem, as a sentence, to `add`."""

    def __init__(self, add: Callable[[str], None]) -> None:
        self.add = add

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        """Treat an InputError in the block as one more problem."""
        try:
            yield
        except ConsequentError:
            pass
        except InputError as error:
            self.add(str(error))

    @contextlib.contextmanager
    def together(self) -> Iterator["ProblemSink"]:
        """A sink for one block. A run stops only after the block, with all of its problems."""
        if self is not STRICT:
            yield self
            return
        found: list[str] = []
        yield ProblemSink(found.append)
        if found:
            self.add(". ".join(found))


def _raise(problem: str) -> None:
    raise InputError(problem) from None


STRICT = ProblemSink(_raise)
"""Raises InputError at the first problem."""
IGNORED = ProblemSink(lambda _: None)
"""For a trial look-up, whose problems the real one will report."""
