"""Tells whether a name or a description says what an input is, and nothing more. No I/O.

An ECU has hundreds of values whose names contain "rpm" or "pw", and no list of the words that set
them apart is ever complete. So the list here is of the words that do not, and any other is a doubt.
"""

import functools
import re
from collections.abc import Container

from mixid.ecu.inputs import SECOND_BANK
from mixid.signals import Signal

_FILLERS = (
    "the|of|at|in|from|der|des|am|engine|eng|motor|mot|ecu|sensor|sens|meter|measured|meas|gemessen"
    "|actual|act|ist|value|val|wert|raw|signal|current|bank|w|sae"
)
_ELECTRICAL = re.compile(r"raw|signal|current$")
"""With no unit, such a value may be a sensor's voltage or current."""
_FIRST_SENSOR = re.compile(r"(?<=\d) ?(sensor|sonde|s) ?1\b")
"""As in B1S1."""
_PART_NUMBER = re.compile(r"\(G\d+\)")
"""Volkswagen's, for a sensor."""
_LATER_SENSOR = re.compile(r"(sensor|sonde) ?2")
_LAMBDA = (
    "lambda|lamb|lam|lamsoni|afr|air fuel|uego|wideband|wb",
    "ratio|ego|o2|oxygen|exhaust|upstream|up|ls|lsu|sonden?|breitband|vor|pre|[ck]at",
)
_INJECTION = (
    "pw|ipw|pulse|ti|te|time|duration|dur|zeit|dauer",
    "fuel|injection|injectors?|inj|einspritz|width|on|effective|effektive|eff|port|mpi|pfi|seq"
    "|avg|last|ms|us",
)
_WORDS: dict[str, tuple[str, str]] = {
    Signal.SPEED_RPM: ("rpm|speed|spd|drehzahl|n|nmot|neng", "crankshaft|kurbelwellen?|epm"),
    Signal.AIR_FLOW_KG_H: (
        "air|maf|hfm|mshfm|luft",
        "mass|massen?|flow|rate|strom|fluss|messer|intake|kgh|gs|k?g|h|s",
    ),
    Signal.LAMBDA_1: _LAMBDA,
    Signal.LAMBDA_2: _LAMBDA,
    Signal.INJECTION_MS: _INJECTION,
    Signal.MANIFOLD_PRESSURE_KPA: (
        "map|manifold|saugrohr|ps",
        "pressure|press|druck|absolute?|abs|intake|inlet|air|kpa",
    ),
    Signal.COOLANT_C: (
        "coolant|clt|ect|tmot|water|k(?:ü|ue)hl(?:mittel|wasser)|motortemperatur",
        "temperature?|temp|t|deg|c",
    ),
    Signal.INTAKE_AIR_C: ("iat|mat|tans|intake|inlet|ansaug", "air|luft|temperature?|temp|t|deg|c"),
}
"""For each input, the words of which one must be there, and those that may be."""
_SHORTEST_PART = 2
"""Of a compound. Single letters could spell anything."""
_LONGEST_TEXT = 80
_WORD = re.compile(r"air fuel|o2|[^\W\d_]+?(?=o2|[\W\d_]|$)|\d+")


def is_plain(key: str, text: str, has_unit: bool = True) -> bool:
    """Whether the text is made only of words for the input itself, and of its bank's number."""
    if key not in _WORDS or len(text) > _LONGEST_TEXT or re.search(r"\[\d", text):
        return False  # an array may count its banks from 0 or from 1
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", _PART_NUMBER.sub("", text)).lower()
    spaced = re.sub(r"\bb(?= ?\d)", "bank", spaced).strip()
    if _LATER_SENSOR.search(spaced) or (not has_unit and _ELECTRICAL.search(spaced)):
        return False
    words = _WORD.findall(_FIRST_SENSOR.sub("", spaced))
    numbers = [word for word in words if word.isdigit()]
    if numbers not in ([["2"]] if key in SECOND_BANK else [[], ["1"]]):
        return False
    parts = [_parts(key, word) for word in words if not word.isdigit()]
    return all(parts) and any(re.fullmatch(_WORDS[key][0], it) for part in parts for it in part)


def counts_cylinders(name: str, names: Container[str]) -> bool:
    """Whether a name's number is one of a row that goes on to 3, and so is no bank's."""
    numbers = re.finditer(r"(?<!\d)[12](?!\d)", name)
    return any(f"{name[: it.start()]}3{name[it.end() :]}" in names for it in numbers)


@functools.lru_cache(maxsize=4096)
def _parts(key: str, word: str, shortest: int = 1) -> tuple[str, ...]:
    """The known words that make up a compound, such as "pulsewidth"; none if there are none."""
    known = re.compile("|".join((*_WORDS[key], _FILLERS)))
    if len(word) >= shortest and known.fullmatch(word):
        return (word,)
    for end in range(_SHORTEST_PART, len(word)):
        if known.fullmatch(word[:end]) and (rest := _parts(key, word[end:], _SHORTEST_PART)):
            return (word[:end], *rest)
    return ()
