"""One channel of a CAN adapter, as far as all interfaces of python-can agree."""

import contextlib
from typing import Any, NamedTuple

import can

from mixid_drivers.can.frame import Frame

# The options that make a driver keep its controller from acknowledging and from sending errors.
_PASSIVE_OPTIONS: dict[str, dict[str, object]] = {
    "cantact": {"monitor": True},
    "kvaser": {"driver_mode": False},
    "nixnet": {"listen_only": True},
    "pcan": {"state": can.BusState.PASSIVE},
    "seeedstudio": {"operation_mode": "silent"},
    "slcan": {"listen_only": True},
    "systec": {"state": can.BusState.PASSIVE},
    "vector": {"listen_only": True},
}
# vector is missing because its flush_tx_buffer puts a frame on the bus.
_CAN_FLUSH = frozenset({"etas", "ixxat", "kvaser", "systec"})


class BusError(Exception):
    """The bus cannot be used. The message is one line that names the channel and the cause."""


class Opening(NamedTuple):
    """Which channel to open, and what for."""

    interface: str
    name: str
    options: dict[str, Any]
    """The arguments of python-can's driver, `channel` included."""
    passive: bool
    """Only to listen, so the controller should not even acknowledge frames."""
    urgent: bool
    """Only to send a release, so every wait and check that can be left out is."""


class Adapter:
    """A python-can bus. A subclass makes up for what its driver hides or does not do.

    One thread calls `receive`, `burst` and `check`, and one other may call `send` and `is_drained`.
    Every method may raise whatever the driver raises.
    """

    is_local = False
    """The kernel or the process itself is the driver. A send then never blocks, a frame gets its
    timestamp on arrival, and `is_rx` only tells whether it comes from another computer."""
    has_socketcan_errors = False
    """An error frame's identifier is SocketCAN's error class."""

    def __init__(self, opening: Opening) -> None:
        self.name = opening.name
        self.warnings: list[str] = []
        """What the user should know about how the channel was opened."""
        self.backlog_s = 0.0
        """How long received frames have waited, where their timestamps do not show it."""
        self._opening = opening
        self._lost = 0
        self._sent = self._confirmed = 0
        self._confirms = False
        """The adapter has been seen to confirm what it is sent. Many models never do."""
        options = dict(opening.options)
        if opening.passive:
            self._make_passive(options)
        self.bus = self._open(options)

    @property
    def lost(self) -> int:
        """Frames that were lost before `receive` could return them."""
        return self._lost

    @property
    def is_drained(self) -> bool:
        """Nothing that was sent is known to be still on its way to the bus."""
        return not self._confirms or self._confirmed >= self._sent

    def receive(self, timeout_s: float) -> can.Message | None:
        """The next frame, or None after the time-out."""
        return self.bus.recv(timeout_s)

    def burst(self) -> list[Frame]:
        """The frames that wait behind the last one, if the adapter has a quicker way to them."""
        return []

    def check(self) -> None:
        """Raise if the adapter has a fault that `receive` hides. Called while no frame comes."""
        with contextlib.suppress(NotImplementedError):
            if self.bus.state is can.BusState.ERROR:
                raise bus_off(self.name)

    def send(self, message: can.Message, timeout_s: float) -> None:
        """Hand a frame to the driver. Many drivers ignore the time-out, and block."""
        self._sent += 1
        self.bus.send(message, timeout_s)

    def discard_unsent(self) -> None:
        """Take back what was sent and has not reached the bus, as far as the driver can."""
        if self._opening.interface in _CAN_FLUSH:
            self.bus.flush_tx_buffer()

    def close(self) -> None:
        """Free the adapter. It may block."""
        self.bus.shutdown()

    def _open(self, options: dict[str, Any]) -> can.BusABC:
        return can.Bus(interface=self._opening.interface, ignore_config=True, **options)

    def _make_passive(self, options: dict[str, Any]) -> None:
        interface = self._opening.interface
        if interface in _PASSIVE_OPTIONS:
            options.update(_PASSIVE_OPTIONS[interface])
        else:
            self._warn_of_active(f"the {interface} driver has no passive mode")

    def _warn_of_active(self, why: str) -> None:
        self.warnings.append(
            f"{self.name} sends no frame, but may acknowledge frames, and at a wrong bit rate"
            f" disturb the bus: {why}"
        )


def bus_off(name: str) -> BusError:
    """The error for a controller that has left the bus."""
    return BusError(f"{name} is bus-off; check wiring, termination and bit rate")


def interface_down(name: str, error: Exception) -> BusError:
    """The error for a driver that has failed."""
    if isinstance(error, BusError):
        return error
    return BusError(f"the CAN interface {name} is down: {cause_of(error)}")


def cause_of(error: Exception) -> str:
    """An error of any driver in one line."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())
