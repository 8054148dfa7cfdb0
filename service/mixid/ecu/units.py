"""The physical quantities of the inputs: their units and what values an engine can give."""

import functools
import math
import re
import unicodedata
from enum import Enum, auto
from typing import NamedTuple

from mixid_drivers.errors import InputError
from mixid_drivers.logs.columns import UNSCALED
from mixid_drivers.text import encoding_advice
from mixid_drivers.toml_text import toml_value

_KG_PER_LB = 0.45359237
FUEL_RATIOS = {"gasoline": 14.7, "E85": 9.8, "ethanol": 9.0, "methanol": 6.4}
"""A meter measures lambda and multiplies it by one of these, whatever the engine burns."""
_USUAL_MG_PER_STROKE = (10, 10_000)
_GAUGE = re.compile(r"(kpa|hpa|mbar|bar|psi|inhg)(g|gauge|rel|relative|ü)")


class Form(Enum):
    """What a unit needs beyond a factor and an offset."""

    LINEAR = auto()
    AIR_FUEL_RATIO = auto()
    RECIPROCAL = auto()
    PER_STROKE = auto()


class Unit(NamedTuple):
    """How a value becomes one in mixid's unit."""

    factor: float = 1.0
    offset: float = 0.0
    form: Form = Form.LINEAR


class Quantity(NamedTuple):
    """A physical quantity, with its units and its plausible values."""

    unit: str
    """The unit that mixid computes in."""
    units: dict[str, Unit]
    """The spellings of a unit stand in one key, parted by "|"; the first is shown to users."""
    possible: tuple[float, float] = (-math.inf, math.inf)
    """A reading outside this range counts as not available."""
    usual: tuple[float, float] = (-math.inf, math.inf)
    """If a running engine hardly ever reads inside, the unit or the signal is wrong."""

    @property
    def known_units(self) -> str:
        """The units as a list for users."""
        return ", ".join(f'"{names.partition("|")[0]}"' for names in self.units)

    def find_unit(self, text: str) -> Unit | None:
        """The unit that a DBC, a table or a user spells like this."""
        wanted = _plain(text)
        spelled = (unit for names, unit in self.units.items() if wanted in _spellings(names))
        return next(spelled, None)

    def name_of(self, unit: Unit) -> str:
        """How users write one of the units."""
        return next(names.partition("|")[0] for names, it in self.units.items() if it == unit)

    def is_usual(self, value: float, unit: Unit) -> bool:
        """Whether a running engine could give a value in this unit, on any fuel."""
        value = value * unit.factor + unit.offset
        low, high = _USUAL_MG_PER_STROKE if unit.form is Form.PER_STROKE else self.usual
        if unit.form is Form.AIR_FUEL_RATIO:
            return any(low <= value / ratio <= high for ratio in FUEL_RATIOS.values())
        if unit.form is Form.RECIPROCAL:
            low, high = 1 / high, 1 / low
        return low <= value <= high

    def require_unit(self, text: str, key: str, signal: str) -> Unit:
        """As `find_unit`, but an unknown unit raises InputError for the setting `key`."""
        if unit := self.find_unit(text):
            return unit
        problem = f'the unknown unit "{text}"' if _plain(text) else "no unit"
        advice = encoding_advice(text)
        if self is PRESSURE and _GAUGE.fullmatch(_plain(text)):
            problem, advice = f'the gauge unit "{text}"', ", and the ambient pressure as offset"
        elif text.startswith(UNSCALED):
            problem, advice = "values of unknown scale", ", and the factor that leads to it"
        name = "label" if key.startswith(("xcp.", "calibration.")) else "signal"
        place = {name: signal, "unit": "..."}
        raise InputError(
            f"{key}: {signal} has {problem}; write {toml_value(place)} with one of"
            f" {self.known_units}{advice}"
        )


@functools.cache
def _spellings(names: str) -> frozenset[str]:
    return frozenset(map(_plain, names.split("|")))


def _plain(text: str) -> str:
    text = text.replace("Â", "").replace("º", "°")  # UTF-8 read as Latin-1; a look-alike
    text = unicodedata.normalize("NFKC", text).casefold()
    text = re.sub(r"(?<=\w) ?:1$", "", text).rpartition(":")[2]
    text = text.replace("μ", "u").replace("°", "deg").replace("−", "-")
    return re.sub(r"^unit_|[\s_.,·*^\[\](){}]|^-$", "", text.strip())


def has_unit(text: str) -> bool:
    """False for a text that means "no unit", such as "-"."""
    return _plain(text) not in ("", "-", "1", "none")


def _absolute(names: str) -> str:
    """The spellings of a pressure's unit, also as in "kPa (Abs)" and "psia"."""
    endings = ("", "a", "abs", "absolute", "absolut")
    return "|".join(name + ending for name in names.split("|") for ending in endings)


def _per_stroke(mass: str) -> str:
    """The spellings of one cylinder's charge, as in "mg/stk"."""
    strokes = "stroke|stk|strk|str|Hub|cyl|cylinder|Zyl|Zylinder" + "|H" * (mass == "mg")
    return "|".join(f"{mass}/{it}|{mass} per {it}" for it in strokes.split("|"))


def _air_fuel_ratio(fuels: str) -> str:
    """The spellings of a meter's scale for one fuel, as in "AFR Gasoline"."""
    return "|".join(f"AFR {fuel}|{fuel} AFR|A/F {fuel}" for fuel in fuels.split("|"))


