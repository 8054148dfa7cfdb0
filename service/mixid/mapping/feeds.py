"""Opens a recording as rows of decoded values, with the inputs found in it."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from mixid.mapping import quantities
from mixid.mapping.bus_inputs import BusInput, decoding, find_inputs
from mixid.mapping.catalogue import Catalogue
from mixid.mapping.converter import Converter
from mixid.mapping.inputs import uses_default_bus, wanted_inputs
from mixid.mapping.problems import Problems
from mixid.mapping.survey import Survey
from mixid.mapping.table_inputs import TableInput, choose_time, find_columns
from mixid.settings.root import Settings
from mixid.signals import SignalBatch
from mixid_drivers.damage import Damage
from mixid_drivers.frame_batch import FrameBatch
from mixid_drivers.logs.columns import Column, Table
from mixid_drivers.logs.formats import Format, detect_format, read_frames
from mixid_drivers.logs.mdf import open_mdf
from mixid_drivers.logs.source import Source
from mixid_drivers.logs.text_table import TextTable
from mixid_drivers.rows import Rows
from mixid_drivers.timeline import RECORDED, Timeline
from mixid_drivers.traffic import Traffic


class Feed(NamedTuple):
    """An open recording."""

    rows: Iterator[Rows]
    timeline: Timeline
    converter: Converter
    inputs: Mapping[str, BusInput | TableInput]
    choices: Catalogue | list[Column]
    """All that could be mapped."""
    traffic: Traffic | None
    """None for a table."""

    def batches(self) -> Iterator[SignalBatch]:
        """Read the recording to its end."""
        for rows in self.rows:
            yield from map(self.converter.convert, self.timeline.push(rows))
        yield from map(self.converter.convert, self.timeline.finish())


class Opener(NamedTuple):
    """What all kinds of recording are opened with."""

    settings: Settings
    damage: Damage
    survey: Survey
    problems: Problems

    @contextlib.contextmanager
    def open(self, source: Source) -> Iterator[Feed]:
        """Raises InputError if the format is unknown."""
        with source.open():
            found = detect_format(source)
            if found is Format.MDF:
                with open_mdf(source, self.damage) as mdf:
                    yield self.of_frames(mdf.frames()) if mdf.has_frames else self._of_table(mdf)
            elif found is Format.TABLE:
                yield self._of_table(TextTable(source, self.damage, quantities.is_unit))
            else:
                yield self.of_frames(read_frames(source, found, self.damage))

    def of_frames(self, batches: Iterator[FrameBatch]) -> Feed:
        """The feed of frames from anywhere."""
        settings = self.settings
        catalogue = Catalogue.load(settings.mapping, self.problems)
        for warning in catalogue.warnings:
            self.damage.remark(warning)
        sources = wanted_inputs(settings, uses_default_bus(settings.mapping), self.problems)
        inputs = find_inputs(catalogue, sources, self.problems)
        decoder, converter = decoding(settings, inputs, self.damage, self.survey)
        traffic = Traffic()
        rows = (decoder.decode(traffic.watch(batch)) for batch in batches)
        timeline = Timeline(len(decoder.selectors), RECORDED, self.damage)
        return Feed(rows, timeline, converter, inputs, catalogue, traffic)

    def _of_table(self, table: Table) -> Feed:
        sources = wanted_inputs(self.settings, False, self.problems)
        inputs = find_columns(table.columns, sources, self.problems)
        chosen = [found.column for found in inputs.values()]
        cells = dict(zip(inputs, table.cells(chosen), strict=True))
        readings = {key: found.reading for key, found in inputs.items()}
        converter = Converter(self.settings, readings, cells, self.survey)
        rows: Iterator[Rows] = iter(())
        with self.problems.caught():
            if chosen:
                if isinstance(table, TextTable):
                    choose_time(table, self.settings.mapping.time)
                rows = table.rows(chosen)
        timeline = Timeline(len(chosen), RECORDED, self.damage)
        return Feed(rows, timeline, converter, inputs, table.columns, None)
