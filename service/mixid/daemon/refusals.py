"""Which outcomes the broker has refused, why, and when to offer them again. No I/O, no clock."""

import math
from typing import NamedTuple

from mixid_drivers.store import Outcome

FIRST_WAIT_S = 2.0
MAX_WAIT_S = 30.0
"""The wait before a refused outcome is offered again doubles from the first to this."""
HANG_UPS = 2
"""A broker that is lost this often in a row during the offer of one outcome is refusing it."""
FIRST_HANG_UP_WAIT_S = 15.0
MAX_HANG_UP_WAIT_S = 600.0
"""The waits after such a refusal are longer, since each new offer costs the connection."""

_HANGS_UP = (
    "the MQTT broker hangs up when it is sent an outcome on the topic {topic};"
    " raise its limit on the size of a message, and check its ACL"
)


class _Refusal(NamedTuple):
    cause: str
    retry_s: float
    wait_s: float


class Refusals:
    """A refused outcome stays due in the store, so a restart of the daemon offers it again too."""

    def __init__(self) -> None:
        self._by_id: dict[str, _Refusal] = {}
        self._on_offer: Outcome | None = None
        self._hang_ups: dict[str, int] = {}
        self._fatal_sizes: dict[str, tuple[float, _Refusal]] = {}
        """By topic: the size from which the broker hangs up, and the refusal that this means."""

    def __len__(self) -> int:
        return len(self._by_id)

    @property
    def problem(self) -> str | None:
        """A sentence for the status, with every cause."""
        if not self._by_id:
            return None
        causes = dict.fromkeys(refusal.cause for refusal in self._by_id.values())
        return f"{'; '.join(sorted(causes))}; what it refuses stays stored, and is offered again"

    def postponed(self, now_s: float) -> tuple[frozenset[str], float | None]:
        """The ids not to offer now, and the time until the first of them is to be offered."""
        waits_s = {id: r.retry_s - now_s for id, r in self._by_id.items() if r.retry_s > now_s}
        return frozenset(waits_s), min(waits_s.values(), default=None)

    def begin_offer(self, outcome: Outcome, now_s: float) -> bool:
        """False if the outcome counts as refused, since the broker hung up on a smaller one."""
        size, refusal = self._fatal_size(outcome)
        if refusal and now_s < refusal.retry_s and _size(outcome) >= size:
            self._by_id[outcome.id] = refusal
            return False
        self._on_offer = outcome
        return True

    def note_taken(self, outcome: Outcome) -> None:
        """The broker has taken the outcome on offer."""
        self._on_offer = None
        self._by_id.pop(outcome.id, None)
        self._hang_ups.pop(outcome.id, None)
        if _size(outcome) >= self._fatal_size(outcome)[0]:
            del self._fatal_sizes[outcome.topic]

    def note_refused(self, outcome: Outcome, cause: str, now_s: float) -> None:
        """The broker has said no to the outcome on offer."""
        self._on_offer = None
        last = self._by_id.get(outcome.id)
        wait_s = min(2 * last.wait_s, MAX_WAIT_S) if last else FIRST_WAIT_S
        self._by_id[outcome.id] = _Refusal(cause, now_s + wait_s, wait_s)

    def note_connection(self, now_s: float) -> None:
        """The broker is connected anew. An offer that is still open ended the last connection."""
        outcome, self._on_offer = self._on_offer, None
        if outcome is None:  # It may have been restarted with other settings.
            self._fatal_sizes.clear()
            self._by_id = {id: r._replace(retry_s=now_s) for id, r in self._by_id.items()}
            return
        self._hang_ups[outcome.id] = self._hang_ups.get(outcome.id, 0) + 1
        size, last = self._fatal_size(outcome)
        if last or self._hang_ups[outcome.id] >= HANG_UPS:
            wait_s = min(2 * last.wait_s, MAX_HANG_UP_WAIT_S) if last else FIRST_HANG_UP_WAIT_S
            refusal = _Refusal(_HANGS_UP.format(topic=outcome.topic), now_s + wait_s, wait_s)
            self._fatal_sizes[outcome.topic] = min(size, _size(outcome)), refusal

    def _fatal_size(self, outcome: Outcome) -> tuple[float, _Refusal | None]:
        return self._fatal_sizes.get(outcome.topic, (math.inf, None))


def _size(outcome: Outcome) -> int:
    return len(outcome.payload.encode())
