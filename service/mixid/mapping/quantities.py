"""The physical quantities of the inputs: their units and what values an engine can give."""

import functools
import math
import re
import unicodedata
from enum import Enum, auto
from typing import NamedTuple

from mixid_drivers.errors import InputError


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
    """A kind of input."""

    unit: str
    """mixid's own."""
    units: dict[str, Unit]
    """The spellings of a unit stand in one key, parted by "|"; the first is shown to users."""
    possible: tuple[float, float] = (-math.inf, math.inf)
    """A reading outside is a gap."""
    usual: tuple[float, float] = (-math.inf, math.inf)
    """If a running engine hardly ever reads inside, the unit or the signal is wrong."""

    def find_unit(self, text: str) -> Unit | None:
        """The unit that a DBC, a table or a user spells like this."""
        wanted = _plain(text)
        spelled = (unit for names, unit in self.units.items() if wanted in _spellings(names))
        return next(spelled, None)

    def require_unit(self, text: str, key: str, signal: str) -> Unit:
        """The same, or an InputError for the setting `key`."""
        if unit := self.find_unit(text):
            return unit
        known = ", ".join(f'"{names.partition("|")[0]}"' for names in self.units)
        problem = f'the unknown unit "{text}"' if _plain(text) else "no unit"
        raise InputError(
            f'{key}: {signal} has {problem}; write {{ signal = "{signal}", unit = "..." }}'
            f" with one of {known}"
        )


@functools.cache
def _spellings(names: str) -> frozenset[str]:
    return frozenset(map(_plain, names.split("|")))


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).casefold().rpartition(":")[2]
    text = text.replace("μ", "u").replace("°", "deg").replace("−", "-")
    return re.sub(r"^unit_|[\s_.^\[\]()]|^-$", "", text.strip())


def has_unit(text: str) -> bool:
    """False for the ways to write that there is none."""
    return _plain(text) not in ("", "-", "1", "none")


_TIMES_MS = {
    "ms|msec|millisecond|milliseconds|MilliSecon": Unit(),
    "µs|usec|microsecond|microseconds|MicroSecon": Unit(1e-3),
    "s|sec|secs|second|seconds|sek|Secon|sec.ms": Unit(1e3),
}

SPEED = Quantity(
    "rpm",
    {
        "rpm|1/min|/min|min-1|U/min|Umin|upm|rev/min|r/min|tr/min|MinutInver": Unit(),
        "rev/s|rps|r/s|U/s|U/sec|rev/sec|1/s": Unit(60),
        "rad/s": Unit(30 / math.pi),
    },
    possible=(0, 25_000),
    usual=(300, 20_000),
)
AIR_FLOW = Quantity(
    "kg/h",
    {
        "kg/h|kg/hr|kgph|KiloGramPerHour": Unit(),
        "g/s|g/sec|gps|grams/sec|grams/s|gram/s|GramPerSecon": Unit(3.6),
        "kg/s": Unit(3600),
        "kg/min": Unit(60),
        "lb/min|lbs/min": Unit(0.45359237 * 60),
        "mg/stroke|mg per stroke|mg/stk|mg/str|mg/Hub|mg/H|mg/cyl": Unit(1, 0, Form.PER_STROKE),
        "g/stroke|g/cyl": Unit(1e3, 0, Form.PER_STROKE),
    },
    possible=(-2_000, 20_000),  # pulsation reverses the flow
    usual=(1, 5_000),
)
LAMBDA = Quantity(
    "lambda",
    {
        "lambda|λ|LA": Unit(),
        "AFR|A/F|air/fuel|air fuel ratio": Unit(form=Form.AIR_FUEL_RATIO),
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
    "%", {"%|percent|pct": Unit(), "fraction": Unit(100)}, possible=(0, 600), usual=(3, 400)
)
PRESSURE = Quantity(
    "kPa",
    {
        "kPa|KiloPasca": Unit(),
        "hPa|mbar|MilliBar": Unit(0.1),
        "bar": Unit(100),
        "Pa": Unit(1e-3),
        "psi|psia": Unit(6.894757),
    },
    possible=(0, 1_000),
    usual=(8, 500),
)
TEMPERATURE = Quantity(
    "°C",
    {
        "degC|C|Celsius|Grad C|DegreCelsi": Unit(),
        "degF|F|Fahrenheit": Unit(5 / 9, -160 / 9),
        "K|Kelvin": Unit(1, -273.15),
    },
    possible=(-60, 250),
    usual=(-40, 150),
)
VOLTAGE = Quantity("V", {"V|volt|volts": Unit(), "mV": Unit(1e-3)}, possible=(3, 60), usual=(6, 32))
_MEASURED = (SPEED, AIR_FLOW, LAMBDA, TIME, PERCENT, PRESSURE, TEMPERATURE, VOLTAGE)
FLAG = Quantity("", {}, possible=(0, 1), usual=(0, 1))
BANK = Quantity("", {}, possible=(1, 2), usual=(1, 2))
COUNTER = Quantity("", {}, possible=(0, math.inf))


def is_unit(text: str) -> bool:
    """Whether any input could have this unit."""
    return any(quantity.find_unit(text) for quantity in _MEASURED)
