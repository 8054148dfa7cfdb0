"""Answers a proof's requests for an ECU on XCP, as an ECU on CAN does itself. It never blocks.

A request means the staged tables as a whole, and is repeated until it is answered.
"""

from collections.abc import Callable
from concurrent.futures import Future

from mixid.ecu.xcp.override import Overrider
from mixid.ecu.xcp.proof_tables import Present, Staged
from mixid.model.changeover import Reading
from mixid.signals import CompensationAnswer, CompensationRequest, Operation
from mixid_drivers.errors import InputError


class TableRequests:
    """Those of one proof. It lives in the control cycle, and outlasts a connection."""

    def __init__(self, staged: Staged, read: Callable[[], Future[Present]]) -> None:
        self.staged = staged
        self._read = read
        self._reading: Future[Present] | None = None
        self._open: CompensationRequest | None = None

    def take(
        self, request: CompensationRequest, overrider: Overrider | None
    ) -> Callable[[], None] | None:
        """Gives what is to be called on the link's event loop. Raises LinkError."""
        self._open = request
        match request.operation:
            case Operation.READ if not self._reading:
                self._reading = self._read()
            case Operation.COMMIT if overrider:
                return overrider.change_tables
            case Operation.KEEP if overrider:
                return overrider.keep_tables
        return None

    def answers(self, overrider: Overrider | None) -> tuple[CompensationAnswer, ...]:
        if not (self._open and overrider):
            return ()
        request, value = self._open, None
        match request.operation:
            case Operation.READ:
                value = self._take_reading()
            case Operation.COMMIT if overrider.has_new_tables:
                value = Reading.NEW
            case Operation.KEEP if overrider.keeps_tables:
                value = Reading.NEW
        if value is None:
            return ()
        self._open = None
        return (CompensationAnswer(request._replace(value=value), 0),)

    def _take_reading(self) -> Reading | None:
        if not (self._reading and self._reading.done()):
            return None
        reading, self._reading = self._reading, None
        if reading.exception():  # the next repeat reads again
            return None
        changeover = self.staged.approved.changeover
        try:
            is_old, is_new = (
                self.staged.holds(reading.result(), it) for it in (changeover.old, changeover.new)
            )
        except InputError:
            return Reading.OTHER
        return Reading.OLD if is_old else Reading.NEW if is_new else Reading.OTHER
