"""The lines that `mixid check` prints."""

import sys

from mixid.ecu.problems import ProblemSink
from mixid_drivers.text import encodable, printable


class Checklist:
    """Prints each finding at once: ok, a note to look into, or a problem that prevents a result."""

    def __init__(self) -> None:
        self.problem_count = 0
        self.problems = ProblemSink(self.problem)

    def ok(self, text: str) -> None:
        print_line(f"ok       {text}")

    def note(self, text: str) -> None:
        print_line(f"note     {text}")

    def problem(self, text: str) -> None:
        self.problem_count += 1
        print_line(f"PROBLEM  {text}")

    def conclude(self) -> None:
        count = self.problem_count
        print_line(f"{count or 'No'} problem{'s' * (count != 1)}.")


def print_line(line: str) -> None:
    print(encodable(printable(line), sys.stdout.encoding or "utf-8"), flush=True)
