"""Turns control cycles into outcomes. No I/O; it runs in a process of its own."""

import secrets
import time
import traceback
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from mixid.daemon.coordinator import Cycle
from mixid.pipeline.evaluate import aborted, evaluate
from mixid.pipeline.pipeline import Pipeline
from mixid.pipeline.run import Run
from mixid.results.proof import Proof
from mixid.results.result import Origin, Result, RunningEstimate
from mixid.sampling.series import join
from mixid.settings import Settings
from mixid.signals import SignalBatch
from mixid_drivers.errors import InputError
from mixid_drivers.logs.candump import format_frame

TRACK_PERIOD_S = 0.25
TOO_SLOW = "The estimator does not keep up. Take load off this computer, and repeat the run."
NO_RUN = "The signals show no complete run. Check the ECU's status frame, and repeat the run."


class Opened(NamedTuple):
    """A run begins. Exactly one Closed, Proved or Dismissed follows."""

    origin: Origin


class Recorded(NamedTuple):
    """More frames of the open run, as lines of a candump log."""

    lines: bytes


class Tracked(NamedTuple):
    """What the online estimator knows."""

    estimates: tuple[RunningEstimate, ...]


class Failed(NamedTuple):
    """The open run can yield no result, so the engine should be spared the rest."""

    reason: str


class Traced(NamedTuple):
    """The traceback of an error in the estimator, for the log."""

    text: str


class Closed(NamedTuple):
    """One outcome per bank."""

    results: list[Result]


class Proved(NamedTuple):
    """The outcome of a proof, which needs no estimator."""

    proof: Proof


class Dismissed(NamedTuple):
    """What looked like the start of somebody else's run was only a change of load."""

    origin: Origin


Event = Opened | Recorded | Tracked | Failed | Traced | Closed | Proved | Dismissed


def new_origin(settings: Settings, command_id: str | None = None) -> Origin:
    """A run id that sorts by time, and is fit for a file name."""
    run_id = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime())}-{secrets.token_hex(3)}"
    return Origin(settings.can.channel, run_id, command_id)


def for_bench(settings: Settings) -> "Analyst":
    """The analyst that suits the settings."""
    return Observer(settings) if settings.can.listen_only else Follower(settings)


