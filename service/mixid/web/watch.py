"""What the page knows of the bench, and whether to trust it. No I/O, and time is an argument."""

import math
from collections import deque
from typing import Literal, NamedTuple

from mixid.campaign.route import MAX_POINTS
from mixid.remote.messages import HEARTBEAT_S, OFFLINE, Progress, Readings, Status
from mixid.results.record import Record
from mixid.results.result import Checks, Result

STALE_S = 3 * HEARTBEAT_S
"""As for the test cell's automation, in docs/interface.md."""
TRACE_S = 30.0
_MOST_POINTS = 300

_MAY_HOLD = "The ECU may hold a run's values"


class Alarm(NamedTuple):
    """What the page says above everything else."""

    level: Literal["danger", "warning", "notice"]
    headline: str
    advice: str


class Watch:
    """Takes the daemon's messages."""

    def __init__(self, now_s: float) -> None:
        self.results: dict[int, Result] = {}
        """Those of the last run, by bank."""
        self.of_campaign = deque[Result](maxlen=8 * MAX_POINTS)
        """The latest of campaigns, for a computer that cannot read the daemon's store."""
        self.news = 0
        """Counts the results, so that what is made from them can be renewed."""
        self.trace = deque[tuple[float, Readings]](maxlen=_MOST_POINTS)
        self._status: Status | None = None
        self._progress: Progress | None = None
        self._started_s, self._heard_s = now_s, -math.inf
        self._is_offline = self._may_hold = False
        self._broker_problem: str | None = None

    def hear(self, record: Record, is_retained: bool, now_s: float) -> None:
        """A retained status is not fresh, as its daemon may have died."""
        self._broker_problem = None
        if isinstance(record, Status):
            self._is_offline = record.state == OFFLINE
            if not self._is_offline:
                self._status, self._may_hold = record, _may_hold(record)
                self._heard_s = self._heard_s if is_retained else now_s
        elif isinstance(record, Progress):
            self._progress = record
        elif isinstance(record, Result):
            self._note_result(record)
        if isinstance(record, Status | Progress) and record.readings and not is_retained:
            self.trace.append((now_s, record.readings))

    def note_broker(self, problem: str | None) -> None:
        """Why the broker is away, or None once it is back."""
        self._broker_problem = problem

    def note_release(self) -> None:
        """An abort has been confirmed, perhaps past a broker that is away."""
        self._may_hold = False

    def status(self, now_s: float) -> Status | None:
        """Only a fresh one, so that no old value passes for the present."""
        is_fresh = now_s - self._heard_s < STALE_S and not self._is_offline
        return self._status if is_fresh and not self._broker_problem else None

    def progress(self, now_s: float) -> Progress | None:
        """Of the run in progress."""
        status, progress = self.status(now_s), self._progress
        return progress if status and progress and progress.run_id == status.run_id else None

    def readings(self, now_s: float) -> Readings | None:
        """The present ones."""
        if self.status(now_s) and self.trace and now_s - self.trace[-1][0] < STALE_S:
            return self.trace[-1][1]
        return None

    def alarm(self, now_s: float) -> Alarm | None:
        """The gravest."""
        if status := self.status(now_s):
            return _alarm_in(status)
        was_heard = math.isfinite(self._heard_s)
        if self._broker_problem:
            headline, cause = "No broker", f"mixid {self._broker_problem}."
        elif self._is_offline:
            headline, cause = "No daemon", "The daemon is offline. Start `mixid run`."
        elif was_heard:
            headline = "Stale data"
            cause = f"The daemon has been silent for over {STALE_S:g} s."
        elif now_s - self._started_s < STALE_S:
            return Alarm("notice", "Connecting", "Waiting for the daemon's first word.")
        else:
            headline, cause = "No daemon", "None answers for this bench. Start `mixid run`."
        if self._may_hold:
            return Alarm("danger", f"Stop the engine: {headline.lower()}", f"{_MAY_HOLD}. {cause}")
        return Alarm("warning" if was_heard else "notice", headline, cause)

    def _note_result(self, result: Result) -> None:
        self.news += 1
        if result.set_point:
            lean = {"traces": None, "bench_evidence": None, "checks": Checks()}
            self.of_campaign.append(result.model_copy(update=lean))
        if not result.supersedes:
            self.results = {n: it for n, it in self.results.items() if it.run_id == result.run_id}
            self.results[result.bank] = result
        elif (shown := self.results.get(result.bank)) and shown.id == result.supersedes:
            self.results[result.bank] = result


def _may_hold(status: Status) -> bool:
    """Whether the ECU may be left with a run's values, if this status is the last."""
    is_commanding = bool(status.run_id) and not status.listen_only
    return is_commanding or status.ecu_unattended or status.state == "fault"


def _alarm_in(status: Status) -> Alarm | None:
    if status.ecu_unattended:
        advice = f"{_MAY_HOLD}, and mixid cannot reach it."
        return Alarm("danger", "Stop the engine: ECU unattended", advice)
    if status.state == "fault":
        advice = "The ECU has not confirmed the release. Check the engine, ECU and bus now."
        return Alarm("danger", "Fault", advice)
    if status.state == "no_bus":
        return Alarm("warning", "No link to the ECU", " ".join(status.problems))
    return None
