"""Turns control cycles into events: recordings, running estimates and outcomes. No I/O."""

import secrets
import time
import traceback
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from mixid.daemon.control import Cycle
from mixid.daemon.profiles import ProfileEvent, ProfileKeeper
from mixid.pipeline.evaluate import aborted
from mixid.pipeline.profiles.final_pass import evaluate_checked
from mixid.pipeline.run import Run
from mixid.pipeline.stream import Pipeline
from mixid.results.proof import Proof
from mixid.results.result import Origin, Result, RunningEstimate
from mixid.results.times import time_text
from mixid.sampling.series import join
from mixid.settings import Settings
from mixid.signals import SignalBatch
from mixid_drivers.errors import InputError

TRACK_PERIOD_S = 0.25
TOO_SLOW = "The estimator does not keep up. Take load off this computer, and repeat the run."
NO_RUN = "The signals show no complete run. Check the ECU's status frame, and repeat the run."


class Opened(NamedTuple):
    """A run begins. Exactly one Closed, Proved or Dismissed follows."""

    origin: Origin


class Recorded(NamedTuple):
    """The next part of the open run's recording."""

    data: bytes


class Tracked(NamedTuple):
    """The online estimator's latest estimates, one per bank."""

    estimates: tuple[RunningEstimate, ...]


class Failed(NamedTuple):
    """The open run can yield no result, so it should be aborted to save engine time."""

    reason: str


class Traced(NamedTuple):
    """The traceback of an error in the estimator, for the log."""

    text: str


class Closed(NamedTuple):
    """The open run has ended, with one result per bank."""

    results: list[Result]


class Proved(NamedTuple):
    """The outcome of a proof, which needs no estimator."""

    proof: Proof


class Dismissed(NamedTuple):
    """What looked like the start of somebody else's run was only a change of load."""

    origin: Origin


Event = Opened | Recorded | Tracked | Failed | Traced | Closed | Proved | Dismissed | ProfileEvent


def new_origin(
    settings: Settings, command_id: str | None = None, comment: str | None = None
) -> Origin:
    """The origin of a new run. Its id sorts by time, and can be part of a file name."""
    now_s = time.time()
    run_id = f"{time.strftime('%Y%m%dT%H%M%SZ', time.gmtime(now_s))}-{secrets.token_hex(3)}"
    return Origin(settings.source, run_id, command_id, time_text(now_s), comment or None)


def for_bench(settings: Settings, profiles: ProfileKeeper | None = None) -> "Analysis":
    """The kind of analysis that the settings call for."""
    kind = ListenOnlyAnalysis if settings.can.listen_only else OwnRunAnalysis
    return kind(settings, profiles or ProfileKeeper(settings))


