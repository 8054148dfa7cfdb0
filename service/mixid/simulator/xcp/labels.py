"""The virtual ECU's events, measurements and characteristics, named in the manner of Bosch."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

from mixid.simulator import frames
from mixid.simulator.faults import Fault

MODULE = "mixid_virtual_ecu"


class Event(NamedTuple):
    """An instant at which DAQ lists can be sampled. Its number is its place in `EVENTS`."""

    name: str
    period_ms: int
    """0 for the segment marks."""
    stopped_by: tuple[Fault, ...]


EVENTS = (
    Event("segment", 0, (Fault.SEGMENT_STALE, Fault.INJECTION_STALE)),
    Event("2ms", 2, (Fault.HFM_STALE,)),
    Event("5ms", 5, (Fault.LAMBDA_STALE,)),
    Event("20ms", 20, (Fault.STATUS_STALE,)),
    Event("1ms", 1, ()),
)
SEGMENT_EVENT = 0


class Area(NamedTuple):
    """A stretch of the ECU's memory."""

    address: int
    extension: int
    size: int


EPK_AREA = Area(0x80_0000, 0, 0x40)
CALIBRATION_AREA = Area(0x81_C000, 1, 0x60)
RAM = Area(0x38_0000, 0, 0x20)
LAMBDA_RAM = Area(0x38_0000, 2, 0x08)
"""Only its extension tells it from `RAM`, so a master that drops that reads wrong values."""


class Conversion(NamedTuple):
    """physical = raw * step + offset. `kind` is how the A2L states that."""

    name: str
    kind: str
    unit: str = ""
    step: float = 1.0
    offset: float = 0.0


NUMBER = Conversion("dez", "IDENTICAL")
SWITCH = Conversion("off_on", "TAB_VERB")
SWITCH_WORDS = ("off", "on")
SPEED = Conversion("nmot_uw_q0p25", "RAT_FUNC", "1/min", 0.25)
COARSE_SPEED = Conversion("nmot_ub_q40", "RAT_FUNC", "1/min", 40)
LOAD = Conversion("rel_uw_q0p0234", "RAT_FUNC", "%", 0.0234375)
TIME = Conversion("ti_uw_q0p001", "RAT_FUNC", "ms", 0.001)
SECONDS = Conversion("t_f32", "IDENTICAL", "s")
FLOW = Conversion("ms_uw_q0p031", "LINEAR", "kg/h", 0.03125)
LAMBDA = Conversion("lam_uw_b16", "RAT_FUNC", "", 1 / 4096)
PRESSURE = Conversion("p_uw_q0p039", "RAT_FUNC", "hPa", 0.0390625)
TEMPERATURE = Conversion("temp_ub_q0p75_o48", "RAT_FUNC", "degC", 0.75, -48)
VOLTAGE = Conversion("ub_ub_q0p05_o6", "LINEAR", "V", 0.05, 6)
FACTOR = Conversion("fak_ub_b2", "RAT_FUNC", "", 1 / 128)
FINE_FACTOR = Conversion("fak_uw_b16", "RAT_FUNC", "", 1 / 4096)
PEDAL = Conversion("ped_sw_q0p01", "LINEAR", "%", 0.01)

UBYTE, UWORD, SWORD, FLOAT = "B", "H", "h", "f"
"""The data types, as `struct` has them."""
_RAW_RANGES = {UBYTE: (0, 0xFF), UWORD: (0, 0xFFFF), SWORD: (-0x8000, 0x7FFF), FLOAT: (0, 10)}


STD_AXIS, FIX_AXIS, COM_AXIS = "STD_AXIS", "FIX_AXIS", "COM_AXIS"
"""An axis's points are bytes in its table's record, evenly spaced, or a label of their own."""


class Axis(NamedTuple):
    """An axis of a curve or map."""

    measurement: str
    conversion: Conversion
    points: tuple[float, ...]
    kind: str = STD_AXIS
    shared: str = ""
    """The label that holds the points of a `COM_AXIS`."""

    @property
    def raw_points(self) -> list[int]:
        """As the ECU counts them."""
        return [int(_raw(point, UWORD, self.conversion)) for point in self.points]


