"""What an A2L says about an ECU."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple, Protocol

from mixid_drivers.a2l.lookup_table import LookupTable
from mixid_drivers.a2l.objects import Characteristic, Measurement
from mixid_drivers.a2l.protocols import XCP

__all__ = [
    "ByteOrder",
    "CanTransport",
    "Catalogue",
    "Characteristic",
    "Description",
    "Endpoint",
    "Epk",
    "Event",
    "Measurement",
    "XcpDescription",
]

ByteOrder = Literal["little", "big"]


@dataclass(frozen=True)
class Epk:
    """The text that identifies the ECU's software, and where the ECU keeps it."""

    text: str
    address: int | None


@dataclass(frozen=True)
class Event:
    """An event channel (raster) on which the ECU can sample measurements."""

    name: str
    short_name: str
    channel: int
    period_s: float | None  # None if it is not cyclic


class Endpoint(NamedTuple):
    host: str | None
    port: int


@dataclass(frozen=True)
class CanTransport:
    """XCP_ON_CAN. The identifiers are without the A2L's flag for 29 bits."""

    command_id: int | None = None
    response_id: int | None = None
    extended: bool = False
    bitrate: int | None = None
    is_fd: bool = False
    data_bitrate: int | None = None
    needs_full_frames: bool = False
    daq_ids: Mapping[int, int] = field(default_factory=dict)  # fixed identifiers, by DAQ list


@dataclass(frozen=True)
class XcpDescription:
    """The facts of IF_DATA XCP or XCPplus. Each is None or empty where the file lacks it."""

    timeouts_s: Mapping[str, float] = field(default_factory=dict)  # T1, by "udp", "tcp" or "can"
    segments: tuple[int, ...] = ()  # the numbers by which XCP knows the memory segments
    reference_pages: frozenset[tuple[int, int]] = frozenset()  # each as its segment and number
    byte_order: ByteOrder | None = None
    address_granularity: int | None = None  # bytes per address
    timestamp_bytes: int | None = None
    timestamp_tick_s: float | None = None
    identification: int | None = None  # the type of a DAQ packet's identification field, by code
    udp: Endpoint | None = None
    tcp: Endpoint | None = None
    can: CanTransport | None = None


class Catalogue(Protocol):
    """A file's objects. Each is read when it is asked for, so a flawed one spoils no other."""

    def measurement(self, label: str) -> Measurement: ...

    def characteristic(self, label: str) -> Characteristic: ...

    def table(self, label: str) -> LookupTable: ...

    def labels(self, kind: str) -> Mapping[str, str]: ...


@dataclass(frozen=True)
class Description:
    path: Path
    epk: Epk | None
    events: tuple[Event, ...]
    protocols: tuple[str, ...]  # those that it has IF_DATA for, such as "XCP", "CCP" or "ETK"
    xcp: XcpDescription
    byte_order: ByteOrder  # of the objects that name none of their own
    warnings: tuple[str, ...]
    catalogue: Catalogue = field(repr=False)

    @property
    def denies_xcp(self) -> bool:
        """It has other protocols only. A file that names none may well be an XCP slave's."""
        return bool(self.protocols) and XCP not in self.protocols

    def measurement(self, label: str) -> Measurement:
        """Raises InputError with the nearest names, or with why this one cannot be used."""
        return self.catalogue.measurement(label)

    def characteristic(self, label: str) -> Characteristic:
        """Raises InputError with the nearest names, or with why this one cannot be used."""
        return self.catalogue.characteristic(label)

    def table(self, label: str) -> LookupTable:
        """A characteristic with its axes. Raises InputError as above, also for a flawed axis."""
        return self.catalogue.table(label)

    @property
    def measurement_labels(self) -> Mapping[str, str]:
        """Each label's long identifier. An array is listed once, by its name or first element."""
        return self.catalogue.labels("MEASUREMENT")

    @property
    def characteristic_labels(self) -> Mapping[str, str]:
        """Each label's long identifier."""
        return self.catalogue.labels("CHARACTERISTIC")
