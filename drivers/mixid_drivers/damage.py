"""Keeps count of what a reader could not use."""

from collections import Counter

from mixid_drivers.text import valid_unicode


class Damage:
    """Counts each kind of unusable data in one source, and remembers its first position."""

    def __init__(self, position_unit: str = "line") -> None:
        self.position_unit = position_unit
        """What the positions count: "line", "frame" or "sample"."""
        self.counts: Counter[str] = Counter()
        self._first: dict[str, int] = {}
        self._remarks: list[str] = []

    def count(self, what: str, position: int, times: int = 1) -> None:
        """Count an occurrence. `what` is a plural, as in "damaged lines skipped"."""
        self.counts[what] += times
        self._first.setdefault(what, position)

    def remark(self, sentence: str) -> None:
        """Note something that concerns the whole source."""
        sentence = valid_unicode(sentence)  # it may hold a path, and goes into results
        if sentence not in self._remarks:
            self._remarks.append(sentence)

    @property
    def counted(self) -> list[str]:
        """One line for each kind of trouble that was counted."""
        return [
            f"{what}: {self.counts[what]}, the first at {self.position_unit} {position}"
            for what, position in sorted(self._first.items(), key=lambda item: item[1])
        ]

    @property
    def notes(self) -> list[str]:
        """The lines of `counted`, followed by the remarks."""
        return self.counted + self._remarks


DAMAGED_LINES = "damaged lines skipped"
