"""Turns one connection's DAQ samples, and any frames of a CAN bus beside it, into signals."""

from collections.abc import Sequence
from typing import NamedTuple

from mixid.ecu.converter import Converter
from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.inputs import INJECTION_TIMES
from mixid.ecu.link import max_delay_s
from mixid.ecu.survey import Survey
from mixid.ecu.xcp.measurements import Acquisition, MeasuredInput
from mixid.ecu.xcp.merger import Merger
from mixid.ecu.xcp.segments import SegmentCounter
from mixid.settings.root import Settings
from mixid.signals import SENSED, Signal, SignalBatch
from mixid_drivers.can.delay import DelayMeter
from mixid_drivers.can.frame import Frame
from mixid_drivers.clock_fit import ClockFit
from mixid_drivers.clock_rate import ClockRate, wrong_clock
from mixid_drivers.damage import Damage
from mixid_drivers.rows import join
from mixid_drivers.timeline import DAMAGED_TIMES, LATE_FRAMES, LIVE, Stretch, Timeline
from mixid_drivers.xcp.daq import Sample

_FAST = {Signal.SPEED_RPM, Signal.SEGMENT_COUNTER, *SENSED, *INJECTION_TIMES}
_BUFFERING = LIVE._replace(max_hold_us=100_000)
"""An ECU may send each list in batches of its own."""
_CLOCK_CURE = (
    "correct the tick of the timestamps that the ECU states, or if it states none, the A2L's"
    " TIMESTAMP_SUPPORTED"
)


class ClockJumped(Exception):
    """The ECU's timestamps went back, as after a reset."""


class Heard(NamedTuple):
    """The frames of a CAN bus, and our clock less theirs."""

    frames: Sequence[Frame] = ()
    clock_offset_s: float | None = None


class SignalReader:
    """Signals are on the ECU's clock, or on ours if XCP measures nothing. No I/O."""

    def __init__(
        self,
        settings: Settings,
        inputs: dict[str, MeasuredInput],
        acquisition: Acquisition,
        codec: BusCodec | None,
        survey: Survey | None = None,
        least_drift_s: float | None = None,
    ) -> None:
        """`least_drift_s` is that of ClockRate; by default, as much as makes a signal late."""
        self._acquisition = acquisition
        self._streams = len(acquisition.lists)
        self._damage = Damage("packet")
        self._timeline = Timeline(self._streams, _BUFFERING, self._damage)
        self._clock = ClockFit()
        self._delay = DelayMeter()
        least_drift_s = least_drift_s or max_delay_s(settings.limits)
        self._rates = [ClockRate(least_drift_s) for _ in range(self._streams)]
        self._counts = [0] * self._streams
        self._is_first = True
        conversions = {key: found.conversion for key, found in inputs.items()}
        slots = dict(acquisition.slots)
        self._codec = codec if codec and codec.converter.slots else None
        self._merger: Merger | None = None
        if self._codec:
            on_can = self._codec.converter
            conversions |= on_can.conversions
            for key, slot in on_can.slots.items():
                slots[key] = slot._replace(stream=self._streams + slot.stream)
            xcp_is_fast, can_is_fast = (bool(_FAST & set(keys)) for keys in (inputs, on_can.slots))
            self._merger = Merger(xcp_is_fast, can_is_fast, max_delay_s(settings.limits))
        lacks_counter = acquisition.has_segment_event and Signal.SEGMENT_COUNTER not in slots
        self._counter = SegmentCounter(settings.engine.cylinders) if lacks_counter else None
        messages = self._codec.converter.messages if self._codec else None
        self._converter = Converter(settings, conversions, slots, survey, messages)

    @property
    def late(self) -> int:
        """How many rows were skipped because their time did not fit among the others."""
        counts = self._damage.counts
        return (
            counts[LATE_FRAMES] + counts[DAMAGED_TIMES] + (self._merger.late if self._merger else 0)
        )

    @property
    def clock_fault(self) -> str | None:
        """A clause if the ECU's timestamps run at a wrong rate, as its busiest list shows them."""
        if not self._streams:
            return None
        rate = self._rates[self._counts.index(max(self._counts))].wrong_rate
        return None if rate is None else wrong_clock("the ECU's", rate, _CLOCK_CURE)

    def delay_s(self, now_s: float) -> float:
        """How much longer than their quickest the latest samples took to arrive."""
        return self._delay.delay_s(now_s)

    def read(self, samples: Sequence[Sample], heard: Heard) -> SignalBatch | None:
        """The next readings, if any. Raises ClockJumped."""
        stretch = self._of_samples(samples) if samples else None
        if self._merger:
            if stretch:
                self._merger.add_xcp(stretch.rows)
            self._add_frames(heard)
            stretch = self._merger.take()
        if stretch is None:
            return None
        # The clock of a new connection has nothing to do with that of the last.
        is_first, self._is_first = self._is_first, False
        batch = self._converter.convert(stretch._replace(clock_jumped=is_first))
        return self._counter.added_to(batch) if self._counter else batch

    def _of_samples(self, samples: Sequence[Sample]) -> Stretch | None:
        newest = max(samples, key=lambda sample: sample.time_s)
        self._delay.note(samples[0].time_s, newest.time_s, newest.arrived_s)
        for index, time_s, arrived_s, _, tally_s in samples:
            self._counts[index] += 1
            if tally_s is not None:
                self._rates[index].note(tally_s, arrived_s)
            if self._merger:
                self._clock.note(time_s, arrived_s)
        stretches = self._timeline.push(self._acquisition.decode(samples))
        if any(stretch.clock_jumped for stretch in stretches):
            raise ClockJumped
        if not stretches:
            return None
        return stretches[-1]._replace(rows=join([stretch.rows for stretch in stretches]))

    def _add_frames(self, heard: Heard) -> None:
        assert self._codec and self._merger
        stretch = self._codec.stretch_of(heard.frames) if heard.frames else None
        ecu_offset_s = self._clock.offset_s if self._streams else 0.0
        if stretch and heard.clock_offset_s is not None and ecu_offset_s is not None:
            rows = stretch.rows._replace(stream=self._streams + stretch.rows.stream)
            self._merger.add_can(rows, heard.clock_offset_s - ecu_offset_s)
