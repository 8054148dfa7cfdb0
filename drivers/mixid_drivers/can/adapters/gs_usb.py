"""candleLight and CANable adapters through libusb, where there is no SocketCAN."""

import functools
from typing import Any

import can
from can.interfaces.gs_usb import GsUsbBus
from gs_usb.constants import GS_CAN_MODE_HW_TIMESTAMP, GS_CAN_MODE_LISTEN_ONLY

from mixid_drivers.can.adapters.base import Adapter


class _PassiveBus(GsUsbBus):
    """python-can's driver, which has no option for it, with its device started as listen-only."""

    @property
    def gs_usb(self) -> Any:
        return self._device

    @gs_usb.setter
    def gs_usb(self, device: Any) -> None:
        flags = GS_CAN_MODE_LISTEN_ONLY | GS_CAN_MODE_HW_TIMESTAMP
        device.start = functools.partial(device.start, flags)
        self._device = device
        self._index = None  # or `shutdown` starts the device once more, in its active mode


class GsUsbAdapter(Adapter):
    """The device returns each frame that it has sent, which shows how far it has got."""

    has_socketcan_errors = True
    bus: GsUsbBus

    def receive(self, timeout_s: float) -> can.Message | None:
        message = self.bus.recv(timeout_s)
        if message is not None and not message.is_rx and self._sent:
            self._confirmed += 1
            self._confirms = True
        return message

    def check(self) -> None:
        """The driver takes a failed read for a quiet bus. This request raises if unplugged."""
        _ = self.bus.gs_usb.device_info

    def discard_unsent(self) -> None:
        self.bus.gs_usb.stop()

    def _open(self, options: dict[str, Any]) -> can.BusABC:
        if not self._opening.passive:
            return super()._open(options)
        bus = _PassiveBus(**options)
        if not bus.gs_usb.device_flags & GS_CAN_MODE_LISTEN_ONLY:
            self._warn_of_active("its firmware has no passive mode")
        return bus

    def _make_passive(self, options: dict[str, Any]) -> None:
        """`_open` does it."""
