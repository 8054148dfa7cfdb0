"""Keeps count of what a reader could not use."""

from collections import Counter


class Damage:
    """How often each kind of trouble occurred, and where first."""

    def __init__(self, place: str = "line") -> None:
        self.place = place
        """What the positions count: "line", "frame" or "sample"."""
        self.counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}
        self._remarks: list[str] = []

    def count(self, what: str, position: int, times: int = 1) -> None:
        """Count trouble. `what` is a plural, as in "damaged lines skipped"."""
        self.counts[what] += times
        self._first.setdefault(what, position)

    def remark(self, sentence: str) -> None:
        """Note something that concerns the whole source."""
        if sentence not in self._remarks:
            self._remarks.append(sentence)

    @property
    def counted(self) -> list[str]:
        """One line for each kind of trouble that was counted."""
        return [
            f"{what}: {self.counts[what]}, the first at {self.place} {position}"
            for what, position in sorted(self._first.items(), key=lambda item: item[1])
        ]

    @property
    def notes(self) -> list[str]:
        """The same, and the remarks."""
        return self.counted + self._remarks


DAMAGED_LINES = "damaged lines skipped"
