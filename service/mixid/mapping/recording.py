"""A recording of any format as a stream of signals."""

from collections.abc import Iterator
from pathlib import Path

from mixid.mapping.bus_inputs import decoding, find_inputs
from mixid.mapping.catalogue import Catalogue
from mixid.mapping.inputs import required_inputs, uses_default_bus, wanted_inputs
from mixid.mapping.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import SignalBatch
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.candump_reader import read_candump
from mixid_drivers.logs.source import Source
from mixid_drivers.timeline import RECORDED, Timeline


class Recording:
    """A log or a table; "-" is standard input."""

    def __init__(self, path: str | Path, settings: Settings) -> None:
        self._settings = settings
        self._damage = Damage()
        self._source = Source(path, self._damage)

    @property
    def fraction_read(self) -> float | None:
        return self._source.fraction_read

    @property
    def notes(self) -> list[str]:
        return self._damage.notes

    def __iter__(self) -> Iterator[SignalBatch]:
        settings, survey = self._settings, Survey()
        sources = wanted_inputs(settings, uses_default_bus(settings.mapping))
        inputs = find_inputs(Catalogue.load(settings.mapping), sources)
        decoder, converter = decoding(settings, inputs, self._damage, survey)
        timeline = Timeline(len(decoder.selectors), RECORDED, self._damage)
        with self._source.open():
            for batch in read_candump(self._source.lines(), self._damage):
                yield from map(converter.convert, timeline.push(decoder.decode(batch)))
        yield from map(converter.convert, timeline.finish())
        if lacking := [k for k in required_inputs(settings, sources) if k not in survey.tallies]:
            raise InputError(f"{self._source.name}: has no {', '.join(lacking)}")
