"""Calendar times, which records hold as text in ISO 8601 and UTC."""

import re
from datetime import UTC, datetime

_CALENDAR_S = range(946_684_800, 4_102_444_800)
"""The years 2000 to 2099. Other stamps count from a boot, from midnight or from a log's start."""
_IN_RUN_ID = re.compile(r"\d{8}T\d{6}Z")


def time_text(stamp_s: float | None) -> str | None:
    """Of seconds since 1970; None if they cannot be that."""
    if stamp_s is None or int(stamp_s) not in _CALENDAR_S:
        return None
    return f"{datetime.fromtimestamp(int(stamp_s), UTC):%Y-%m-%dT%H:%M:%S}Z"


def moment_of(text: str | None) -> datetime | None:
    """None if the text is no time. One without a zone is in UTC."""
    try:
        moment = datetime.fromisoformat(text or "")
        moment = moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
    except (ValueError, OverflowError):
        return None
    return moment if int(moment.timestamp()) in _CALENDAR_S else None


def began(time: str | None, run_id: str) -> datetime | None:
    """When a run began. Of a daemon's result with no `time`, its id tells."""
    if time is None and (found := _IN_RUN_ID.match(run_id)):
        time = found[0]
    return moment_of(time)
