"""Guesses from names, units and values which signals a user may want to map.

A guess is convincing only if all three agree. It is only ever a suggestion.
"""

import re
from collections.abc import Collection, Container, Sequence
from typing import NamedTuple

import numpy as np

from mixid.ecu import units
from mixid.ecu.candidates import Candidate
from mixid.ecu.conversion import unit_of_column
from mixid.ecu.inputs import FIRST_BANK, KINDS, SECOND_BANK
from mixid.ecu.plain_names import counts_cylinders, is_plain
from mixid.ecu.units import Quantity
from mixid.signals import AIR_SIGNALS, Floats, Signal
from mixid_drivers.logs.columns import UNSCALED

SHOWN = 4

_NOT_MEASURED = (
    r"targ|tgt|control|adapt|soll|desir|request|wunsch|command|cmd|max|min(_|$)|limit|dot$|gradient"
    r"|cor(r|\d|$)|(?<!manif)old|trim|duty|temp_?sens|lambts|lamfa|lamsbg|error|dead_?time"
    r"|korr|fa[ck]tor|regel|regler|vorgabe|set_?p|specified|(^|_)(sp|aim|des)(_|$)"
)
_NOT_THE_MIXTURE = (
    r"down|post|rear|after|nach|hinter|(sensor|sonde|\ds)_?[23]|volt|spann|heat|heiz|valid|stat"
)
# What else has the unit of an input. Bosch's msdk is modelled from the throttle.
_LOOKALIKES: dict[str, str] = {
    Signal.SPEED_RPM: r"turbo|wheel|shaft|fan|pump|idle|trans|cam|gear|getriebe|leerlauf|lader",
    Signal.AIR_FLOW_KG_H: r"(^|_)(egr|agr|exh\w*|purge|idle)(_|$)|fuel|inj|spritz|kraftstoff|abgas"
    r"|model|msdk",
    Signal.LAMBDA_1: _NOT_THE_MIXTURE,
    Signal.LAMBDA_2: _NOT_THE_MIXTURE,
}
_SECOND = re.compile(r"(?<!\d)(?<!^o)(?<!_o)(?<!wbo)2(?!\d)")  # the 2 of O2 counts no bank
_PORT = re.compile(r"port|mpi|pfi")
_TELLING_UNITS = (units.SPEED, units.AIR_FLOW, units.LAMBDA)
_NOISY = (units.AIR_FLOW, units.LAMBDA)
"""What a sensor never holds quite still."""
_MIN_VALUES_TO_BE_STILL = 100


class Guess(NamedTuple):
    """A candidate for one input, and what speaks for and against it."""

    candidate: Candidate
    unit: str | None
    """Its own, or else the one in its name. None if the user has to say."""
    is_plain: bool
    doubt: str
    """What its unit or its values say against it."""
    rank: tuple[float, ...]

    def __str__(self) -> str:
        return (
            f"{self.candidate.setting()} (but {self.doubt})" if self.doubt else str(self.candidate)
        )


class Suggester:
    """Ranks the signals of a bus or a recording."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        self._candidates = [(it, [words_of(name) for name in it.names]) for it in candidates]
        self._names = {name for it in candidates for name in it.names}
        speeds = [
            _numbers(it)
            for it in candidates
            if any(is_plain(Signal.SPEED_RPM, name) for name in it.names)
            and (units.SPEED.find_unit(it.unit) or not units.has_unit(it.unit))
        ]
        # The values of an engine at rest say nothing against a signal.
        self._is_running = not speeds or any(2 * np.count_nonzero(it) > len(it) for it in speeds)

    def likely(self, key: str, taken: Collection[str] = ()) -> list[Guess]:
        """The best first. None that its name shows to be something else, or that is `taken`."""
        guesses = [
            guess
            for candidate, words in self._candidates
            if not any(name in taken for name in (candidate.signal, *candidate.names))
            and (guess := self._guess(key, candidate, words))
        ]
        return sorted(guesses, key=lambda it: (it.rank, it.candidate.signal))[:SHOWN]

    def air_inputs(self, present: Container[str]) -> list[Signal]:
        """Those that could tell the cylinders' air: present, or with a likely signal."""
        return [key for key in AIR_SIGNALS if key in present or self.likely(key)]

    def _guess(self, key: str, it: Candidate, words: list[str]) -> Guess | None:
        quantity = KINDS[key].quantity
        is_named = any(re.search(KINDS[key].names, name) for name in words)
        own_unit = quantity.find_unit(it.unit)
        if not (is_named or (own_unit and quantity in _TELLING_UNITS)):
            return None
        if (not own_unit and units.is_unit(it.unit)) or (it.is_bit and quantity.units):
            return None
        if any(is_lookalike(key, name) for name in it.names):
            return None
        is_first = key in FIRST_BANK and is_other_bank(key, it.signal)
        # An ECU may number its lambdas in any way, so only a plain name rules one out.
        if is_first and (
            key != Signal.LAMBDA_2 or any(is_plain(FIRST_BANK[key], name) for name in it.names)
        ):
            return None
        values = _numbers(it) if self._is_running else np.empty(0)
        unit = _unit_of(key, it, values)
        doubt = _doubt(quantity, it, unit, values)
        plain = any(
            is_plain(key, name, bool(own_unit)) and not counts_cylinders(name, self._names)
            for name in it.names
        )
        has_twin = "1" in it.names[0] and it.names[0].replace("1", "2", 1) in self._names
        rank = (
            bool(doubt),
            not plain,
            is_other_bank(key, it.names[0]),
            not (key == Signal.LAMBDA_1 and has_twin),  # and so is not the mean of both banks
            -(bool(re.search(KINDS[key].names, words[0])) + is_named + bool(own_unit)),
            bool(own_unit and own_unit.form is units.Form.PER_STROKE),  # an ECU computes that
            not _PORT.search(words[0]),
            len(it.names[0]),
        )
        return Guess(it, unit, plain, doubt, rank)


