"""Which column of a text table or an MLG log holds the time of each signal."""

import re
from collections.abc import Sequence

import numpy as np

from mixid.ecu import units
from mixid.ecu.table_inputs import find_column, matching_columns
from mixid.settings.mapping import SignalName
from mixid.signals import Floats
from mixid_drivers.damage import Damage
from mixid_drivers.errors import InputError
from mixid_drivers.logs.mlg import Mlg
from mixid_drivers.logs.table import TextTable, TimeColumn
from mixid_drivers.logs.table_titles import is_time_name, names_time
from mixid_drivers.toml_text import toml_string

_US_PER_MS = 1000
_MLG_TIME = SignalName(signal="Time")
_WORD = r"time[ _]?stamps?|time|zeit|t|x"
_QUALIFIED = re.compile(rf"(?P<before>{_WORD})[\W_]+(.+)|(.+?)[\W_]+(?:{_WORD})\W?", re.I)
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_UNIT_AT_END = re.compile(r"[ _][mnuµ]?s(ec)?$")
_NUMBER_AT_END = re.compile(r"[ _.#]*\d+$")
_MIN_RISING_SHARE = 0.9
_MIN_ALTERNATING = 3
_MAX_PACE_RATIO = 1.2  # between two clocks that stamp the same rows
_MAX_RASTER_RATIO = 100  # between two rasters; beyond it, a signal merely happens to rise
_MAX_SKEW_US = 500  # up to this, it does not matter which of two clocks is used
_MIN_OTHER_ORIGIN_US = 5_000_000  # well beyond any dead time, so a mix-up could not converge


def choose_times(
    table: TextTable, chosen: Sequence[int], place: SignalName | None, damage: Damage
) -> None:
    """Tell a table the time of each chosen column. `place` is mapping.time. Raises InputError."""
    clocks = _Clocks(table, chosen)
    own = clocks.own_times()
    if own:
        index_of = {column: own[column] for column in chosen}
    else:
        index_of = dict.fromkeys(chosen, _common_time(table, place, clocks))
    for column, index in index_of.items():
        if (rival := clocks.rival(index, column)) is not None:
            used, other = table.columns[index].name, table.columns[rival].name
            if place is None and not clocks.has_other_origin(rival, index):
                raise InputError(
                    f"mapping.time: either {used} or {other} may be the time of"
                    f" {table.columns[column].name}; write time = {toml_string(used)} for the"
                    " first, or name both columns time for the second"
                )
            damage.remark(f"the column {other} looks like a time, but {used} is used in its place")
    # With no column chosen, there may still be a problem with the time to report.
    used_times = index_of.values() or list(own.values())[:1] or [_common_time(table, place, clocks)]
    times = {index: _time_column(table, index, place) for index in used_times}
    group_starts = {i for i in own if i and own[i] != own[i - 1]}
    table.use_times({column: times[index] for column, index in index_of.items()}, group_starts)


def choose_mlg_time(log: Mlg, place: SignalName | None) -> None:
    """It is the field Time, in seconds unless that says otherwise. Raises InputError."""
    if place is None and not matching_columns(log.columns, _MLG_TIME):
        return
    index = find_column(log.columns, "mapping.time", place or _MLG_TIME)
    name, text, _ = log.columns[index]
    text = (place.unit if place else None) or (text if units.has_unit(text) else "s")
    log.use_time(index, units.TIME.require_unit(text, "mapping.time", name).factor * _US_PER_MS)


def time_to_suggest(table: TextTable) -> tuple[str, bool] | None:
    """A name for mapping.time and whether its unit is known; None if the table needs neither."""
    clocks = _Clocks(table, ())
    own, named = clocks.own_times(), _named_times(table)
    index = min(own.values()) if own else (named or clocks.all or [0])[0]
    has_unit = table.holds_clock_times(index) or units.TIME.find_unit(table.columns[index].unit)
    if has_unit and (own or len(named) == 1):
        return None
    return table.columns[index].name or "time", bool(has_unit)


