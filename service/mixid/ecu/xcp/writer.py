"""Writes one run's labels, within the range that its journal holds, and reads them back."""

import statistics
from collections import defaultdict, deque

from mixid.ecu.xcp.cells import RESEND_S, SHOW_S, read_cells, write_cells
from mixid.ecu.xcp.originals import LabelMemory
from mixid_drivers.xcp.channel import now_s
from mixid_drivers.xcp.master import Master

_TIMED_WRITES = 9


class GivenUp(Exception):
    """The override cannot go on. The message is a sentence for the user."""


class LabelWriter:
    """Its coroutines raise GivenUp or XcpError."""

    def __init__(self, master: Master) -> None:
        self._master = master
        self._sent_s: dict[LabelMemory, float] = {}
        self._unshown: dict[LabelMemory, int] = {}
        """How often each value that has not yet read back was sent."""
        self._durations_s: dict[LabelMemory, deque[float]] = defaultdict(
            lambda: deque(maxlen=_TIMED_WRITES)
        )
        self.written: dict[LabelMemory, bytes] = {}
        """The value that was sent last, unless somebody else has changed the label since."""

    @property
    def unshown(self) -> list[LabelMemory]:
        """Those whose latest value has not been read back yet."""
        return list(self._unshown)

    def value_of(self, place: LabelMemory) -> bytes:
        return self.written.get(place, place.original)

    def duration_s(self, place: LabelMemory) -> float:
        """How long a write takes as a rule; 0 before the first."""
        return statistics.median_low(self._durations_s[place] or [0.0])

    async def write(self, place: LabelMemory, value: bytes) -> None:
        """With no reading before or after, since a slow ECU has no time for either."""
        if not all(place.ours(value)):  # a restore would take it for somebody else's
            raise GivenUp(f"A value for {place.label} is beyond the run's range. Check [limits].")
        self.written[place] = value
        if not place.is_counter:
            self._unshown[place] = 1
        await self._send(place)

    async def read_back(self, place: LabelMemory) -> None:
        """Check a label, and send its value again if that is overdue."""
        wanted = self.value_of(place)
        value = place.own_bits(await read_cells(self._master, place, sure=False))
        if value != wanted:  # make sure before acting on a surprise
            value = place.own_bits(await read_cells(self._master, place))
        if value == wanted:
            self._unshown.pop(place, None)
        elif place not in self._unshown or not all(place.ours(value)):
            self.written.pop(place, None)
            who = "The ECU, or another tool, has put the original value back into"
            if value != place.original:
                who = "Somebody else has changed"
            raise GivenUp(f"{who} {place.label}. Leave the run's labels alone, and repeat it.")
        elif now_s() - self._sent_s[place] > RESEND_S:
            if self._unshown[place] * RESEND_S >= SHOW_S:
                raise GivenUp(
                    f"The ECU acknowledges writes to {place.label}, but keeps its old value."
                    " Check that it is on its working page, and that the label can be calibrated."
                )
            self._unshown[place] += 1
            await self._send(place)

    async def _send(self, place: LabelMemory) -> None:
        began_s, cells = now_s(), place.original
        if not place.is_whole:
            cells = await read_cells(self._master, place)
        # An ECU that applies writes late may still show the old bits of a neighbour.
        for other, value in self.written.items():
            if other.shares_cells_with(place):
                cells = other.put_into(cells, value)
        await write_cells(self._master, place, cells)
        self._sent_s[place] = now_s()
        self._durations_s[place].append(now_s() - began_s)
