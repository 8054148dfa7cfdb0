"""The link to an ECU on XCP, with a DBC link beside it for what `[mapping]` has on CAN."""

import contextlib
import functools
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple

from mixid.ecu.dbc.command_frames import wanted_command
from mixid.ecu.dbc.link import Bus, DbcLink, open_can_bus
from mixid.ecu.inputs import bus_inputs
from mixid.ecu.link import (
    Capabilities,
    LinkError,
    Losses,
    Polled,
    UnsendableError,
    max_delay_s,
    on_wrong_clock,
)
from mixid.ecu.signal_table import TableLines, table_format
from mixid.ecu.xcp.custody import Custody
from mixid.ecu.xcp.description import describe
from mixid.ecu.xcp.endpoint import Endpoint
from mixid.ecu.xcp.override import Hold
from mixid.ecu.xcp.override_flag import OverrideFlag
from mixid.ecu.xcp.proof_tables import Present, ProofTables, Staged
from mixid.ecu.xcp.reader import ClockJumped, Heard, SignalReader
from mixid.ecu.xcp.session import Session
from mixid.ecu.xcp.shared_bus import SharedBus
from mixid.ecu.xcp.table_requests import TableRequests
from mixid.model.changeover import ApprovedTables
from mixid.settings.root import Settings
from mixid.signals import Approved, Command, Sent, Signal, SignalBatch
from mixid_drivers.a2l.reader import read_a2l
from mixid_drivers.can.error_flood import ErrorFlood
from mixid_drivers.errors import InputError
from mixid_drivers.loop_thread import BackgroundLoop, LoopThread
from mixid_drivers.xcp.can import CanTransport
from mixid_drivers.xcp.errors import XcpError
from mixid_drivers.xcp.transport import Transport

NO_PROOF = (
    "A proof over XCP writes the ECU's own tables. Name them in [calibration], with a strategy and"
    " [calibration.labels]."
)
_NO_OUTPUTS = "A proof over XCP needs the ECU's switches or its trim in [xcp.command]."
_NOT_OPEN = "the XCP connection is not open yet"


class Wiring(NamedTuple):
    """The link's ways to the outside, which a test replaces to run it in virtual time."""

    new_loop: Callable[[], BackgroundLoop] = functools.partial(LoopThread, "xcp")
    new_transport: Callable[..., Transport] = Endpoint.new_transport
    open_bus: Callable[[Settings], Bus] = open_can_bus
    now_s: Callable[[], float] = time.monotonic
    """The clock of that loop."""


class _Connection(NamedTuple):
    loop: BackgroundLoop
    session: Session
    reader: SignalReader
    flag: OverrideFlag | None


