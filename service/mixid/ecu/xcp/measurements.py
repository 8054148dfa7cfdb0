"""The measurements that `[xcp.inputs]` names: their DAQ lists, and their values. No I/O."""

import re
import struct
from array import array
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from mixid.ecu.conversion import Conversion, conversion_of_column
from mixid.ecu.inputs import INJECTION_TIMES, VALID_FLAG, live_inputs, with_two_banks
from mixid.ecu.problems import IGNORED, STRICT, ProblemSink
from mixid.ecu.rasters import PERIOD, SEGMENT, SEGMENT_NAME
from mixid.settings.mapping import SAME_FRAME
from mixid.settings.root import Settings
from mixid.signals import SENSED, Signal
from mixid_drivers.a2l.description import Description, Event, Measurement
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.errors import InputError
from mixid_drivers.nearest import nearest_names
from mixid_drivers.rows import ABSENT, Rows, Slot
from mixid_drivers.xcp.daq import DaqList, Entry, Sample

PER_SEGMENT = (
    Signal.SPEED_RPM,
    Signal.LOAD_PCT,
    *INJECTION_TIMES,
    *SAME_FRAME,
    *SAME_FRAME.values(),
)
"""The inputs that the ECU works out at each segment mark."""
SENSOR_PERIOD_S = 0.002
STATUS_PERIOD_S = 0.02
"""The periods that suit a sensor, and a flag or temperature."""
_MAX_EVENTS_SHOWN = 12
_STRUCT_CODES = {"u1": "B", "i1": "b", "u2": "H", "i2": "h"}


class MeasuredInput(NamedTuple):
    """One input in the ECU's memory."""

    measurement: Measurement
    conversion: Conversion
    event: str | int | None
    """As the settings give it."""

    def __str__(self) -> str:
        return self.measurement.label


def find_measurements(
    settings: Settings, description: Description, problems: ProblemSink = STRICT
) -> dict[str, MeasuredInput]:
    """The inputs that are found in the A2L and usable. The others go to `problems`."""
    inputs = {}
    with problems.together() as found:
        live_inputs(settings, found)
        # With one bank set, a second bank's lambda is still read, to see if there is one.
        sources = live_inputs(with_two_banks(settings), IGNORED)
        if settings.engine.banks == 1:
            sources.pop(Signal.INJECTION_2_MS, None)
        for key, written in settings.xcp.inputs.items():
            if key not in sources:
                continue
            with found.caught():
                try:
                    measurement = description.measurement(written.label)
                except InputError as error:
                    raise InputError(f"xcp.inputs.{key}: {error}") from None
                conversion = conversion_of_column(key, sources[key], measurement.unit, "xcp.inputs")
                raws = np.array(conversion.gaps).astype(measurement.dtype)
                conversion = conversion._replace(gaps=tuple(measurement.physical(raws).tolist()))
                inputs[key] = MeasuredInput(measurement, conversion, written.event)
    return inputs


def channel_of(key: str, found: MeasuredInput, events: Sequence[Event]) -> int:
    """The number of the event at which an input is sent. Raises InputError."""
    measurement, wanted = found.measurement, found.event
    if wanted is None:
        is_fixed = measurement.is_fixed_to_events
        allowed = [e for e in events if not is_fixed or e.channel in measurement.events]
        if event := suitable_event(key, allowed):
            return event.channel
        if not measurement.events:
            raise InputError(f"xcp.inputs.{key}: set its event; {_listed(events)}")
        return measurement.events[0]
    channel = wanted if isinstance(wanted, int) else _named(key, wanted, events).channel
    if measurement.is_fixed_to_events and channel not in measurement.events:
        allowed = [event for event in events if event.channel in measurement.events]
        raise InputError(
            f"xcp.inputs.{key}: the A2L does not offer {measurement.label} at that event;"
            f" {_listed(allowed)}"
        )
    return channel


def suitable_event(key: str, events: Sequence[Event]) -> Event | None:
    """The segment's event for what the ECU works out there, else the best period."""
    if key in PER_SEGMENT and (segments := segment_events(events)):
        return segments[0]
    is_fast = key in (*SENSED, *VALID_FLAG.values(), *PER_SEGMENT)
    wanted_s = SENSOR_PERIOD_S if is_fast else STATUS_PERIOD_S
    cyclic = [(abs(np.log(e.period_s / wanted_s)), e) for e in events if e.period_s]
    return min(cyclic, key=lambda pair: pair[0])[1] if cyclic else None


def segment_events(events: Sequence[Event]) -> list[Event]:
    """Those that are named after the crank."""
    names = {event: event.name.casefold() for event in events}
    return [e for e, name in names.items() if SEGMENT_NAME.search(name) or name == "sync"]