def is_convincing(key: str, likely: list[Guess]) -> bool:
    """Whether nothing speaks against the first, and its name is plain or it is the only speed."""
    best, *others = likely
    if best.doubt:
        return False
    it = best.candidate
    is_only_speed = key == Signal.SPEED_RPM and not others and units.has_unit(it.unit)
    says_more = re.search(KINDS[key].names, words_of(it.names[0]))  # as "RPM at last knock"
    return best.is_plain or (is_only_speed and not says_more and not _is_still(_numbers(it)))


def is_lookalike(key: str, name: str) -> bool:
    """Whether a name is that of a target, a correction or another thing in the input's unit."""
    doubts = [] if KINDS[key].quantity in (units.FLAG, units.DEAD_TIME) else [_NOT_MEASURED]
    doubts += [_LOOKALIKES[key]] if key in _LOOKALIKES else []
    return not is_plain(key, name) and any(re.search(it, words_of(name)) for it in doubts)


def is_other_bank(key: str, name: str) -> bool:
    """Whether a name has a 2 though the input is of the first bank, or the reverse."""
    return (key in SECOND_BANK) != bool(_SECOND.search(words_of(name)))


def words_of(name: str) -> str:
    """A name, or one per line, in lower case with "_" between words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?:[^\S\n]|[.-])+", "_", name).lower()


def _numbers(it: Candidate) -> Floats:
    values = it.sample()
    return values[np.isfinite(values)]


def _is_still(values: Floats) -> bool:
    return len(values) >= _MIN_VALUES_TO_BE_STILL and not np.ptp(values)


def _unit_of(key: str, it: Candidate, values: Floats) -> str | None:
    """With none of its own, a name such as map_kpa may give one, if the values bear it out."""
    quantity = KINDS[key].quantity
    stated = unit_of_column(quantity, it.signal, it.unit)
    if not quantity.units or quantity.find_unit(stated):
        return stated
    if units.has_unit(stated) or not values.any():
        return None
    words = words_of(it.names[0]).rstrip("12").split("_")
    for ending in ("/".join(words[-2:]), words[-1]):
        if (unit := quantity.find_unit(ending)) and quantity.is_usual(_level(values), unit):
            return quantity.name_of(unit)
    return None


def _doubt(quantity: Quantity, it: Candidate, unit: str | None, values: Floats) -> str:
    is_unscaled = it.unit.startswith(UNSCALED)
    if unit is None and units.has_unit(it.unit) and not is_unscaled:
        return f'mixid does not know the unit "{it.unit}"'
    if quantity is units.FLAG and (values % 1).any():
        return "it is no flag"
    if quantity in _NOISY and _is_still(values):
        return f"it stays at {values[0]:.4g}"
    if quantity.units and values.any() and not is_unscaled:
        stated = None if unit is None else quantity.find_unit(unit)
        tried = [stated] if stated else quantity.units.values()
        if not any(quantity.is_usual(_level(values), each) for each in tried):
            return f"it reads {_level(values):.4g}"
    return ""


def _level(values: Floats) -> float:
    """Zeros are left out, as in fuel cut and from a sensor that is not ready."""
    return float(np.median(values[values != 0]))
