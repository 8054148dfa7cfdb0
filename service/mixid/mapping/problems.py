"""A run stops at the first thing that is wrong with a mapping; `mixid check` wants them all."""

import contextlib
from collections.abc import Callable, Iterator

from mixid_drivers.errors import InputError


class Problems:
    """Where problems go."""

    def __init__(self, add: Callable[[str], None]) -> None:
        self.add = add

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        """Treat an InputError in the block as one more problem."""
        try:
            yield
        except InputError as error:
            self.add(str(error))


def _raise(problem: str) -> None:
    raise InputError(problem) from None


STRICT = Problems(_raise)
"""Raises InputError at the first."""
