"""Cuts a stream of signals into runs, and follows the open one."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mixid.estimation.methods import load_kernels
from mixid.pipeline.delays import DelayLine
from mixid.pipeline.find_runs import ONLY_A_PROOF, Span, find_runs, is_proof
from mixid.pipeline.online import OnlineEstimator
from mixid.pipeline.run import MAX_READINGS, MAX_RUN_S, Run
from mixid.pipeline.screening import unsteady_speed
from mixid.results.profile import Profile
from mixid.results.result import RunningEstimate
from mixid.sampling.recovery.copies import counted_once
from mixid.sampling.series import EMPTY, Signals, between, join, since, valid
from mixid.settings import Settings
from mixid.signals import Series, Signal, SignalBatch

SCAN_INTERVAL_S = 1.0
COPIES_CONTEXT_S = 2.0
"""Enough of the past to tell the copies among new readings."""
BEFORE_S = 1.0
"""How much of the time before an override a run holds. A live run's recording has as much."""
LEFTOVER_S = 60.0
"""The length of the log's end that is kept while no run is found, to give the reason."""


class Pipeline:
    """Holds no more of the stream than the open run needs. Not thread-safe."""

    def __init__(self, settings: Settings, profile: Profile | None = None) -> None:
        load_kernels(settings)
        self.profile = profile
        """For the running estimates. A change takes effect with the next run."""
        self._settings = settings
        self._clock = StreamClock()
        self._delays = DelayLine(settings.delays_s)
        self._held: Signals = {}
        self._arrived: list[Signals] = []
        self._scanned_s = self._from_s = 0.0
        self._open_s: float | None = None
        self._online: OnlineEstimator | None = None
        self._tracked: Signals = {}
        """What the online estimator has been given: the open run, with each reading once."""
        self._tracked_s = 0.0
        self._messages: Mapping[Signal, str] = {}
        self._software: str | None = None
        self._ended: Run | None = None
        self._overridden = False
        self._found_any = self._found_proof = False
        self._speed_range_rpm = (np.inf, -np.inf)

    @property
    def running(self) -> bool:
        """A run is open."""
        return self._open_s is not None

    def feed(self, batch: SignalBatch) -> list[Run]:
        """Take the next readings; returns the runs that ended in them."""
        self._messages = batch.messages or self._messages
        self._software = batch.ecu_software or self._software
        placed = self._clock.place(batch)
        signals = self._delays.push(placed, self._clock.now_s)
        self._arrived.append(signals)
        flag = valid(signals.get(Signal.OVERRIDE_ACTIVE, EMPTY)).value > 0.5
        switched = bool((flag != self._overridden).any())
        self._overridden = bool(flag[-1]) if len(flag) else self._overridden
        # A scan reads all that is held, so scans thin out in a long run.
        interval_s = max(SCAN_INTERVAL_S, 0.02 * (self._scanned_s - self._from_s))
        if switched or self._clock.now_s - self._scanned_s >= interval_s:
            return self._scan(final=False)
        return []

    def finish(self) -> list[Run]:
        """End the open run, as at the end of a log."""
        self._arrived.append(self._delays.flush())
        self._clock.now_s = round(self._clock.now_s + self._delays.longest_s, 6)
        return self._scan(final=True)

    def track(self) -> list[RunningEstimate]:
        """Let the online estimator catch up with the open run."""
        if self._open_s is None:
            return []
        if self._online is None or self._online.start_s != self._open_s:
            self._online = OnlineEstimator(self._settings, self._open_s, self.profile)
            self._tracked, self._tracked_s = {}, self._open_s
        now_s = self._clock.now_s
        if not self._online.is_due(now_s):
            return self._online.estimates
        recent = counted_once(between(self._gather(), self._tracked_s - COPIES_CONTEXT_S)).signals
        self._tracked = join([self._tracked, between(recent, self._tracked_s, now_s)])
        self._tracked_s = now_s
        return self._online.update(self._tracked, now_s)

    def so_far(self) -> Run:
        """What there is of a run that is given up: the open one, the last, or else the present."""
        self._gather()
        now_s = self._clock.now_s
        if self._open_s is not None:
            return self._cut(Span(self._open_s, now_s, self._overridden))
        return self._ended or self._cut(Span(now_s - BEFORE_S, now_s, False))

    def leftover(self) -> Run | None:
        """The end of a finished stream in which no run was found."""
        if self._found_any:
            return None
        now_s = self._clock.now_s
        run = self._cut(Span(max(now_s - LEFTOVER_S, 0.0), now_s, False))
        if self._found_proof:
            return replace(run, unfit=ONLY_A_PROOF)
        return replace(run, unfit=unsteady_speed(*self._speed_range_rpm, self._settings.limits))

    def _gather(self) -> Signals:
        if self._arrived:
            fresh = join(self._arrived)
            speed_rpm = valid(fresh.get(Signal.SPEED_RPM, EMPTY)).value
            low, high = self._speed_range_rpm
            self._speed_range_rpm = (speed_rpm.min(initial=low), speed_rpm.max(initial=high))
            self._held, self._arrived = join([self._held, fresh]), []
        return self._held

    def _scan(self, final: bool) -> list[Run]:
        self._scanned_s = now_s = self._clock.now_s
        found = find_runs(self._gather(), self._from_s, now_s, final)
        proofs = [
            s for s in found.ended if s.announced and is_proof(self._held, s.start_s, s.end_s)
        ]
        runs = [self._cut(span) for span in found.ended if span not in proofs]
        self._found_proof |= bool(proofs)
        self._open_s, self._from_s = found.open_s, found.keep_s
        if self._open_s is not None and self._is_too_long(now_s - self._open_s):
            runs.append(self._cut(Span(self._open_s, now_s, True)))
            self._open_s, self._from_s = None, now_s
        self._found_any |= bool(runs)
        self._ended = runs[-1] if runs else self._ended
        keep_s = self._from_s if self._found_any else min(self._from_s, now_s - LEFTOVER_S)
        self._held = between(self._held, round(keep_s - BEFORE_S, 6))
        if self._open_s is None:
            self._online, self._tracked = None, {}
        return runs

    def _is_too_long(self, duration_s: float) -> bool:
        readings = sum(len(series.value) for series in self._held.values())
        return duration_s > MAX_RUN_S or readings > MAX_READINGS

    def _cut(self, span: Span) -> Run:
        duration_s = round(span.end_s - span.start_s, 6)
        if self._is_too_long(duration_s):
            reason = (
                f"The run is longer than {MAX_RUN_S:.0f} s or {MAX_READINGS:,} readings; record"
                " one operating point at a time."
            )
            return Run({}, duration_s, span.announced, reason)
        signals = since(between(self._held, span.start_s, span.end_s), span.start_s)
        earlier_s = round(span.start_s - BEFORE_S, 6)
        before = between(self._held, earlier_s, span.start_s) if span.announced else {}
        known = self._messages, self._software, before, self._clock.stamp_s(span.start_s)
        return Run(signals, duration_s, span.announced, None, *known)