class Label(NamedTuple):
    """A measurement, a characteristic, or the points of a shared axis."""

    name: str
    meaning: str
    offset: int
    """From the start of its area."""
    data_type: str
    conversion: Conversion = NUMBER
    mask: int = 0
    """Its one bit, if it shares a word with others."""
    area: Area = CALIBRATION_AREA
    default: tuple[float, ...] = (0,)
    """In the order of the memory."""
    limits: tuple[float, float] | None = None
    axes: tuple[Axis, ...] = ()
    """All of one kind."""
    by_rows: bool = False
    """Whether a map's first axis runs fastest in memory."""
    counted: bool = False
    """Whether a byte with the number of its values comes first, as in a shared axis."""

    @property
    def address(self) -> int:
        """Of its first byte."""
        return self.area.address + self.offset

    @property
    def physical_range(self) -> tuple[float, float]:
        """Its limits, or else all that it can hold."""
        low, high = (0, 1) if self.mask else _RAW_RANGES[self.data_type]
        _, _, _, step, offset = self.conversion
        return self.limits or (low * step + offset, high * step + offset)

    @property
    def own_axes(self) -> tuple[Axis, ...]:
        """Those that its record holds."""
        return self.axes if self.axes and self.axes[0].kind == STD_AXIS else ()

    @property
    def head(self) -> bytes:
        """What its record holds ahead of the values: each axis's length, then their points."""
        counts = [len(self.default)] if self.counted else [len(it.points) for it in self.own_axes]
        head = bytes([*counts, *(raw for axis in self.own_axes for raw in axis.raw_points)])
        return head + bytes(-len(head) % struct.calcsize(self.data_type))

    @property
    def size(self) -> int:
        """Of its record, in bytes."""
        return len(self.head) + struct.calcsize(self._layout("<"))

    def axis_points(self, image: bytes | bytearray) -> list[Sequence[float]]:
        """The points of each axis. Those in its record are read from an image of its area."""
        raws = iter(image[self.offset + len(self.axes) :])
        return [
            [next(raws) * axis.conversion.step + axis.conversion.offset for _ in axis.points]
            if axis.kind == STD_AXIS
            else axis.points
            for axis in self.axes
        ]

    def rows(self, values: Sequence[float]) -> list[Sequence[float]]:
        """Values in the memory's order, as a row along the first axis per point of the second."""
        count = len(self.axes[1].points) if len(self.axes) > 1 else 1
        width = len(values) // count
        if self.by_rows:
            return [values[row * width : (row + 1) * width] for row in range(count)]
        return [values[row::count] for row in range(count)]

    def load(self, image: bytes | bytearray, order: str) -> list[float]:
        """Its physical values in an image of its area."""
        raws = struct.unpack_from(self._layout(order), image, self._values_offset())
        if self.mask:
            return [float(bool(raws[0] & self.mask))]
        return [raw * self.conversion.step + self.conversion.offset for raw in raws]

    def store(self, image: bytearray, order: str, values: Sequence[float]) -> None:
        """Put physical values into an image of its area."""
        layout, offset = self._layout(order), self._values_offset()
        raws = [_raw(value, self.data_type, self.conversion) for value in values]
        if self.mask:
            (word,) = struct.unpack_from(layout, image, offset)
            raws = [word | self.mask if raws[0] else word & ~self.mask]
        struct.pack_into(layout, image, offset, *raws)

    def _layout(self, order: str) -> str:
        return f"{order}{len(self.default)}{self.data_type}"

    def _values_offset(self) -> int:
        if not (self.axes or self.counted):
            return self.offset
        ahead = self.counted + sum(1 + len(axis.points) for axis in self.own_axes)
        return self.offset + ahead + -ahead % struct.calcsize(self.data_type)


def _raw(value: float, data_type: str, conversion: Conversion) -> float:
    """Rounded, and held at the ends of the type's range."""
    low, high = _RAW_RANGES[data_type]
    raw = min(max((value - conversion.offset) / conversion.step, low), high)
    return raw if data_type == FLOAT else round(raw)


FUNCTION_FLAGS = {
    "B_lr": ("Lambda control", frames.LAMBDA_CONTROL),
    "B_lra": ("Lambda adaptation", frames.LAMBDA_ADAPTATION),
    "B_te": ("Canister purge", frames.PURGE),
    "B_agr": ("External EGR", frames.EGR),
    "B_uk": ("Film compensation", frames.FILM_COMPENSATION),
    "B_nsp": ("Post-injection", frames.POST_INJECTION),
    "B_rlf": ("Load filter", frames.LOAD_FILTER),
}