class Analysis(ABC):
    """Feeds the pipeline and collects events. A subclass decides where runs begin and end."""

    LEAD_S: float
    """How much of the time before a run belongs to its recording."""

    def __init__(self, settings: Settings, profiles: ProfileKeeper) -> None:
        self._settings = settings
        self._profiles = profiles
        self._pipeline = self._new_pipeline()
        self._origin: Origin | None = None
        self._lead: deque[Cycle] = deque()
        self._events: list[Event] = []
        self._track_due_s = float("-inf")

    def process_cycles(self, cycles: Sequence[Cycle]) -> list[Event]:
        """The events that the next cycles cause. An error in the estimator becomes an outcome."""
        if cycles:
            self._process(cycles)
        events, self._events = self._events, []
        return [*self._profiles.take_events(), *events]

    @abstractmethod
    def _process(self, cycles: Sequence[Cycle]) -> None: ...

    def _new_pipeline(self, command_id: str | None = None) -> Pipeline:
        return Pipeline(self._settings, self._profiles.choose(command_id))

    def _record(self, cycles: Sequence[Cycle]) -> None:
        """Add to the open run's recording, or else to the lead that the next run will get."""
        if self._origin:
            self._events.append(Recorded(b"".join(bytes(cycle.traffic) for cycle in cycles)))
            return
        self._lead += cycles
        while self._lead and self._lead[-1].time_s - self._lead[0].time_s > self.LEAD_S:
            self._lead.popleft()

    def _open(self, origin: Origin) -> list[Cycle]:
        """Open a run and its recording. Returns the cycles that lead up to it."""
        lead = list(self._lead)
        self._lead.clear()
        self._origin = origin
        self._events.append(Opened(origin))
        self._record(lead)
        return lead

    def _feed(self, cycles: Sequence[Cycle]) -> list[Run]:
        batches = [cycle.batch for cycle in cycles if cycle.batch]
        return [run for batch in _joined(batches) for run in self._pipeline.feed(batch)]

    def _track(self, now_s: float) -> None:
        if self._pipeline.running and now_s >= self._track_due_s:
            self._track_due_s = now_s + TRACK_PERIOD_S
            self._events.append(Tracked(tuple(self._pipeline.track())))

    def _close(
        self,
        end: Run | str,
        point: tuple[float | None, float | None] = (None, None),
        warning: str | None = None,
    ) -> None:
        """End the open run with its data, or with the reason why it has none.

        The warning becomes each result's first note.
        """
        assert self._origin
        results = run = None
        try:
            run = self._pipeline.so_far() if isinstance(end, str) else end
            if not isinstance(end, str):
                final_pass = partial(evaluate_checked, end, self._settings, self._origin)
                results = self._profiles.conclude(final_pass)
                self._pipeline.profile = self._profiles.chosen
        except Exception as error:
            end = self._reason(error)
        results = results or aborted(self._settings, self._origin, str(end), *point, run)
        if warning:
            results = [it.model_copy(update={"notes": (warning, *it.notes)}) for it in results]
        self._events.append(Closed(results))
        self._origin = None

    def _reason(self, error: Exception) -> str:
        if isinstance(error, InputError):
            return f"The signals cannot be used: {error}."
        self._events.append(Traced("".join(traceback.format_exception(error))))
        return (
            f"The estimator failed ({type(error).__name__})."
            " Repeat the run, and report the error with the daemon's log and the run's recording."
        )


class OwnRunAnalysis(Analysis):
    """For the runs that mixid commands.

    Each gets a new pipeline, fed exactly what its recording holds, so a replay gives its result.
    """

    LEAD_S = 1.0

    _runs: list[Run]
    _failure: str | None
    _is_proof: bool

    def _process(self, cycles: Sequence[Cycle]) -> None:
        stretch: list[Cycle] = []
        for cycle in cycles:
            if cycle.began:
                self._record(stretch)
                stretch = []
                self._pipeline = self._new_pipeline(cycle.began.command_id)
                self._runs, self._failure = [], None
                self._is_proof = cycle.is_proof
                self._follow(self._open(cycle.began))
            stretch.append(cycle)
            if cycle.ended and cycle.ended.proof:
                self._record(stretch)
                self._events.append(Proved(cycle.ended.proof))
                self._origin, stretch = None, []
            elif cycle.ended:
                self._record(stretch)
                self._failure = cycle.ended.abort_reason or self._failure
                self._follow(stretch, is_last=True)
                end = self._failure or (self._runs[-1] if self._runs else NO_RUN)
                self._close(end, cycle.point, cycle.ended.warning)
                self._runs, stretch = [], []
        self._record(stretch)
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


class ListenOnlyAnalysis(Analysis):
    """For `can.listen_only`: finds in the signals the runs that somebody else commands."""

    LEAD_S = 10.0
    SILENCE_S = 2.0
    """A bus that is silent for this long ends the run, as the end of a log would."""

    _heard_s = float("-inf")

    def _process(self, cycles: Sequence[Cycle]) -> None:
        self._record(cycles)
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
            if self._origin:
                self._close(failure)
            self._pipeline = self._new_pipeline()
        elif self._origin and not self._pipeline.running:
            self._events.append(Dismissed(self._origin))
            self._origin = None

    def _open_if_new(self) -> None:
        if not self._origin:
            self._open(new_origin(self._settings))


def _joined(batches: Sequence[SignalBatch]) -> list[SignalBatch]:
    """Join batches, except across a clock jump, since each costs the pipeline some overhead."""
    groups: list[list[SignalBatch]] = []
    for batch in batches:
        if batch.clock_jumped or not groups:
            groups.append([])
        groups[-1].append(batch)
    return [
        replace(group[0], series=join(b.series for b in group), end_s=group[-1].end_s)
        for group in groups
    ]