def _named_times(table: TextTable) -> list[int]:
    """The columns that are named like the time of a row."""
    columns = {i: column for i, column in enumerate(table.columns) if _may_be_time(column.unit)}
    by_name = [index for index, column in columns.items() if is_time_name(column.name)]
    bare = [index for index in by_name if not _UNIT_AT_END.search(columns[index].name)]
    return bare or by_name or [index for index, column in columns.items() if names_time(column)]


def _may_be_time(unit: str) -> bool:
    return bool(units.TIME.find_unit(unit)) or not units.is_unit(unit)


def _common_time(table: TextTable, place: SignalName | None, clocks: "_Clocks") -> int:
    if place is not None:
        return find_column(table.columns, "mapping.time", place)
    found = _named_times(table)
    if len(found) != 1:
        if (first := clocks.first_with_rival()) is not None:
            return first  # the error about its rival says more
        example = toml_string(table.columns[found[0] if found else 0].name)
        raise InputError(
            f"mapping.time: {'several columns are' if found else 'no column is'} named like a"
            f" time; name the one, as in time = {example}"
        )
    return found[0]


def _time_column(table: TextTable, index: int, place: SignalName | None) -> TimeColumn:
    column = table.columns[index]
    if table.holds_clock_times(index):
        return TimeColumn(index, None)
    if index == 0 and np.isnan(table.first_values(index)).all():
        raise InputError(
            f"mapping.time: the column {column.name} holds no times that can be read; export the"
            " table with a time in each row, as a number or as in 14:03:07.250"
        )
    text = column.unit
    if place is not None and place.unit is not None:
        spellings = {name.casefold() for name in (column.name, *column.aliases)}
        if place.signal.strip().casefold() in spellings or not units.TIME.find_unit(text):
            text = place.unit
    unit = units.TIME.require_unit(text, "mapping.time", column.name or "time")
    return TimeColumn(index, unit.factor * _US_PER_MS)