MEASUREMENTS = (
    Label("nmot_w", "Engine speed", 0x00, UWORD, SPEED, area=RAM),
    Label("rl_w", "Relative air charge", 0x02, UWORD, LOAD, area=RAM),
    Label("te_w", "Effective injection time of the firing cylinder", 0x04, UWORD, TIME, area=RAM),
    Label("ti_w", "Injection time with dead time", 0x06, UWORD, TIME, area=RAM),
    Label("tvub_w", "Injector dead time", 0x08, UWORD, TIME, area=RAM),
    Label("segctr", "Segment counter", 0x0A, UBYTE, area=RAM),
    Label("zbank", "Bank of the firing cylinder", 0x0B, UBYTE, area=RAM),
    Label("zzyl", "Place of the firing cylinder in the firing order", 0x0C, UBYTE, area=RAM),
    Label("mshfm_w", "Air mass flow at the HFM", 0x10, UWORD, FLOW, area=RAM),
    Label("ps_w", "Manifold pressure", 0x12, UWORD, PRESSURE, area=RAM),
    Label("tmot", "Coolant temperature", 0x14, UBYTE, TEMPERATURE, area=RAM),
    Label("ub", "Battery voltage", 0x15, UBYTE, VOLTAGE, area=RAM),
    *(
        Label(name, f"{function} is active", 0x16, UWORD, mask=bit << 4, area=RAM)
        for name, (function, bit) in FUNCTION_FLAGS.items()
    ),
    Label("lamsoni_w", "Lambda of bank 1", 0x00, UWORD, LAMBDA, area=LAMBDA_RAM),
    Label("lamsoni2_w", "Lambda of bank 2", 0x02, UWORD, LAMBDA, area=LAMBDA_RAM),
    Label("B_sbbvk", "Lambda sensor of bank 1 is ready", 0x04, UBYTE, mask=0x01, area=LAMBDA_RAM),
    Label("B_sbbvk2", "Lambda sensor of bank 2 is ready", 0x04, UBYTE, mask=0x02, area=LAMBDA_RAM),
)

POST_INJECTION_OFF_PCT = 100.0
"""No rise in load reaches a DRLMIN of this or more."""

CHARACTERISTICS = (
    Label("NMAX", "Speed limit", 0x00, UWORD, SPEED, default=(6800,)),
    Label("TMLUE", "Coolant temperature for the fan", 0x02, UBYTE, TEMPERATURE, default=(96,)),
    Label(
        "FRKAP", "Factor on the fuel", 0x03, UBYTE, FACTOR, default=(129 / 128,), limits=(0.5, 1.5)
    ),
    Label("NLLSOL", "Idle speed", 0x04, UBYTE, COARSE_SPEED, default=(760,)),
    Label("CLRS", "Code word of lambda control, 0 is off", 0x05, UBYTE, default=(5,)),
    Label("PEDOFS", "Offset on the pedal", 0x06, SWORD, PEDAL, limits=(-25, 25)),
    Label("NOLRA", "Lambda adaptation is barred unless 0", 0x08, UBYTE),
    Label("CWKLIMA", "Code word of the air conditioning", 0x09, UBYTE, default=(0xA7,)),
    Label("SWSLP", "Secondary air is enabled", 0x0A, UWORD, mask=0x0001, default=(1,)),
    Label("SWTEV", "Canister purge is enabled", 0x0A, UWORD, mask=0x0004, default=(1,)),
    Label("SWAGR", "External EGR is enabled", 0x0A, UWORD, SWITCH, mask=0x0100, default=(1,)),
    Label("SWKR", "Knock control is enabled", 0x0A, UWORD, mask=0x8000, default=(1,)),
    Label(
        "KFBAKL",
        "Film compensation in acceleration",
        0x0C,
        UWORD,
        FINE_FACTOR,
        default=(2.5, 1.75, 1.0, 2.25, 1.5, 0.875, 2.0, 1.25, 0.75, 1.875, 1.125, 0.625),
        axes=(
            Axis("nmot_w", COARSE_SPEED, (800, 2000, 4000, 6000)),
            Axis("tmot", TEMPERATURE, (-12, 30, 90)),
        ),
    ),
    Label("UBMIN", "Least battery voltage", 0x2E, UBYTE, VOLTAGE, default=(9,)),
    Label(
        "KFVAKL",
        "Film compensation in deceleration",
        0x2F,
        UBYTE,
        FACTOR,
        default=(1.75, 1.5, 1.25, 1.0, 0.75),
        axes=(Axis("tmot", TEMPERATURE, (-30, 0, 30, 60, 90)),),
    ),
    Label("RLMAX", "Greatest air charge", 0x3A, UWORD, LOAD, default=(120,)),
    Label("DRLMIN", "Least rise in load for a post-injection", 0x3C, UWORD, LOAD, default=(3,)),
    Label("ZKRLF", "Time constant of the load filter", 0x40, FLOAT, SECONDS, default=(0.12,)),
    Label("TEMIN", "Shortest injection time", 0x44, UWORD, TIME, default=(0.4,)),
    Label("TEFIX", "Fixed effective injection time", 0x46, UWORD, TIME, limits=(0, 40)),
    Label("CWTEFIX", "TEFIX is used unless 0", 0x48, UBYTE, limits=(0, 1)),
    Label("TMKS", "Coolant temperature of a cold start", 0x49, UBYTE, TEMPERATURE, default=(15,)),
    Label("WDCTR", "Watchdog counter of the test bench", 0x4A, UWORD),
)

LABELS = {label.name: label for label in (*MEASUREMENTS, *CHARACTERISTICS)}