class Analyst(ABC):
    """What both kinds share."""

    LEAD_S: float
    """How much of the time before a run belongs to its recording."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._pipeline = Pipeline(settings)
        self._origin: Origin | None = None
        self._before: deque[Cycle] = deque()
        self._events: list[Event] = []
        self._track_due_s = float("-inf")

    def digest(self, cycles: Sequence[Cycle]) -> list[Event]:
        """What follows from the next cycles. An error in the estimator becomes an outcome."""
        if cycles:
            self._digest(cycles)
        events, self._events = self._events, []
        return events

    @abstractmethod
    def _digest(self, cycles: Sequence[Cycle]) -> None: ...

    def _keep(self, cycles: Sequence[Cycle]) -> None:
        if self._origin:
            lines = [format_frame(frame) for cycle in cycles for frame in cycle.frames]
            self._events.append(Recorded("".join(lines).encode()))
            return
        self._before += cycles
        while self._before and self._before[-1].time_s - self._before[0].time_s > self.LEAD_S:
            self._before.popleft()

    def _open(self, origin: Origin) -> list[Cycle]:
        """Returns the cycles that lead up to the run."""
        lead = list(self._before)
        self._before.clear()
        self._origin = origin
        self._events.append(Opened(origin))
        self._keep(lead)
        return lead

    def _feed(self, cycles: Sequence[Cycle]) -> list[Run]:
        batches = [cycle.batch for cycle in cycles if cycle.batch]
        return [run for batch in _joined(batches) for run in self._pipeline.feed(batch)]

    def _track(self, now_s: float) -> None:
        if self._pipeline.running and now_s >= self._track_due_s:
            self._track_due_s = now_s + TRACK_PERIOD_S
            self._events.append(Tracked(tuple(self._pipeline.track())))

    def _close(
        self, end: Run | str, point: tuple[float | None, float | None] = (None, None)
    ) -> None:
        """End the open run with its data, or with the reason why it has none."""
        assert self._origin
        try:
            results = None if isinstance(end, str) else evaluate(end, self._settings, self._origin)
        except Exception as error:
            end, results = self._reason(error), None
        self._events.append(
            Closed(results or aborted(self._settings, self._origin, str(end), *point))
        )
        self._origin = None

    def _reason(self, error: Exception) -> str:
        if isinstance(error, InputError):
            return f"The signals cannot be used: {error}."
        self._events.append(Traced("".join(traceback.format_exception(error))))
        return (
            f"The estimator failed ({type(error).__name__})."
            " Repeat the run, and report the error with the daemon's log and the run's recording."
        )


class Follower(Analyst):
    """Follows the runs that we command. Each gets a new pipeline, fed what its recording holds."""

    LEAD_S = 1.0

    _runs: list[Run]
    _failure: str | None
    _is_proof: bool

    def _digest(self, cycles: Sequence[Cycle]) -> None:
        stretch: list[Cycle] = []
        for cycle in cycles:
            if cycle.began:
                self._keep(stretch)
                stretch = []
                self._pipeline, self._runs, self._failure = Pipeline(self._settings), [], None
                self._is_proof = cycle.is_proof
                self._follow(self._open(cycle.began))
            stretch.append(cycle)
            if cycle.ended and cycle.ended.proof:
                self._keep(stretch)
                self._events.append(Proved(cycle.ended.proof))
                self._origin, stretch = None, []
            elif cycle.ended:
                self._keep(stretch)
                self._failure = cycle.ended.abort_reason or self._failure
                self._follow(stretch, is_last=True)
                end = self._failure or (self._runs[-1] if self._runs else NO_RUN)
                self._close(end, cycle.point)
                self._runs, stretch = [], []
        self._keep(stretch)
        if self._origin:
            self._follow(stretch)

    def _follow(self, cycles: Sequence[Cycle], is_last: bool = False) -> None:
        if self._failure or self._is_proof or not cycles:
            return
        try:
            self._runs += self._feed(cycles)
            if is_last:
                self._runs += self._pipeline.finish()
            else:
                self._track(cycles[-1].time_s)
        except Exception as error:
            self._failure = self._reason(error)
            self._events.append(Failed(self._failure))


class Observer(Analyst):
    """Finds the runs that somebody else makes."""

    LEAD_S = 10.0
    SILENCE_S = 2.0
    """A bus that is silent for this long ends the run, as the end of a log would."""

    _heard_s = float("-inf")

    def _digest(self, cycles: Sequence[Cycle]) -> None:
        self._keep(cycles)
        now_s = cycles[-1].time_s
        self._heard_s = max([self._heard_s, *(cycle.time_s for cycle in cycles if cycle.batch)])
        failure = next(filter(None, (cycle.interruption for cycle in cycles)), None)
        try:
            runs = self._feed(cycles)
            if self._pipeline.running and now_s - self._heard_s > self.SILENCE_S:
                runs += self._pipeline.finish()
            for run in runs:
                self._open_if_new()
                self._close(run)
            if self._pipeline.running:
                self._open_if_new()
                self._track(now_s)
        except Exception as error:
            failure = self._reason(error)
        if failure:
            self._pipeline = Pipeline(self._settings)
            if self._origin:
                self._close(failure)
        elif self._origin and not self._pipeline.running:
            self._events.append(Dismissed(self._origin))
            self._origin = None

    def _open_if_new(self) -> None:
        if not self._origin:
            self._open(new_origin(self._settings))


def _joined(batches: Sequence[SignalBatch]) -> list[SignalBatch]:
    """As few batches as the clock's jumps allow, since each costs the pipeline some overhead."""
    groups: list[list[SignalBatch]] = []
    for batch in batches:
        if batch.clock_jumped or not groups:
            groups.append([])
        groups[-1].append(batch)
    return [
        SignalBatch(join(b.series for b in group), group[-1].end_s, group[0].clock_jumped)
        for group in groups
    ]
