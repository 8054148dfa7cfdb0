"""The replies that wait for the broker, the most important first. No I/O, no clock."""

from collections import deque

from mixid.remote.messages import Reply

MAX_QUEUED = 1024
"""Of each rank. Beyond that the rank's oldest is dropped."""


class Replies:
    """Each rank has its own queue, so no flood of refusals displaces or delays a higher reply.

    The ranks: accepted commands, refused aborts and pauses, and the other refusals.
    """

    def __init__(self) -> None:
        self._ranks = [deque[Reply](maxlen=MAX_QUEUED) for _ in range(3)]

    @property
    def first(self) -> Reply | None:
        """The reply to publish next. It stays until `remove`, as the broker may be lost."""
        return next((rank[0] for rank in self._ranks if rank), None)

    def add(self, reply: Reply, is_to_stop: bool) -> None:
        """Queue a reply. `is_to_stop`: it answers an abort or a pause."""
        self._ranks[0 if reply.accepted else 1 if is_to_stop else 2].append(reply)

    def remove(self, reply: Reply) -> None:
        """Forget what `first` gave, unless it has been dropped meanwhile."""
        for rank in self._ranks:
            if rank and rank[0] is reply:
                rank.popleft()