_TIMES_MS = {
    "ms|msec|msecs|millisec|millisecond|milliseconds|MilliSecon": Unit(),
    "µs|usec|microsecond|microseconds|MicroSecon": Unit(1e-3),
    "s|sec|secs|second|seconds|sek|Secon|sec.ms": Unit(1e3),
}

SPEED = Quantity(
    "rpm",
    {
        "rpm|1/min|/min|min-1|U/min|Umin|upm|rev/min|revs/min|1/mn|r/min|tr/min|MinutInver": Unit(),
        "rev/s|rps|r/s|U/s|U/sec|rev/sec|1/s": Unit(60),
        "rad/s": Unit(30 / math.pi),
    },
    possible=(0, 25_000),
    usual=(300, 20_000),
)
AIR_FLOW = Quantity(
    "kg/h",
    {
        "kg/h|kg/hr|kg/hour|kg h-1|kgph|KiloGramPerHour": Unit(),
        "g/s|g/sec|g s-1|gm/s|gm/sec|gps|grams/sec|grams/s|gram/s|GramPerSecon": Unit(3.6),
        "kg/s|kg/sec|kg s-1": Unit(3600),
        "kg/min": Unit(60),
        "g/min": Unit(0.06),
        "lb/h|lb/hr|lbs/h|lbs/hr|lbm/h|lbm/hr|pph": Unit(_KG_PER_LB),
        "lb/min|lbs/min|lbm/min": Unit(_KG_PER_LB * 60),
        "lb/s|lb/sec|lbs/s|lbs/sec|lbm/s": Unit(_KG_PER_LB * 3600),
        _per_stroke("mg"): Unit(1, 0, Form.PER_STROKE),
        _per_stroke("g"): Unit(1e3, 0, Form.PER_STROKE),
    },
    possible=(-2_000, 20_000),  # pulsation reverses the flow
    usual=(1, 5_000),
)
LAMBDA = Quantity(
    "lambda",
    {
        "lambda|λ|LA": Unit(),
        "millilambda": Unit(1e-3),
        "AFR|A/F|air/fuel|air fuel ratio|air/fuel ratio|A/F ratio": Unit(form=Form.AIR_FUEL_RATIO),
        _air_fuel_ratio("gasoline|gas|petrol|Benzin"): Unit(1 / FUEL_RATIOS["gasoline"]),
        _air_fuel_ratio("E85"): Unit(1 / FUEL_RATIOS["E85"]),
        _air_fuel_ratio("ethanol|E100"): Unit(1 / FUEL_RATIOS["ethanol"]),
        _air_fuel_ratio("methanol"): Unit(1 / FUEL_RATIOS["methanol"]),
        "equivalence ratio|phi|φ": Unit(form=Form.RECIPROCAL),
        "1000/lambda|1000/Lambd": Unit(1e-3, 0, Form.RECIPROCAL),
    },
    possible=(0.3, 100),  # fuel cut reads as lean as the meter can show
    usual=(0.5, 2),
)
INJECTION_TIME = Quantity("ms", _TIMES_MS, possible=(0, 200), usual=(0.3, 60))
DEAD_TIME = Quantity("ms", _TIMES_MS, possible=(0, 10), usual=(0.05, 5))
TIME = Quantity("ms", _TIMES_MS | {"ns": Unit(1e-6), "min": Unit(6e4)})
PERCENT = Quantity(
    "%",
    {"%|percent|pct": Unit(), "‰|permille": Unit(0.1), "fraction": Unit(100)},
    possible=(0, 600),
    usual=(3, 400),
)
PRESSURE = Quantity(
    "kPa",
    {
        _absolute("kPa|KiloPasca"): Unit(),
        _absolute("hPa|mbar|MilliBar"): Unit(0.1),
        _absolute("bar"): Unit(100),
        _absolute("Pa"): Unit(1e-3),
        _absolute("MPa"): Unit(1e3),
        _absolute("psi"): Unit(6.894757),
        _absolute("inHg"): Unit(3.386389),
        _absolute("mmHg|Torr"): Unit(0.1333224),
    },
    possible=(0, 1_000),
    usual=(8, 500),
)
TEMPERATURE = Quantity(
    "°C",
    {
        "degC|C|Celsius|degrees C|deg Celsius|Grad C|DegreCelsi": Unit(),
        "degF|F|Fahrenheit|degrees F": Unit(5 / 9, -160 / 9),
        "K|Kelvin|degK": Unit(1, -273.15),
        "dK": Unit(0.1, -273.15),
    },
    possible=(-60, 250),
    usual=(-40, 150),
)
VOLTAGE = Quantity("V", {"V|volt|volts": Unit(), "mV": Unit(1e-3)}, possible=(3, 60), usual=(6, 32))
_MEASURED = (SPEED, AIR_FLOW, LAMBDA, TIME, PERCENT, PRESSURE, TEMPERATURE, VOLTAGE)
FLAG = Quantity("", {}, possible=(0, 1), usual=(0, 1))
BANK = Quantity("", {}, possible=(1, 2), usual=(1, 2))
COUNTER = Quantity("", {}, possible=(0, math.inf))


def is_same_unit(one: str, other: str) -> bool:
    """Whether two texts are spellings of one unit, or both mean none."""
    found = ((quantity.find_unit(one), quantity.find_unit(other)) for quantity in _MEASURED)
    is_alike = _plain(one) == _plain(other) or not (has_unit(one) or has_unit(other))
    return is_alike or any(first and first == second for first, second in found)


def is_unit(text: str) -> bool:
    """Whether any input could have this unit."""
    return any(quantity.find_unit(text) for quantity in _MEASURED)
