"""Prints findings as they come."""

import sys

from mixid.mapping.problems import Problems
from mixid_drivers.text import printable


class Report:
    """A problem stands in the way of a result; a note is worth a look."""

    def __init__(self) -> None:
        self.problem_count = 0
        self.problems = Problems(self.problem)

    def ok(self, text: str) -> None:
        _say(f"ok       {text}")

    def note(self, text: str) -> None:
        _say(f"note     {text}")

    def problem(self, text: str) -> None:
        self.problem_count += 1
        _say(f"PROBLEM  {text}")

    def conclude(self) -> None:
        count = self.problem_count
        _say(f"{count or 'No'} problem{'s' * (count != 1)}.")


def _say(line: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding), flush=True)
