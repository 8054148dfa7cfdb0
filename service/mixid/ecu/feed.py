"""Opens a recording as rows of decoded values, with the inputs found in it."""

import contextlib
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from mixid.ecu import units
from mixid.ecu.converter import Converter
from mixid.ecu.dbc.decoding import decoding
from mixid.ecu.dbc.inputs import BusInput, find_inputs, find_unwatched_lambda
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.inputs import uses_default_bus, wanted_inputs
from mixid.ecu.problems import IGNORED, ProblemSink
from mixid.ecu.rasters import RasterChoice
from mixid.ecu.signal_table import settings_for_table
from mixid.ecu.survey import Survey
from mixid.ecu.table_inputs import TableInput, find_columns, matching_columns
from mixid.ecu.time_columns import choose_mlg_time, choose_times
from mixid.settings.mapping import Input
from mixid.settings.root import Settings
from mixid.signals import SignalBatch
from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.traffic import Traffic
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.columns import Column, Table
from mixid_drivers.logs.detect import Format, detect_format, read_frames
from mixid_drivers.logs.foreign import refuse_foreign_frames
from mixid_drivers.logs.mdf import Mdf, open_mdf
from mixid_drivers.logs.mlg import Mlg, open_mlg
from mixid_drivers.logs.source import Source
from mixid_drivers.logs.table import TextTable
from mixid_drivers.rows import Rows, interleaved
from mixid_drivers.timeline import RECORDED, Timeline


class Feed(NamedTuple):
    """An open recording or bus, with all that turns its rows into signals."""

    rows: Iterator[Rows]
    timeline: Timeline
    converter: Converter
    inputs: Mapping[str, BusInput | TableInput]
    choices: DbcIndex | list[Column]
    """Every signal or column that could be mapped."""
    traffic: Traffic | None
    """Counts of the frames seen; None for a table."""
    table: Table | None = None

    def batches(self) -> Iterator[SignalBatch]:
        """Read the recording to its end."""
        for rows in self.rows:
            yield from map(self.converter.convert, self.timeline.push(rows))
        yield from map(self.converter.convert, self.timeline.finish())


