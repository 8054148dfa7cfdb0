"""The virtual ECU's memory, as XCP sees it."""

import struct
from collections.abc import Callable
from functools import lru_cache

from mixid.simulator.xcp.labels import EPK_AREA, LAMBDA_RAM, RAM, Area, Label
from mixid.simulator.xcp.protocol import Dialect, Error, RefusalError, require
from mixid.simulator.xcp.software import Software, software_for

WORKING_PAGE, REFERENCE_PAGE = 0, 1


class Memory:
    """The EPK, the measurements, and the characteristics on two pages."""

    def __init__(
        self, dialect: Dialect, measure: Callable[[str], float], on_change: Callable[[], object]
    ) -> None:
        """`measure` gives a measurement's present value. `on_change` follows `ecu_image`."""
        self._order = dialect.order
        self._measure = measure
        self._on_change = on_change
        self._software = software_for(dialect.settings.strategy)
        self.reference = self._software.factory_page(dialect.order)
        self.working = bytearray(self.reference)
        self.ecu_page = self.xcp_page = WORKING_PAGE
        self._images = {area: bytearray(area.size) for area in (RAM, LAMBDA_RAM)}
        self.set_epk(dialect.settings.epk)

    @property
    def ecu_image(self) -> bytes:
        """The page that the ECU works from."""
        return bytes(self.working) if self.ecu_page == WORKING_PAGE else self.reference

    def set_epk(self, text: str) -> None:
        """Replace the software's identifier."""
        self.epk = text
        self._images[EPK_AREA] = bytearray(text.encode().ljust(EPK_AREA.size, b"\0"))

    def switch_ecu_page(self, page: int) -> None:
        """Have the ECU work from that page."""
        self.ecu_page = page
        self._on_change()

    def read(self, address: int, extension: int, size: int) -> bytes:
        """Measurements are taken at this instant."""
        area, measurements = _find(self._software, address, extension, size)
        start = address - area.address
        if area == self._software.area:
            page = self.working if self.xcp_page == WORKING_PAGE else self.reference
            return bytes(page[start : start + size])
        image = self._images[area]
        for label in measurements:
            label.store(image, self._order, [self._measure(label.name)])
        return bytes(image[start : start + size])

    def write(self, address: int, extension: int, data: bytes) -> None:
        """Only the working page can be written."""
        area, _ = _find(self._software, address, extension, len(data))
        require(
            area == self._software.area and self.xcp_page == WORKING_PAGE, Error.WRITE_PROTECTED
        )
        start = address - area.address
        self.working[start : start + len(data)] = data
        self._on_change()


@lru_cache(maxsize=1024)
def _find(software: Software, address: int, extension: int, size: int) -> tuple[Area, list[Label]]:
    """The area that holds all of these bytes, and the measurements among them."""
    for area in (RAM, LAMBDA_RAM, software.area, EPK_AREA):
        if extension == area.extension and 0 <= address - area.address <= area.size - size:
            return area, [
                label
                for label in software.measurements
                if label.area == area
                and -struct.calcsize(label.data_type) < label.address - address < size
            ]
    raise RefusalError(Error.ACCESS_DENIED)