BREAK_S = 2.0
"""The gap that stands for a clock jump or a long pause. The sampler never bridges one so long."""
_REMEMBERED_BREAKS = round(MAX_RUN_S / BREAK_S) + 1


class StreamClock:
    """Counts from the first reading, and makes every long gap or step back a break of BREAK_S.

    Times stay whole microseconds, so intervals do not depend on the clock that stamped them.
    """

    def __init__(self) -> None:
        self.now_s = 0.0
        self._last_us: int | None = None
        self._offset_us = 0
        self._stretches: deque[tuple[int, int]] = deque(maxlen=_REMEMBERED_BREAKS)
        """The first stamp after each break, and the offset from there on."""

    def stamp_s(self, time_s: float) -> float | None:
        """The stamp that a time on this clock had."""
        time_us = round(time_s * 1e6)
        offsets = (us for first_us, us in reversed(self._stretches) if first_us + us <= time_us)
        return next(((time_us - offset_us) / 1e6 for offset_us in offsets), None)

    def place(self, batch: SignalBatch) -> Signals:
        """The batch's readings on this clock."""
        stamps = {
            signal: np.round(series.time_s * 1e6).astype(np.int64)
            for signal, series in batch.series.items()
            if len(series.time_s)
        }
        break_us = round(BREAK_S * 1e6)
        if batch.clock_jumped and self._last_us is not None:
            self._last_us, self.now_s = None, self.now_s + BREAK_S
        if not stamps:
            return {}
        merged = np.sort(np.concatenate(list(stamps.values())), kind="stable")
        if self._last_us is None:
            self._last_us = int(merged[0])
            self._offset_us = round(self.now_s * 1e6) - self._last_us
            self._stretches.append((self._last_us, self._offset_us))
        steps = np.diff(merged, prepend=self._last_us)
        gaps = np.flatnonzero(steps > break_us)
        offsets = self._offset_us - np.concatenate(([0], np.cumsum(steps[gaps] - break_us)))
        self._stretches += zip(merged[gaps].tolist(), offsets[1:].tolist(), strict=True)
        self._last_us, self._offset_us = int(merged[-1]), int(offsets[-1])
        self.now_s = (self._last_us + self._offset_us) / 1e6
        return {
            signal: Series(
                (stamp + offsets[np.searchsorted(merged[gaps], stamp, side="right")]) / 1e6,
                batch.series[signal].value,
            )
            for signal, stamp in stamps.items()
        }
