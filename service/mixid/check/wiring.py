"""What `mixid check` says of timestamps, duplicates, shared identifiers and crossed lambdas."""

from collections import Counter

from mixid.check.checklist import Checklist
from mixid.check.signals import running_readings
from mixid.pipeline.readings import prepared
from mixid.pipeline.run import Run
from mixid.sampling.recovery.copies import copies_note
from mixid.sampling.recovery.ticks import Evened
from mixid.sampling.series import join, since
from mixid.settings.root import Settings
from mixid.signals import Series, Signal, SignalBatch

_STRETCH_S = 60.0


class WiringCheck:
    """Judges a stream in stretches of about a run's length, and holds no more than two."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._batches: list[SignalBatch] = []
        self._copies: Counter[Signal] = Counter()
        self._problems: dict[str, None] = {}
        self._stamps = Evened({})
        self._longest: dict[Signal, Series] = {}

    def add(self, batch: SignalBatch) -> None:
        """Take the next readings."""
        if batch.clock_jumped:
            self._judge()
        self._batches.append(batch)
        if batch.end_s - self._batches[0].end_s >= _STRETCH_S:
            self._judge()

    def longest_running(self) -> dict[Signal, Series]:
        """The stretch in which the engine ran longest, with each reading once."""
        self._judge()
        return self._longest

    def report(self, checklist: Checklist) -> None:
        """Say what all the readings have shown."""
        self._judge()
        if sentence := self._stamps.sentence:
            (checklist.problem if self._stamps.spoils_runs else checklist.note)(sentence)
        for problem in self._problems:
            checklist.problem(problem)
        for note in copies_note(self._copies):
            checklist.note(note)

    def _judge(self) -> None:
        batches, self._batches = self._batches, []
        if not (signals := join(batch.series for batch in batches)):
            return
        start_s = min(series.time_s[0] for series in signals.values())
        messages = {name: each for batch in batches for name, each in batch.messages.items()}
        run = Run(since(signals, start_s), batches[-1].end_s - start_s, False, messages=messages)
        found = prepared(run, self._settings)
        self._problems |= dict.fromkeys(found.miswired.values())
        self._copies.update(found.copies)
        self._stamps = max(self._stamps, found.stamps, key=lambda it: (it.spoils_runs, it.tick_s))
        if found.stamps.is_restored:
            self._longest = max(self._longest, dict(found.stamps.signals), key=running_readings)
