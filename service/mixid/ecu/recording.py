"""A recording of any format as a stream of signals."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mixid.ecu.feed import Feed, FeedOpener
from mixid.ecu.findings import findings_of
from mixid.ecu.inputs import required_inputs, unmapped
from mixid.ecu.problems import STRICT
from mixid.ecu.signal_table import software_of
from mixid.ecu.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import SignalBatch
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.source import Source


class Recording:
    """A log or a table, which is read as it is iterated. "-" is standard input."""

    def __init__(self, path: str | Path, settings: Settings) -> None:
        """Raises InputError if there is no such file."""
        self._settings = settings
        self._damage = Damage()
        self._source = Source(path, self._damage, settings.encoding)

    @property
    def fraction_read(self) -> float | None:
        """None for a pipe."""
        return self._source.fraction_read

    @property
    def notes(self) -> list[str]:
        """What could not be used so far, such as damaged lines."""
        return self._damage.notes

    def __iter__(self) -> Iterator[SignalBatch]:
        """Raises InputError, at the latest before the last batch, if there can be no result."""
        survey = Survey()
        last: SignalBatch | None = None
        with FeedOpener(self._settings, self._damage, survey, STRICT).open(self._source) as feed:
            lack = unmapped(self._settings, feed.inputs)
            software = software_of(feed.table.columns) if feed.table else None
            for batch in feed.batches():
                if last is not None and not lack:
                    yield last
                last = replace(batch, ecu_software=software)
        if problem := self._problem(feed, survey, lack):
            raise InputError(f"{self._source.name}: {problem}")
        if last is not None:
            yield last

    def _problem(self, feed: Feed, survey: Survey, lack: str | None) -> str | None:
        findings = findings_of(self._settings, feed, survey, self._damage)
        flood = feed.traffic.flood if feed.traffic else None
        for note in filter(None, (flood, *findings.notes)):
            self._damage.remark(note)
        if not (lack or findings.absent):
            return "; ".join(findings.problems) or None

        required = required_inputs(self._settings, survey.tallies)
        shown = [key for key in required if key in survey.tallies]
        ranges = [f"{key} {survey.range_of(key)}" for key in shown or survey.tallies]
        damage = "".join(f"; {note}" for note in self._damage.counted[:1])
        damage += f"; {flood}" * bool(flood)
        if ranges:
            lacks = " and ".join(filter(None, (findings.absent, lack)))
            found = f"has {', '.join(ranges)}, but {lacks}"
        elif feed.traffic is None:
            found = f"is a table, and {lack}" if lack else "has no sound row of data"
        elif feed.traffic.frames:
            found = f"has none of the mapped frames, only {feed.traffic}" + f"; {lack}" * bool(lack)
        else:
            return f"has no frames{damage}; record with `candump -l CHANNEL`"
        return f"{found}{damage}; `mixid check` with this file helps to write the [mapping]"
