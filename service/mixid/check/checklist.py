"""The findings of `mixid check`."""

from collections.abc import Callable

from mixid.ecu.problems import ProblemSink


class Checklist:
    """Tells each finding at once: ok, a note to look into, or a problem that prevents a result.

    `say` takes a line for people, and `quote` a text for their settings file.
    """

    def __init__(self, say: Callable[[str], None], quote: Callable[[str], None]) -> None:
        self._say = say
        self.quote = quote
        self.problem_count = 0
        self.problems = ProblemSink(self.problem)

    def ok(self, text: str) -> None:
        self._say(f"ok       {text}")

    def note(self, text: str) -> None:
        self._say(f"note     {text}")

    def problem(self, text: str) -> None:
        self.problem_count += 1
        self._say(f"PROBLEM  {text}")

    def conclude(self) -> None:
        count = self.problem_count
        self._say(f"{count or 'No'} problem{'s' * (count != 1)}.")
