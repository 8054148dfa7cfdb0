"""Chooses among outcomes by campaign, run, time, point and verdict."""

import re
from collections.abc import Collection
from datetime import datetime, timedelta
from typing import NamedTuple, get_args

from mixid.maps.grid import LOAD, SPEED, Point, point_of
from mixid.results.listing import Entry
from mixid.results.proof import ProofStatus
from mixid.results.result import Status
from mixid_drivers.errors import InputError

VERDICTS = tuple(
    dict.fromkeys((*get_args(Status), "failed", "repeated", "excluded", *get_args(ProofStatus)))
)
""""failed" is any failure of a result that no other try has made good."""
_FAILURES = set(get_args(Status)) - {"converged"}
_DAYS_BACK = {"today": 0, "yesterday": 1}
_SPANS = (timedelta(days=1), timedelta(hours=1), timedelta(minutes=1), timedelta(seconds=1))


class Filter(NamedTuple):
    """An outcome must meet all that is given."""

    campaign: str | None = None
    run: str | None = None
    since: datetime | None = None
    until: datetime | None = None
    """The first moment that is too late."""
    points: Collection[Point] = ()
    verdicts: Collection[str] = ()

    def admits(self, entry: Entry) -> bool:
        return (
            self.campaign in (None, entry.command_id)
            and self.run in (None, entry.run_id, entry.id)
            and (not (self.since or self.until) or self._is_in_time(entry.began))
            and (not self.points or self._is_at(point_of(entry)))
            and (not self.verdicts or self._has_verdict(entry))
        )

    def _is_in_time(self, began: datetime | None) -> bool:
        if began is None or (self.since and began < self.since):
            return False
        return not self.until or began < self.until

    def _is_at(self, point: Point | None) -> bool:
        return point is not None and any(
            SPEED.nearest(point[0], [speed_rpm]) and LOAD.nearest(point[1], [load_pct])
            for speed_rpm, load_pct in self.points
        )

    def _has_verdict(self, entry: Entry) -> bool:
        """An excluded run has no other verdict, so that "converged" gives only what may be used."""
        if entry.verdict in _FAILURES and "failed" in self.verdicts:
            return True
        return entry.verdict in self.verdicts or (
            entry.is_repeated and entry.status in self.verdicts
        )


def period(text: str) -> tuple[datetime, datetime]:
    """The start and the end of a day or a minute, by default in local time. Raises InputError."""
    text = text.strip()
    if (back := _DAYS_BACK.get(text.lower())) is not None:
        text = f"{datetime.now().astimezone().date() - timedelta(days=back)}"
    try:
        start = datetime.fromisoformat(text.upper())
        clock = re.search(r"[T ]([\d:]+)", text.upper())
        end = start + _SPANS[len(clock[1].replace(":", "")) // 2 if clock else 0]
        return start.astimezone(), end.astimezone()
    except (ValueError, OverflowError, OSError, IndexError):
        raise InputError(
            f"{text}: write a date as 2026-03-02, with a time as 2026-03-02T14:30, or today"
        ) from None
