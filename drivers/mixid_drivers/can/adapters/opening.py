"""Opens one channel of an adapter, once its driver is installed and its bit rate is known."""

import importlib
import importlib.util
import inspect
import sys
from collections.abc import Mapping
from typing import Any, Protocol

import can

from mixid_drivers.can.adapters.base import Adapter, BusError, Opening, cause_of

# Each is imported only when used, since it imports its driver.
_CLASSES = {
    "gs_usb": "gs_usb.GsUsbAdapter",
    "pcan": "pcan.PcanAdapter",
    "slcan": "slcan.SlcanAdapter",
    "socketcan": "local.SocketCanAdapter",
    "socketcand": "socketcand.SocketcandAdapter",
    "udp_multicast": "local.MulticastAdapter",
    "virtual": "local.LocalAdapter",
}
# The module that an interface needs, and the package that holds it.
_PACKAGES = {
    "canalystii": ("canalystii", "canalystii"),
    "cantact": ("cantact", "cantact"),
    "gs_usb": ("gs_usb", "gs-usb"),
    "neovi": ("ics", "python-ics"),
    "nixnet": ("nixnet", "nixnet"),
    "udp_multicast": ("msgpack", "msgpack"),
    **dict.fromkeys(("robotell", "seeedstudio", "serial", "slcan"), ("serial", "pyserial")),
}
_VENDOR_LIBRARIES = {
    "gs_usb": "libusb",
    "ixxat": "Ixxat's VCI, which is for Windows only,",
    "kvaser": "Kvaser's CANlib",
    "pcan": "PEAK's PCAN-Basic",
    "vector": "Vector's XL Driver Library, which is for Windows only,",
}
# The drivers that assume a bit rate if they are given none. Others' signatures show if they do.
_ASSUME_BITRATE = frozenset(
    {"cantact", "etas", "gs_usb", "iscan", "ixxat", "kvaser", "neousys", "nixnet", "pcan"}
    | {"seeedstudio", "systec", "usb2can"}
)
_ASSUME_FD_BITRATES = frozenset({"etas", "ixxat", "kvaser", "vector"})


class AdapterConfig(Protocol):
    """Which adapter to open, and its first channel."""

    @property
    def interface(self) -> str: ...
    @property
    def channel(self) -> str: ...
    @property
    def bitrate(self) -> int | None: ...
    @property
    def fd(self) -> bool: ...
    @property
    def options(self) -> Mapping[str, object]: ...


def open_adapter(
    config: AdapterConfig,
    name: str,
    options: Mapping[str, object],
    *,
    passive: bool = False,
    urgent: bool = False,
) -> Adapter:
    """Open the channel `name`, or raise BusError. `options` add to those of the config."""
    interface = config.interface
    given = {**config.options, **options, "interface": interface, "channel": name}
    if config.bitrate is not None:
        given["bitrate"] = config.bitrate
    if config.fd:
        given["fd"] = True
    try:
        arguments = dict(can.util.load_config(config=given))  # adds python-can's own settings
        del arguments["interface"]
        if lack := _missing_bitrate(interface, arguments) or _missing_driver(interface):
            raise BusError(f"cannot open {interface} channel {name}: {lack}")
        return _class_of(interface)(Opening(interface, name, arguments, passive, urgent))
    except Exception as error:  # vendors' libraries raise anything
        raise cannot_open(interface, name, error) from None


def cannot_open(interface: str, name: str, error: Exception) -> BusError:
    """The error for a channel that fails as it is opened."""
    if isinstance(error, BusError):
        return error
    library = _VENDOR_LIBRARIES.get(interface)
    cure = f"that {library} is installed" if library else "that the interface is up"
    return BusError(
        f"cannot open {interface} channel {name}: {cause_of(error)}; check [can], and {cure}"
    )


def _class_of(interface: str) -> type[Adapter]:
    if interface not in _CLASSES:
        return Adapter
    module, name = _CLASSES[interface].split(".")
    found: type[Adapter] = getattr(importlib.import_module(f"{__package__}.{module}"), name)
    return found


def _missing_driver(interface: str) -> str | None:
    if interface == "socketcan" and sys.platform != "linux":
        return "SocketCAN exists only on Linux; set can.interface to this computer's adapter"
    if interface not in _PACKAGES:
        return None
    module, package = _PACKAGES[interface]
    if importlib.util.find_spec(module):
        return None
    return f"its driver needs the package {package}; run `pip install {package}` where mixid is"


def _missing_bitrate(interface: str, arguments: Mapping[str, Any]) -> str | None:
    """A controller at a wrong bit rate destroys the frames of all other nodes."""
    is_fd = arguments.get("fd")
    if arguments.get("timing") or (interface == "pcan" and is_fd):  # pcan takes only timings then
        return None
    needs_both = is_fd and interface in _ASSUME_FD_BITRATES
    if not arguments.get("bitrate") and (needs_both or _assumes_bitrate(interface)):
        return "its driver would guess the bit rate; set can.bitrate"
    if needs_both and not arguments.get("data_bitrate"):
        return "its driver would guess the bit rate of CAN FD data; set can.options.data_bitrate"
    return None


def _assumes_bitrate(interface: str) -> bool:
    module, name = can.interfaces.BACKENDS[interface]
    if module.startswith("can.interfaces."):
        return interface in _ASSUME_BITRATE
    plugin = getattr(importlib.import_module(module), name)
    bitrate = inspect.signature(plugin).parameters.get("bitrate")
    return bitrate is not None and isinstance(bitrate.default, int | float)
