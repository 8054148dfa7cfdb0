"""PEAK's adapters through the PCAN-Basic library."""

from typing import Any

import can
from can.interfaces.pcan import PcanBus, basic

from mixid_drivers.can.adapters.base import Adapter, BusError, bus_off

_GONE = (basic.PCAN_ERROR_ILLHW, basic.PCAN_ERROR_NODRIVER, basic.PCAN_ERROR_INITIALIZE)


class PcanAdapter(Adapter):
    """The driver's `state` never changes, so this asks the library for the controller's status."""

    bus: PcanBus

    @property
    def is_drained(self) -> bool:
        """A controller whose frame nobody acknowledges turns error-passive, and keeps trying."""
        return not self._status() & (basic.PCAN_ERROR_BUSPASSIVE | basic.PCAN_ERROR_BUSOFF)

    def check(self) -> None:
        status = self._status()
        if status in _GONE:
            raise BusError(f"the CAN interface {self.name} is down: it is unplugged")
        if status & basic.PCAN_ERROR_BUSOFF:
            raise bus_off(self.name)

    def discard_unsent(self) -> None:
        self.bus.reset()  # type: ignore[no-untyped-call]

    def _open(self, options: dict[str, Any]) -> can.BusABC:
        uses_table = not (options.get("fd") or options.get("timing"))
        if uses_table and options["bitrate"] not in basic.PCAN_BITRATES:
            rates = ", ".join(map(str, sorted(basic.PCAN_BITRATES)))
            raise BusError(
                f"cannot open pcan channel {self.name}: its driver would take 500000 bit/s for"
                f" {options['bitrate']}; set can.bitrate to one of {rates}"
            )
        return super()._open(options)

    def _status(self) -> int:
        return int(self.bus.status())  # type: ignore[no-untyped-call]
