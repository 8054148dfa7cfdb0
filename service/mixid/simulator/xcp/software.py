"""The virtual ECU's software for each `sim.xcp.strategy`: its labels, and where they lie."""

import functools
from collections.abc import Iterator, Mapping

from mixid.simulator.ecu import lookup
from mixid.simulator.ecu.film_mass import FilmMass
from mixid.simulator.ecu.lookup import Lookup
from mixid.simulator.ecu.strategy import TableStrategy
from mixid.simulator.ecu.x_tau import XTau
from mixid.simulator.xcp import labels
from mixid.simulator.xcp.labels import CALIBRATION_AREA, RAM, UBYTE, UWORD, Axis, Label
from mixid.simulator.xcp.tables import FILM_MASS, X_TAU

ERASED = b"\xff"
TABLES_OFFSET = CALIBRATION_AREA.size
"""Tables follow the labels that every software has, so that those keep their addresses."""
_AREA_WITH_TABLES = CALIBRATION_AREA._replace(size=0x300)
_ALIGNMENT = 2

AXIS_INPUTS = {
    "nmot_w": lookup.SPEED,
    "nmot": lookup.SPEED,
    "rlp_w": lookup.LOAD,
    "tmot": lookup.COOLANT,
}
UNIT_SCALES = {"ms": 0.001}
"""From a table's unit to the one that the ECU computes in."""

_FURTHER_MEASUREMENTS = (
    Label("rlp_w", "Relative air charge after the load filter", 0x18, UWORD, labels.LOAD, area=RAM),
    Label("nmot", "Engine speed, coarse", 0x1A, UBYTE, labels.COARSE_SPEED, area=RAM),
    Label("tans", "Intake air temperature", 0x1B, UBYTE, labels.TEMPERATURE, area=RAM),
)
_LOAD_FILTER_SWITCH = Label(
    "CWRLF", "Code word of the load filter, 0 is off", 0x4C, UBYTE, default=(1,)
)
_FILM_SWITCH = Label(
    "CWWW", "Code word of the film compensation, 0 is off", 0x4D, UBYTE, default=(1,)
)


class Software:
    """With no strategy, the ECU compensates as on CAN, and three labels only switch that off."""

    strategy: type[TableStrategy] | None = None
    film_switches: tuple[str, ...] = ("KFBAKL", "KFVAKL")
    """The film compensation is off while all of these are 0."""
    load_filter_switch = "ZKRLF"

    def __init__(self) -> None:
        self.area = CALIBRATION_AREA
        self.measurements: tuple[Label, ...] = labels.MEASUREMENTS
        self.characteristics: tuple[Label, ...] = labels.CHARACTERISTICS
        self.shared_axes: dict[Label, Axis] = {}
        self.tables: dict[str, Label] = {}
        """By mixid's name of the quantity."""

    @functools.cached_property
    def labels(self) -> dict[str, Label]:
        """All of them, by name."""
        return {
            it.name: it for it in (*self.measurements, *self.characteristics, *self.shared_axes)
        }

    def factory_page(self, order: str) -> bytes:
        """The calibration memory with every default."""
        image = bytearray(ERASED * self.area.size)
        for label in (*self.characteristics, *self.shared_axes):
            image[label.offset : label.offset + len(label.head)] = label.head
            label.store(image, order, label.default)
        return bytes(image)

    def lookups(self, image: bytes | bytearray, order: str) -> dict[str, Lookup]:
        """The tables that a page holds, axes included."""
        return {name: self._lookup(label, image, order) for name, label in self.tables.items()}

    def _lookup(self, label: Label, image: bytes | bytearray, order: str) -> Lookup:
        axes = [
            (
                AXIS_INPUTS[axis.measurement],
                self.labels[axis.shared].load(image, order) if axis.shared else points,
            )
            for axis, points in zip(label.axes, label.axis_points(image), strict=True)
        ]
        scale = UNIT_SCALES.get(label.conversion.unit, 1.0)
        return Lookup(label.rows([scale * value for value in label.load(image, order)]), axes)


class _WithTables(Software):
    load_filter_switch = _LOAD_FILTER_SWITCH.name

    def __init__(
        self,
        strategy: type[TableStrategy],
        tables: Mapping[str, Label],
        film_switch: Label | None = None,
    ) -> None:
        super().__init__()
        replaced = {*Software.film_switches, Software.load_filter_switch}
        common = [it for it in self.characteristics if it.name not in replaced]
        common.append(_LOAD_FILTER_SWITCH)
        if film_switch:
            common.append(film_switch)
            self.film_switches = (film_switch.name,)
        shared = list({axis: 0 for it in tables.values() for axis in it.axes if axis.shared})
        placed = _in_a_row(*tables.values(), *map(_axis_label, shared))
        self.strategy, self.area = strategy, _AREA_WITH_TABLES
        self.tables = {name: next(placed) for name in tables}
        self.shared_axes = dict(zip(placed, shared, strict=True))
        self.measurements += _FURTHER_MEASUREMENTS
        self.characteristics = (
            *(it._replace(area=self.area) for it in common),
            *self.tables.values(),
        )


@functools.cache
def software_for(strategy: str | None) -> Software:
    """`strategy` is `sim.xcp.strategy`."""
    if strategy is None:
        return Software()
    if strategy == "x-tau":
        return _WithTables(XTau, X_TAU, _FILM_SWITCH)
    return _WithTables(FilmMass, FILM_MASS)


def _axis_label(axis: Axis) -> Label:
    meaning = f"Shared axis over {axis.measurement}"
    return Label(axis.shared, meaning, 0, UWORD, axis.conversion, default=axis.points, counted=True)


def _in_a_row(*unplaced: Label) -> Iterator[Label]:
    offset = TABLES_OFFSET
    for label in unplaced:
        yield label._replace(offset=offset, area=_AREA_WITH_TABLES)
        offset += label.size + label.size % _ALIGNMENT
