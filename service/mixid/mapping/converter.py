"""Turns decoded rows into mixid's signals."""

from typing import NamedTuple

import numpy as np

from mixid.mapping.inputs import BATTERY, DEAD_TIME, INJECTION_TIMES, VALID_FLAG
from mixid.mapping.quantities import Form
from mixid.mapping.reading import Reading, within
from mixid.mapping.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import Floats, Series, Signal, SignalBatch
from mixid_drivers.frame_batch import US_PER_S, Ints
from mixid_drivers.rows import ABSENT, Cell, Rows
from mixid_drivers.timeline import Stretch

# A cylinder inhales every second turn: mg per stroke · rpm · cylinders · this = kg/h.
_KG_H_PER_MG_RPM = 60 / 2 / 1e6
_SIGNALS = {signal.value: signal for signal in Signal}


class _Column(NamedTuple):
    row: Ints
    value: Floats


class Converter:
    """Stateful; where the rows are cut into stretches changes nothing."""

    def __init__(
        self,
        settings: Settings,
        readings: dict[str, Reading],
        cells: dict[str, Cell],
        survey: Survey | None = None,
    ) -> None:
        self._engine = settings.engine
        self._dead_time_ms = settings.mapping.injector_dead_time_ms
        # Speed comes first, as a mass per stroke needs it.
        self._readings = dict(sorted(readings.items(), key=lambda r: r[0] != Signal.SPEED_RPM))
        self._cells = cells
        self._survey = survey
        self._latest: dict[str, float] = {}

    def convert(self, stretch: Stretch) -> SignalBatch:
        """The readings in a stretch."""
        if stretch.clock_jumped:
            self._latest.clear()
        columns = self._read(stretch.rows)
        time_s = stretch.rows.time_us / US_PER_S
        series = {
            _SIGNALS[key]: Series(time_s[column.row], self._complete(key, column, columns))
            for key, column in columns.items()
            if key in _SIGNALS
        }
        self._latest.update((key, column.value[-1]) for key, column in columns.items())
        return SignalBatch(series, stretch.end_us / US_PER_S, stretch.clock_jumped)

    def _read(self, rows: Rows) -> dict[str, _Column]:
        """Each input by itself, in mixid's unit."""
        columns: dict[str, _Column] = {}
        rows_of: dict[int, Ints] = {}
        for key, reading in self._readings.items():
            stream, index = self._cells[key]
            if stream not in rows_of:
                rows_of[stream] = (rows.stream == stream).nonzero()[0]
            row = rows_of[stream]
            if not len(row):
                continue
            value = rows.values[:, index][row]
            if not (present := value != ABSENT).all():
                row, value = row[present], value[present]
                if not len(row):
                    continue
            value = reading.convert(reading.available(value), self._engine.stoichiometric_ratio)
            if reading.unit.form is Form.PER_STROKE:
                speed_rpm = self._held(Signal.SPEED_RPM, row, columns)
                value = value * speed_rpm * (self._engine.cylinders * _KG_H_PER_MG_RPM)
            columns[key] = _Column(row, value)
        if self._survey is not None:
            for key, column in columns.items():
                self._survey.add(key, rows.time_us[column.row], self._trusted(key, column, columns))
        return {
            key: _Column(row, within(value, self._readings[key].quantity.possible))
            for key, (row, value) in columns.items()
        }

    def _complete(self, key: str, column: _Column, columns: dict[str, _Column]) -> Floats:
        """An input with what other inputs say about it."""
        if key in INJECTION_TIMES:
            # A pulse that is shorter than the dead time, as in fuel cut, gives no fuel.
            effective_ms: Floats = np.maximum(column.value - self._dead_ms(column.row, columns), 0)
            return effective_ms
        return self._trusted(key, column, columns)

    def _trusted(self, key: str, column: _Column, columns: dict[str, _Column]) -> Floats:
        flag = VALID_FLAG.get(key)
        if flag not in self._readings:
            return column.value
        return np.where(self._held(flag, column.row, columns) == 1, column.value, np.nan)

    def _dead_ms(self, row: Ints, columns: dict[str, _Column]) -> Floats | float:
        if self._dead_time_ms is None:
            return self._held(DEAD_TIME, row, columns)
        if isinstance(self._dead_time_ms, list):
            volts, dead_ms = np.transpose(self._dead_time_ms)
            return np.interp(self._held(BATTERY, row, columns), volts, dead_ms)
        return self._dead_time_ms

    def _held(self, key: str, row: Ints, columns: dict[str, _Column]) -> Floats:
        """An input's newest value at each of some rows; NaN before its first."""
        before = self._latest.get(key, np.nan)
        if key not in columns:
            return np.full(len(row), before)
        source = columns[key]
        if source.row is row:  # in the same frames
            return source.value
        return np.append(before, source.value)[source.row.searchsorted(row, "right")]