class XcpLink:
    """An EcuLink, which documents the methods. The master has a thread with its own event loop.

    So the ECU is restored even if the control loop hangs.
    """

    medium = "XCP connection"

    def __init__(self, settings: Settings, custody: Custody, wiring: Wiring | None = None) -> None:
        """Reads the A2L. Raises InputError if it or the settings are unusable."""
        assert settings.xcp.a2l
        a2l = read_a2l(settings.xcp.a2l, settings.encoding)
        self._ecu = ecu = describe(settings, a2l)
        self._settings = settings
        self._custody = custody
        self._endpoint = Endpoint.of(settings, ecu.timeout_s, ecu.can_ids)
        self._wiring = wiring or Wiring()
        uses_can = bus_inputs(settings) or wanted_command(settings)
        self._can = DbcLink(settings, self._open_bus) if uses_can else None
        self._shared_bus: SharedBus | None = None
        self._connection: _Connection | None = None
        self._opening: Session | None = None
        self._ending = threading.Lock()
        """Keeps `close` from ending the loop on which `release` waits."""
        self._failure: str | None = _NOT_OPEN
        """Why the link cannot be used; None while it is open."""
        self._on_loss: Callable[[LinkError], None] = lambda _: None
        self._losses_before = Losses()
        self._delayed = 0
        self._traffic: list[SignalBatch] = []
        self._notes: Sequence[str] = ()
        self._flood = ErrorFlood()
        """On a CAN bus that carries only XCP."""

        keys = {*ecu.inputs, *(self._can.codec.converter.slots if self._can else ())}
        writes = bool(ecu.outputs) and not settings.can.listen_only
        self._measures_flag = Signal.OVERRIDE_ACTIVE in keys
        keys |= {Signal.SEGMENT_COUNTER, *[Signal.OVERRIDE_ACTIVE] * writes}  # mixid may add these
        self._signals = [signal for signal in Signal if signal in keys]
        self._epk = ecu.software.epk if ecu.software else None
        self.recording_format = table_format(self._signals, self._epk)
        can_command = writes or bool(self._can and self._can.capabilities.can_command)
        self.tables: ProofTables | None = None
        why_no_proof: str | None = _NO_OUTPUTS if settings.calibration.strategy else NO_PROOF
        if settings.calibration.strategy and ecu.outputs:
            try:
                self.tables, why_no_proof = ProofTables.of(settings, a2l, ecu.outputs), None
            except InputError as error:  # an identification needs no tables
                why_no_proof = f"The tables cannot be proved: {error}."
        self._requests: TableRequests | None = None
        self.capabilities = Capabilities(can_command, why_no_proof)
        self.address = f"XCP on {settings.source}"
        self.address += f" and {self._can.address}" if self._can else ""
        self.warnings = [*a2l.warnings, *(self._can.warnings if self._can else ())]

    @property
    def notes(self) -> Sequence[str]:
        connection = self._connection
        fault = connection.reader.clock_fault if connection else None
        on_can = self._can.notes if self._can else self._flood.notes
        return [*self._notes, *filter(None, [fault]), *on_can]

    @property
    def is_unreleased(self) -> bool:
        return self._failure is not None and self._custody.is_open

    @property
    def is_unattended(self) -> bool:
        connection, opening = self._connection, self._opening
        if not self._custody.is_open or self._custody.awaits_person:
            return False
        if opening and opening.is_ramping_back:
            return opening.is_out_of_reach(self._wiring.now_s())
        return connection is None or connection.session.is_out_of_reach(self._wiring.now_s())

    @property
    def losses(self) -> Losses:
        on_can = self._can.losses if self._can else Losses()
        return Losses(
            *map(sum, zip(self._own_losses(), on_can, (0, self._delayed, 0), strict=True))
        )

    def open(self, on_loss: Callable[[LinkError], None]) -> None:
        self._on_loss = on_loss
        # The ECU is restored on connecting, which must not wait for a bus that it does not need.
        shares_bus = self._settings.xcp.transport == "can"
        try:
            if self._can and shares_bus:
                self._can.open(lambda _: None)
            self._connect()
            if self._can and not shares_bus:
                self._can.open(lambda _: None)
        except (XcpError, LinkError) as error:
            self._failure = str(error)
            self.close()
            raise LinkError(self._failure) from None
        self._failure = None

    def close(self) -> None:
        self._failure = self._failure or _NOT_OPEN
        with self._ending:
            if connection := self._connection:
                connection.loop.run(connection.session.close())
                connection.loop.close()
                self._losses_before, self._connection = self._own_losses(), None
        if self._can:
            self._can.close()

    def poll(self) -> Polled:
        _, session, reader, flag = self._usable_connection()
        # Read before the samples, so that the flag never shows a state that is newer than they.
        hold = session.overrider.hold if session.overrider else Hold.RELEASED
        heard, polled = Heard(), Polled()
        try:
            if session.failure:
                raise LinkError(session.failure)
            if self._can:
                frames, polled = self._can.receive()
                heard = Heard(frames, self._can.clock_offset_s)
            samples = session.take_samples()
            batch = reader.read(samples, heard)
        except ClockJumped:
            raise self._lose(
                "the ECU's clock went back, as after a reset or with a wrong tick"
            ) from None
        except LinkError as error:
            raise self._lose(str(error)) from None
        if batch:
            batch = replace(flag.added_to(batch, hold) if flag else batch, ecu_software=self._epk)
            self._traffic.append(batch)
            if self._requests and (answers := self._requests.answers(session.overrider)):
                batch = replace(batch, answers=answers)
        now_s, overrider = self._wiring.now_s(), session.overrider
        is_late = reader.delay_s(now_s) > max_delay_s(self._settings.limits)
        self._delayed += len(samples) * is_late
        polled = polled._replace(
            batch=batch,
            is_late=is_late or polled.is_late,
            refusal=overrider.refusal_at(now_s) if overrider else None,
            sent=overrider.sent if overrider else Sent(),
            step_s=overrider.step_s if overrider else 0.0,
            is_restoring=hold is not Hold.RELEASED or bool(flag and not flag.is_restored),
            is_writing=hold in (Hold.TAKING, Hold.RESTORING) and not session.is_out_of_reach(now_s),
        )
        fault = reader.clock_fault or (self._can.clock_fault if self._can else None)
        return on_wrong_clock(polled, fault, self.capabilities.can_command)

    def apply(self, approved: Approved) -> None:
        command, request, requests = approved.command, approved.request, self._requests
        if request and not requests:
            raise UnsendableError("XCP carries no calibration frames")
        if command and command.override:
            self._require_within_limits(command)
        if command and self.capabilities.can_command:
            loop, session, *_ = self._usable_connection()
            if session.overrider:
                staged = requests.staged if requests and command.compensate else None
                loop.call_soon(functools.partial(session.overrider.want, command, staged))
        if request and requests:
            loop, session, *_ = self._usable_connection()
            if order := requests.take(request, session.overrider):
                loop.call_soon(order)
        if self._can and not self._failure:
            self._can.apply(replace(approved, request=None))

    def stage(self, approved: ApprovedTables | None) -> None:
        staged = Staged(self.tables, approved) if self.tables and approved else None
        self._requests = TableRequests(staged, self.read_tables) if staged else None

    def read_tables(self) -> Future[Present]:
        """What `tables` hold. Raises LinkError; the future may fail with XcpError or InputError."""
        assert self.tables
        loop, session, *_ = self._usable_connection()
        present = Future[Present]()
        loop.call_soon(functools.partial(session.inquire, self.tables.read, present))
        return present

    def give_way(self, cause: str) -> None:
        """Have the link closed as if it were lost, so that another master can connect."""
        if not self._failure:
            self._lose(cause)

    def take_traffic(self) -> TableLines:
        if self._can:
            self._can.take_traffic()  # the table has its signals
        batches, self._traffic = self._traffic, []
        return TableLines(self._signals, batches)

    def release(self) -> None:
        with self._ending:
            loop, session, *_ = self._connection or self._usable_connection()
            is_restored = loop.run(session.release())
        if self._can:
            self._can.release()
        if not is_restored:
            raise LinkError(session.failure or "the ECU could not be restored")

    def _connect(self) -> None:
        settings, ecu, shared = self._settings, self._ecu, self._shared_bus
        open_bus = (lambda: shared.xcp_port) if shared else None
        transport = self._wiring.new_transport(self._endpoint, open_bus)
        if isinstance(transport, CanTransport):
            transport.flood = self._flood
        master = self._endpoint.new_master(transport)
        session = Session(settings, ecu, master, self._custody)
        with contextlib.ExitStack() as on_failure:
            loop = on_failure.enter_context(contextlib.closing(self._wiring.new_loop()))
            try:
                self._opening = session
                loop.run(session.open())
            finally:
                self._opening = None
            on_failure.pop_all()
        self._notes = session.notes
        codec = self._can.codec if self._can else None
        reader = SignalReader(settings, ecu.inputs, session.acquisition, codec)
        flag = OverrideFlag(self._measures_flag) if session.overrider else None
        self._connection = _Connection(loop, session, reader, flag)

    def _open_bus(self, settings: Settings) -> Bus:
        bus = self._wiring.open_bus(settings)
        if self._ecu.can_ids:
            bus = self._shared_bus = SharedBus(bus, self._ecu.can_ids)
        return bus

    def _usable_connection(self) -> _Connection:
        connection = self._connection
        if self._failure or connection is None:
            raise LinkError(self._failure or _NOT_OPEN)
        return connection

    def _lose(self, cause: str) -> LinkError:
        self._failure = cause
        loss = LinkError(cause)
        self._on_loss(loss)
        return loss

    def _own_losses(self) -> Losses:
        dropped, late, _ = self._losses_before
        if connection := self._connection:
            return Losses(dropped + connection.session.lost, late + connection.reader.late)
        return Losses(dropped, late)

    def _require_within_limits(self, command: Command) -> None:
        """A label is known to hold only what `[limits]` allows. NaN fails too."""
        limits, is_fixed = self._settings.limits, self._settings.procedure.fuel == "fixed"
        if not (
            abs(command.pedal_offset_pct) <= limits.max_pedal_offset_pct
            and abs(command.injection_trim_pct) <= limits.max_trim_pct
            and (is_fixed or command.fixed_injection_ms is None)
            and (self._requests or not command.compensate)
        ):
            raise UnsendableError("it is beyond what the labels may hold. Check [xcp.command]")
