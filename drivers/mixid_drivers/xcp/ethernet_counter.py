"""The counter in the header of XCP packets on Ethernet."""

COUNTS = 1 << 16


class Counter:
    """Finds gaps in the counter of DAQ packets.

    Slaves number their responses along with DAQ, apart from it, or as the command was. So only
    a gap between two DAQ packets counts, less the responses whose numbers fall into it.
    """

    def __init__(self) -> None:
        self.steps = 0
        """How many DAQ packets in a row have advanced the counter."""
        self._last: int | None = None
        self._responses: set[int] = set()

    def note_response(self, count: int) -> None:
        self._responses.add(count)

    def missing_before(self, count: int) -> int:
        last, self._last = self._last, count
        step = 0 if last is None else (count - last) % COUNTS
        self.steps = self.steps + 1 if step else 0
        missing = 0
        if 1 < step < COUNTS // 2:
            missing = step - 1 - sum(0 < (count - it) % COUNTS < step for it in self._responses)
        self._responses.clear()
        return missing
