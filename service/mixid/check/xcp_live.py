"""What `mixid check` measures and reads in an ECU on XCP, and hears on a bus beside it.

The session has no custody of a journal, so it cannot write.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from mixid.check.checklist import Checklist
from mixid.check.daemon_presence import turn_at_the_ecu
from mixid.check.signals import (
    LEAST_DRIFT_S,
    check_command_frames,
    check_engine,
    check_error_frames,
    check_inputs,
    check_rates,
    check_traffic,
)
from mixid.check.wiring import WiringCheck
from mixid.check.xcp_outputs import check_outputs
from mixid.ecu.converter import Converter
from mixid.ecu.dbc.codec import BusCodec
from mixid.ecu.dbc.command_frames import CommandLayout
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.dbc.link import Bus, open_can_bus
from mixid.ecu.findings import FoundInput, findings_of_inputs
from mixid.ecu.survey import Survey
from mixid.ecu.xcp.description import XcpEcu
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.reader import ClockJumped, Heard, SignalReader
from mixid.ecu.xcp.session import Session
from mixid.ecu.xcp.shared_bus import SharedBus
from mixid.settings.root import Settings
from mixid.signals import Signal, SignalBatch
from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.bus import BusError, CanBus
from mixid_drivers.can.frame import US_PER_S
from mixid_drivers.can.traffic import Traffic
from mixid_drivers.loop_thread import LoopThread
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.master import Master

_POLL_S = 0.05


class CanSide(NamedTuple):
    """What a split bench has on CAN."""

    inputs: dict[str, BusInput]
    layout: CommandLayout | None
    codec: BusCodec | None
    """None if the settings have problems."""


def check_live(
    settings: Settings, ecu: XcpEcu, can: CanSide | None, listen_s: float, checklist: Checklist
) -> Survey:
    """Returns what was heard; nothing if the ECU's part could not be measured."""
    visit = _Visit(settings, ecu, can, listen_s, checklist)
    with turn_at_the_ecu(settings, checklist) as is_free, visit.open_bus(is_free):
        if is_free:
            visit.check_ecu()
        is_whole = bool(visit.survey.tallies) or not settings.xcp.inputs
        if not visit.survey.tallies:
            visit.check_bus_alone()
    visit.report_bus()
    return visit.survey if is_whole else Survey()