def _named(key: str, wanted: str, events: Sequence[Event]) -> Event:
    """By name, else by what a name such as "segment" or "10 ms" means."""

    def plain(name: str) -> str:
        return re.sub(r"[\s_]", "", name.casefold())

    period = PERIOD.fullmatch(wanted.strip().casefold())
    period_s = float(period[1]) / (1000 if period[2] == "ms" else 1) if period else 0.0
    for matches in (
        [event for event in events if event.name == wanted],
        [event for event in events if plain(wanted) in map(plain, (event.name, event.short_name))],
        [event for event in events if abs((event.period_s or -1) - period_s) < 1e-9],
        segment_events(events) if plain(wanted) == SEGMENT else [],
    ):
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(f"xcp.inputs.{key}: several events fit {wanted}; {_listed(matches)}")
    close = nearest_names(wanted, [e.name for e in events], _MAX_EVENTS_SHOWN, 0.0)
    nearest = [event for event in events if event.name in close]
    raise InputError(f"xcp.inputs.{key}: the ECU has no event {wanted}; {_listed(nearest)}")


def _listed(events: Sequence[Event]) -> str:
    if not events:
        return "neither the A2L nor the ECU names any, so give its number"
    shown = (f"{event.name} ({event.channel})" for event in events[:_MAX_EVENTS_SHOWN])
    return f"choose a name or number from {', '.join(shown)}"


class _Column(NamedTuple):
    """One measurement in a sample.

    A control cycle has so few samples that a call to numpy costs more than its work. So a small
    integer is looked up in a table of its physical values, and only other types are converted.
    """

    measurement: Measurement
    unpack: Callable[[bytes], tuple[Any, ...]]
    table: Sequence[float] | None

    @classmethod
    def of(cls, it: Measurement, offset: int) -> "_Column":
        dtype, table = it.dtype, None
        if dtype.kind != "f" and dtype.itemsize <= 2:
            # The negative numbers come last, where a negative index finds them.
            table = array("d", it.physical(np.arange(256**dtype.itemsize).astype(dtype)).tobytes())
        code = _STRUCT_CODES[dtype.str[1:]] if table else f"{dtype.itemsize}s"
        order = ">" if dtype.str[0] == ">" else "<"
        return cls(it, struct.Struct(f"{order}{offset}x{code}").unpack_from, table)

    def values(self, samples: Sequence[bytes]) -> list[float]:
        it, unpack, table = self
        if table:
            return [table[unpack(data)[0]] for data in samples]
        raws = np.frombuffer(b"".join([unpack(data)[0] for data in samples]), it.dtype)
        return list(it.physical(raws))


class Acquisition:
    """One DAQ list per event. Each list is a stream of rows."""

    def __init__(self, inputs: dict[str, MeasuredInput], events: Sequence[Event]) -> None:
        """Raises InputError."""
        channels = {key: channel_of(key, found, events) for key, found in inputs.items()}
        for key, partner in SAME_FRAME.items():
            if key in channels and channels[key] != channels.get(partner):
                raise InputError(f"xcp.inputs.{key} needs {partner} at the same event")
        at_injection = [e for e in events if e.channel == channels.get(Signal.INJECTION_MS)]
        self.has_segment_event = bool(segment_events(at_injection))
        """The injection time comes at an event that is named after the crank."""
        self.lists: list[DaqList] = []
        self.slots: dict[str, Slot] = {}
        self._columns: list[list[_Column]] = []
        """For each list its measurements."""
        self._count = 0
        for stream, channel in enumerate(dict.fromkeys(channels.values())):
            offsets: dict[Entry, int] = {}  # flags in one word share an entry
            columns: list[_Column] = []
            for key in (key for key in inputs if channels[key] == channel):
                it = inputs[key].measurement
                entry = Entry(it.address, it.extension, it.dtype.itemsize)
                offsets.setdefault(entry, sum(each.size for each in offsets))
                self.slots[key] = Slot(stream, len(columns))
                columns.append(_Column.of(it, offsets[entry]))
            self.lists.append(DaqList(channel, tuple(offsets)))
            self._columns.append(columns)
        self._width = max(map(len, self._columns), default=0)

    def decode(self, samples: Sequence[Sample]) -> Rows:
        """One or more samples as rows, in order of time."""
        count, width = len(samples), self._width
        samples = sorted(samples, key=attrgetter("time_s"))
        by_list: dict[int, list[int]] = {}
        for row, sample in enumerate(samples):
            by_list.setdefault(sample.list_index, []).append(row)
        values = [ABSENT] * (count * width)
        for stream, rows in by_list.items():
            data = [samples[row].data for row in rows]
            for index, column in enumerate(self._columns[stream]):
                for row, value in zip(rows, column.values(data), strict=True):
                    values[row * width + index] = value
        first, self._count = self._count + 1, self._count + count
        return Rows(
            np.array([round(sample.time_s * US_PER_S) for sample in samples], np.int64),
            np.array([sample.list_index for sample in samples], np.int64),
            np.arange(first, first + count),
            np.array(values).reshape(count, width),
        )