class _Clocks:
    """The columns that may hold times, judged by their names, units and first values."""

    def __init__(self, table: TextTable, signals: Sequence[int]) -> None:
        """`signals` are columns that are known to hold no time."""
        self._table = table
        self._signals = signals
        self._names = [_CAMEL_CASE.sub("_", column.name).casefold() for column in table.columns]
        self.all = [i for i in range(len(self._names)) if i not in signals and self._is_clock(i)]
        if self.all[:2] == [0, 1] and not self._is_named(0):
            del self.all[0]  # the rows' numbers
        # A clock that is named after a signal, as time_speed is, by that signal's column.
        self._tied = {
            self._names.index(signal): index
            for index in self.all
            if (signal := self._qualifier(index)) and signal in self._names
        }

    def own_times(self) -> dict[int, int]:
        """Each column's time column, if the table has several beyond doubt; else empty."""
        own = [index for index in self.all[1:] if self._heads_signals(index)]
        if not own:
            return {}
        own.insert(0, self.all[0])
        last = max(index for index, name in enumerate(self._names) if name or index in own)
        times_follow = own[0] > 0 and own[-1] == last
        times = {}
        for column in set(range(len(self._names))) - set(own):
            # A clock that stands after the signal that it is named for serves no other.
            before = [i for i in own if i < column and self._tied.get(i - 1) != i]
            after = [i for i in own if i > column]
            nearest = after[:1] if times_follow else before[-1:]
            times[column] = self._tied.get(column, (nearest or own)[0])
        return times | {index: index for index in own} if len(set(times.values())) > 1 else {}

    def rival(self, time: int, column: int) -> int | None:
        """The nearest other clock that may be the column's own, and would give it other times."""
        if self._tied.get(column) == time:
            return None
        for index in reversed([index for index in self.all if time < index < column]):
            apart = any(between not in self.all for between in range(time + 1, index))
            is_ramp = (
                not self._is_named(index) and self._pace_ratio(index, time) > _MAX_RASTER_RATIO
            )
            if apart and not is_ramp and self._fills_next(index):
                skew_us = self._times_us(index) - self._times_us(time)
                skew_us = abs(skew_us[~np.isnan(skew_us)])
                if not len(skew_us) or skew_us.max() > _MAX_SKEW_US:
                    return index
        return None

    def has_other_origin(self, index: int, other: int) -> bool:
        """Whether two clocks keep pace but are far apart, as an ECU's uptime is from the log's."""
        skew_us = abs(self._times_us(index) - self._times_us(other))
        skew_us = skew_us[~np.isnan(skew_us)]
        is_far = len(skew_us) > 0 and skew_us.min() > _MIN_OTHER_ORIGIN_US
        return bool(is_far) and self._pace_ratio(index, other) <= _MAX_PACE_RATIO

    def first_with_rival(self) -> int | None:
        """The first clock, if another may be the time of one of the signals."""
        for first in self.all[:1]:
            rivals = {self.rival(first, column) for column in self._signals}
            if any(
                rival is not None and not self.has_other_origin(rival, first) for rival in rivals
            ):
                return first
        return None

    def _is_clock(self, index: int) -> bool:
        column = self._table.columns[index]
        if not _may_be_time(column.unit):
            return False
        if is_time_name(column.name):
            return True
        if not (self._is_named(index) or not column.name or units.TIME.find_unit(column.unit)):
            return False
        values = self._table.first_values(index)
        values = values[~np.isnan(values)]
        if len(values) < 2:  # its signal starts later
            return self._is_named(index)
        steps = np.diff(np.trim_zeros(values, "b"))
        steps = np.trim_zeros(steps, "b")  # a signal that has ended may be filled up
        return len(steps) > 0 and bool(np.mean(steps > 0) >= _MIN_RISING_SHARE)

    def _is_named(self, index: int) -> bool:
        is_qualified = _QUALIFIED.fullmatch(self._names[index]) is not None
        column = self._table.columns[index]
        return is_qualified or is_time_name(self._stem(index)) or names_time(column)

    def _stem(self, index: int) -> str:
        return _NUMBER_AT_END.sub("", self._names[index])

    def _qualifier(self, index: int) -> str | None:
        match = _QUALIFIED.fullmatch(self._names[index])
        return match and (match[2] or match[3])

    def _heads_signals(self, index: int) -> bool:
        """Whether a clock after the first is surely the time of other signals than the first."""
        first = self.all[0]
        if self._stem(index) == self._stem(first) or index in self._tied.values():
            return True
        if len(self.all) >= _MIN_ALTERNATING and set(np.diff(self.all)) == {2}:
            return self._fills_next(index) or self.all[-1] == len(self._names) - 1
        if not (self._is_named(index) and self._fills_next(index)):
            return False
        forms = [_QUALIFIED.fullmatch(self._names[each]) for each in (first, index)]
        words = [form and not is_time_name(form[0]) and form["before"] for form in forms]
        if words[0] and words[0] == words[1]:
            return True  # as t_ecu and t_meter
        return self._pace_ratio(index, first) > _MAX_PACE_RATIO

    def _fills_next(self, index: int) -> bool:
        """Whether a clock has a time in the same rows in which the next column has a value."""
        if index + 1 == len(self._names):
            return False
        timed, filled = (~np.isnan(self._table.first_values(i)) for i in (index, index + 1))
        return bool(timed.any() and np.mean(timed[filled | timed] == filled[filled | timed]) > 0.5)

    def _pace_ratio(self, index: int, other: int) -> float:
        """The larger of two clocks' steps from row to row over the smaller; 1 if unknown."""
        steps_us = np.diff([self._times_us(index), self._times_us(other)])
        steps_us = steps_us[:, (steps_us > 0).all(axis=0)]
        if not steps_us.size:
            return 1.0
        slow_us, fast_us = sorted(np.median(steps_us, axis=1), reverse=True)
        return float(slow_us / fast_us)

    def _times_us(self, index: int) -> Floats:
        """The first times of a clock. Without a unit of its own, it gets the first clock's."""
        values = self._table.first_values(index)
        if self._table.holds_clock_times(index):
            return values
        found = (units.TIME.find_unit(self._table.columns[i].unit) for i in (index, self.all[0]))
        return values * next(filter(None, found), units.Unit()).factor * _US_PER_MS