class FeedOpener(NamedTuple):
    """Opens a feed of any format, and holds the damage, survey and problems found in it."""

    settings: Settings
    damage: Damage
    survey: Survey
    problems: ProblemSink

    @contextlib.contextmanager
    def open(self, source: Source) -> Iterator[Feed]:
        """The feed of a file. Raises InputError if the format is unknown."""
        with source.open():
            found = detect_format(source)
            if found is Format.MDF:
                with open_mdf(source, self.damage) as mdf:
                    yield self._of_mdf(mdf)
            elif found is Format.MLG:
                with open_mlg(source, self.damage, self.settings.encoding) as mlg:
                    yield self._of_table(mlg)
            elif found is Format.TABLE:
                yield self._of_text(source)
            else:
                yield self.of_frames(read_frames(source, found, self.damage))

    def of_frames(self, batches: Iterator[FrameBatch], besides: Collection[str] = ()) -> Feed:
        """The feed of CAN frames, from a log or a live bus, less the inputs named in `besides`."""
        settings = self.settings
        dbcs = DbcIndex.load(settings, self.problems)
        with self.problems.together() as problems:
            sources = wanted_inputs(settings, uses_default_bus(settings.mapping), problems)
            sources = {key: source for key, source in sources.items() if key not in besides}
            inputs = find_inputs(dbcs, sources, problems)
        for warning in dbcs.warnings:
            self.damage.remark(warning)
        unwatched = find_unwatched_lambda(dbcs, settings)
        self.survey.ignored.update(unwatched)
        decoder, converter = decoding(settings, inputs | unwatched, self.damage, self.survey)
        traffic = Traffic()
        rows = (decoder.decode(traffic.watch(batch)) for batch in batches)
        timeline = Timeline(len(decoder.selectors), RECORDED, self.damage)
        return Feed(rows, timeline, converter, inputs, dbcs, traffic)

    def _of_text(self, source: Source) -> Feed:
        """Text in no known format of frames is a table if it has units, or a mapped column."""
        try:
            table = TextTable(source, self.damage, units.is_unit)
        except InputError:
            refuse_foreign_frames(source)
            raise
        settings = settings_for_table(self.settings, table.columns)
        wanted = wanted_inputs(settings, False, IGNORED, with_labels=True)
        has_units = sum(units.is_unit(column.unit) for column in table.columns) > 1
        if not (has_units or any(matching_columns(table.columns, it) for it in wanted.values())):
            refuse_foreign_frames(source)
        return self._replace(settings=settings)._of_table(table)

    def _of_mdf(self, mdf: Mdf) -> Feed:
        """An MDF file may hold frames, decoded signals, or some inputs as each."""
        if not (mdf.has_frames and mdf.columns):
            return self.of_frames(mdf.frames()) if mdf.has_frames else self._of_table(mdf)
        mapping = self.settings.mapping
        written = wanted_inputs(self.settings, False, IGNORED, with_labels=True)
        decoded = {
            key: each for key, each in written.items() if matching_columns(mdf.columns, each)
        }
        if decoded and not (mapping.dbc or mapping.extends_default):
            return self._of_table(mdf)
        sources = wanted_inputs(self.settings, uses_default_bus(mapping), IGNORED)
        can_ids = mdf.frame_ids()
        logged = {
            key
            for key, (selector, *_) in find_inputs(
                DbcIndex.load(self.settings, IGNORED), sources, IGNORED
            ).items()
            if any((can_id ^ selector.message.can_id) & selector.mask == 0 for can_id in can_ids)
        }
        if not logged and (decoded or not mapping.dbc):
            return self._of_table(mdf)
        decoded = {key: source for key, source in decoded.items() if key not in logged}
        feed = self.of_frames(mdf.frames(), decoded)
        return self._with_columns(feed, mdf, decoded) if decoded else feed

    def _with_columns(self, feed: Feed, mdf: Mdf, sources: dict[str, Input]) -> Feed:
        """A feed of frames with more inputs from columns, whose streams follow the frames'."""
        with self.problems.together() as problems:
            found = find_columns(mdf.columns, sources, problems, RasterChoice(mdf, self.damage))
        chosen = [each.column for each in found.values()]
        slots = dict(feed.converter.slots)
        first = 1 + max((slot.stream for slot in slots.values()), default=-1)
        for key, slot in zip(found, mdf.slots(chosen), strict=True):
            slots[key] = slot._replace(stream=first + slot.stream)
        rows = (part._replace(stream=first + part.stream) for part in mdf.rows(chosen))
        inputs: dict[str, BusInput | TableInput] = {**feed.inputs, **found}
        conversions = {key: each.conversion for key, each in inputs.items()}
        return feed._replace(
            rows=interleaved(feed.rows, rows),
            timeline=Timeline(first + len(chosen), RECORDED, self.damage),
            converter=Converter(
                self.settings, conversions, slots, self.survey, feed.converter.messages
            ),
            inputs=inputs,
        )

    def _of_table(self, table: Table) -> Feed:
        rows: Iterator[Rows] = iter(())
        with self.problems.together() as problems:
            sources = wanted_inputs(self.settings, False, problems, with_labels=True)
            rasters = RasterChoice(table, self.damage) if isinstance(table, Mdf) else None
            inputs = find_columns(table.columns, sources, problems, rasters)
            chosen = [found.column for found in inputs.values()]
            with problems.caught():
                if sources and isinstance(table, TextTable):
                    choose_times(table, chosen, self.settings.mapping.time, self.damage)
                if sources and isinstance(table, Mlg):
                    choose_mlg_time(table, self.settings.mapping.time)
                if chosen:
                    rows = table.rows(chosen)
        slots = dict(zip(inputs, table.slots(chosen), strict=True))
        conversions = {key: found.conversion for key, found in inputs.items()}
        converter = Converter(self.settings, conversions, slots, self.survey)
        timeline = Timeline(len(chosen), RECORDED, self.damage)
        return Feed(rows, timeline, converter, inputs, table.columns, None, table)
