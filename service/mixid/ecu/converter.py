"""Turns decoded rows into mixid's signals."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mixid.ecu.conversion import Conversion
from mixid.ecu.inputs import BATTERY, DEAD_TIME, INJECTION_TIMES, VALID_FLAG
from mixid.ecu.survey import Survey
from mixid.ecu.units import Form
from mixid.settings.root import Settings
from mixid.signals import Floats, Series, Signal, SignalBatch
from mixid_drivers.can.batch import Ints
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.jit import kernel
from mixid_drivers.rows import ABSENT, Rows, Slot
from mixid_drivers.timeline import Stretch

# A cylinder inhales every second turn: mg per stroke · rpm · cylinders · this = kg/h.
_KG_H_PER_MG_RPM = 60 / 2 / 1e6
_SIGNALS = {signal.value: signal for signal in Signal}


class _Column(NamedTuple):
    row: Ints
    value: Floats


class Converter:
    """Keeps each input's latest value, so the signals do not depend on where stretches are cut."""

    def __init__(
        self,
        settings: Settings,
        conversions: dict[str, Conversion],
        slots: dict[str, Slot],
        survey: Survey | None = None,
        messages: Mapping[Signal, str] | None = None,
    ) -> None:
        self._engine = settings.engine
        self._dead_time_ms = settings.mapping.injector_dead_time_ms
        # Speed comes first, as a mass per stroke needs it.
        self.conversions = dict(sorted(conversions.items(), key=lambda r: r[0] != Signal.SPEED_RPM))
        self.slots = slots
        self.messages = messages or {}
        self._survey = survey
        self._latest: dict[str, float] = {}

    def convert(self, stretch: Stretch) -> SignalBatch:
        """The readings in a stretch."""
        if stretch.clock_jumped:
            self._latest.clear()
        columns = self._read(stretch.rows)
        time_s = stretch.rows.time_us / US_PER_S
        series = {
            _SIGNALS[key]: Series(time_s[column.row], self._corrected(key, column, columns))
            for key, column in columns.items()
            if key in _SIGNALS
        }
        self._latest.update((key, column.value[-1]) for key, column in columns.items())
        end_s = stretch.end_us / US_PER_S
        return SignalBatch(series, end_s, stretch.clock_jumped, messages=self.messages)

    def _read(self, rows: Rows) -> dict[str, _Column]:
        """Each input by itself, in mixid's unit."""
        columns: dict[str, _Column] = {}
        rows_of: dict[int, Ints] = {}
        for key, conversion in self.conversions.items():
            stream, index = self.slots[key]
            if stream not in rows_of:
                rows_of[stream] = (rows.stream == stream).nonzero()[0]
            row = rows_of[stream]
            if not len(row):
                continue
            value, is_whole = _cells(rows.values, row, index)
            if not is_whole:
                present = value != ABSENT
                row, value = row[present], value[present]
                if not len(row):
                    continue
            value = conversion.convert(
                conversion.available(value), self._engine.stoichiometric_ratio
            )
            if conversion.unit.form is Form.PER_STROKE:
                speed_rpm = self._held(Signal.SPEED_RPM, row, columns)
                value = value * speed_rpm * (self._engine.cylinders * _KG_H_PER_MG_RPM)
            columns[key] = _Column(row, value)
        if self._survey is not None:
            for key, column in columns.items():
                self._survey.add(
                    key, rows.time_us[column.row], self._valid_only(key, column, columns)
                )
        return {
            key: _Column(row, _within(value, *self.conversions[key].quantity.possible))
            for key, (row, value) in columns.items()
        }

    def _corrected(self, key: str, column: _Column, columns: dict[str, _Column]) -> Floats:
        """An input's values less the injector's dead time, or with NaN where flagged invalid."""
        if key in INJECTION_TIMES:
            # A pulse that is shorter than the dead time, as in fuel cut, gives no fuel.
            effective_ms: Floats = np.maximum(column.value - self._dead_ms(column.row, columns), 0)
            return effective_ms
        return self._valid_only(key, column, columns)

    def _valid_only(self, key: str, column: _Column, columns: dict[str, _Column]) -> Floats:
        flag = VALID_FLAG.get(key)
        if flag not in self.conversions:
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


# A live link converts a few rows of many inputs in each cycle. Each of these kernels stands for
# four calls to numpy, which would cost more than their work.


@kernel("Tuple((f8[::1], b1))(f8[:, :], i8[:], i8)")
def _cells(values: Floats, row: Ints, column: int) -> tuple[Floats, bool]:
    """A column's values in some rows, and whether none of them is absent."""
    cells, is_whole = np.empty(len(row)), True
    for at in range(len(row)):
        cells[at] = values[row[at], column]
        is_whole &= cells[at] != ABSENT
    return cells, is_whole


@kernel("f8[::1](f8[:], f8, f8)")
def _within(values: Floats, low: float, high: float) -> Floats:
    """The values with NaN for those outside the limits."""
    kept = np.empty(len(values))
    for at in range(len(values)):
        kept[at] = values[at] if low <= values[at] <= high else np.nan
    return kept