class _Visit:
    def __init__(
        self,
        settings: Settings,
        ecu: XcpEcu,
        can: CanSide | None,
        listen_s: float,
        checklist: Checklist,
    ) -> None:
        self._settings = settings
        self._ecu = ecu
        self._can = can
        self._listen_s = listen_s
        self._checklist = checklist
        self._bus: Bus | None = None
        self._codec: BusCodec | None = None
        self._traffic = Traffic()
        self._bus_failure: str | None = None
        self.survey = Survey(settings.xcp.inputs)

    @contextlib.contextmanager
    def open_bus(self, for_xcp_too: bool) -> Iterator[None]:
        """For a split bench, or for XCP on CAN. It can transmit only if it carries XCP."""
        settings, can_ids = self._settings, self._ecu.can_ids
        try:
            if can_ids and for_xcp_too:
                self._bus = SharedBus(open_can_bus(settings), can_ids)
            elif self._can:
                self._bus = CanBus(settings.can, least_drift_s=LEAST_DRIFT_S)
        except BusError as error:
            self._bus_failure = str(error)
        self._codec = self._can.codec if self._can and self._bus else None
        try:
            yield
        finally:
            if self._bus:
                self._bus.close(())

    def check_ecu(self) -> None:
        """Connect, measure, and read the commands' labels."""
        settings, ecu, checklist, bus = self._settings, self._ecu, self._checklist, self._bus
        if settings.xcp.transport == "can" and (not ecu.can_ids or self._bus_failure):
            return  # either is a problem of its own
        unlocked: set[int] = set()
        endpoint = Endpoint.of(settings, ecu.timeout_s, ecu.can_ids)

        async def key_of(resource: int, seed: bytes) -> bytes:
            unlocked.add(resource)
            return await endpoint.key_of(resource, seed)

        shared = (lambda: bus.xcp_port) if isinstance(bus, SharedBus) else None
        transport = endpoint.new_transport(shared)
        master = Master(transport, timeout_s=endpoint.timeout_s, key_of=key_of)
        session = Session(settings, ecu, master, custody=None)
        with contextlib.closing(LoopThread("xcp")) as loop:
            try:
                loop.run(session.open())
            except XcpError as error:
                checklist.problem(str(error))
                return
            try:
                same = ", and has the A2L's EPK" * bool(ecu.software)
                checklist.ok(f"ECU: answers on {settings.source}{same}")
                for note in session.notes:
                    checklist.note(note)
                if ecu.inputs:
                    self._measure(session)
                if ecu.outputs and ecu.software and not settings.can.listen_only:
                    loop.run(check_outputs(settings, master, ecu, unlocked, checklist))
            finally:
                loop.run(session.close())

    def check_bus_alone(self) -> None:
        """For when XCP has given no readings."""
        codec = self._codec
        if not self._can:
            self._receive()  # Error frames may be why the ECU does not answer.
        if not (self._bus and self._can):
            return
        if codec is None or not codec.converter.slots:
            self._listen(lambda _: None)
            return
        on_can = codec.converter
        converter = Converter(
            self._settings, on_can.conversions, on_can.slots, self.survey, on_can.messages
        )

        def read(heard: Heard) -> SignalBatch | None:
            stretch = codec.stretch_of(heard.frames) if heard.frames else None
            return converter.convert(stretch) if stretch else None

        wiring = self._listen(read)
        if self._traffic.frames:
            self._report(self._can.inputs, wiring, is_whole=not self._settings.xcp.inputs)

    def report_bus(self) -> None:
        """Say what was on the bus, once it is closed."""
        settings, can, checklist = self._settings, self._can, self._checklist
        if self._bus_failure:
            checklist.problem(self._bus_failure)
        elif can and (can.inputs or self._traffic.frames):  # an actuator may send nothing
            check_traffic(f"bus {settings.can.interface}", self._traffic, checklist)
        else:
            check_error_frames(self._traffic, checklist)
        for warning in self._bus.warnings if self._bus else ():
            checklist.note(warning)
        if can is None:
            return
        if can.inputs and self._bus and (fault := self._bus.clock_fault):
            checklist.problem(fault)
        if can.inputs and not can.codec:
            checklist.note("the inputs on CAN are read once the settings have no problem")
        if can.layout and not settings.can.listen_only:
            check_command_frames(settings, can.layout, self._traffic, checklist)

    def _measure(self, session: Session) -> None:
        settings, ecu, checklist = self._settings, self._ecu, self._checklist
        reader = SignalReader(
            settings, ecu.inputs, session.acquisition, self._codec, self.survey, LEAST_DRIFT_S
        )
        try:
            wiring = self._listen(
                lambda heard: reader.read(session.take_samples(), heard),
                lambda: session.failure is not None,
            )
        except ClockJumped:
            checklist.problem("the ECU's clock went back, as after a reset or with a wrong tick")
            return
        for problem in filter(None, (session.failure, reader.clock_fault)):
            checklist.problem(problem)
        if lost := session.lost + reader.late:
            checklist.note(f"{lost} samples were lost or late; the link may be overloaded")
        counter = wiring.longest_running().get(Signal.SEGMENT_COUNTER)
        if counter and Signal.SEGMENT_COUNTER not in self.survey.tallies:  # mixid's own count
            time_us = np.rint(counter.time_s * US_PER_S).astype(np.int64)
            self.survey.add(Signal.SEGMENT_COUNTER, time_us, counter.value)
        on_can = self._can.inputs if self._can and self._codec and self.survey.tallies else {}
        if self.survey.tallies or not session.failure:
            self._report({**ecu.inputs, **on_can}, wiring)

    def _report(
        self, inputs: Mapping[str, FoundInput], wiring: WiringCheck, is_whole: bool = True
    ) -> None:
        settings, survey, checklist = self._settings, self.survey, self._checklist
        check_inputs(inputs, survey, findings_of_inputs(settings, inputs, survey), checklist)
        wiring.report(checklist)
        if is_whole:
            series = wiring.longest_running()
            check_engine(settings, series, checklist, "events" if survey.labelled else "frames")
            check_rates(settings, survey, series, checklist)

    def _listen(
        self,
        read: Callable[[Heard], SignalBatch | None],
        has_failed: Callable[[], bool] = lambda: False,
    ) -> WiringCheck:
        wiring = WiringCheck(self._settings)
        for _ in range(math.ceil(self._listen_s / _POLL_S)):
            time.sleep(_POLL_S)
            if batch := read(self._receive()):
                wiring.add(batch)
            if has_failed():
                break
        return wiring

    def _receive(self) -> Heard:
        if self._bus is None or self._bus_failure:
            return Heard()
        try:
            frames = self._bus.receive()
        except BusError as error:
            self._bus_failure = str(error)
            return Heard()
        self._traffic.watch(FrameBatch.of(frames, range(1, 1 + len(frames))))
        return Heard(frames, self._bus.clock_offset_s)
