"""Tells whether a name or a description says what an input is, and nothing more. No I/O.

An ECU has hundreds of values whose names contain "rpm" or "pw", and no list of the words that set
them apart is ever complete. So the list here is of the words that do not, and any other is a doubt.
"""

import functools
import re

from mixid.ecu.inputs import SECOND_BANK
from mixid.signals import Signal

_FILLERS = (
    "the|of|at|in|from|der|des|am|engine|eng|motor|mot|ecu|sensor|sens|meter|measured|meas|gemessen"
    "|actual|act|ist|value|val|wert|raw|signal|current|bank|b|w"
)
_LAMBDA = (
    "lambda|lamb|lam|lamsoni|afr|air fuel|uego|wideband|wb",
    "ratio|ego|o2|oxygen|exhaust|upstream|up|ls|lsu|sonden?",
)
_INJECTION = (
    "pw|ipw|pulse|ti|te|time|duration|dur|zeit|dauer",
    "fuel|injection|injector|inj|einspritz|width|effective|effektive|eff|port|mpi|pfi|seq|ms|us",
)
_WORDS: dict[str, tuple[str, str]] = {
    Signal.SPEED_RPM: ("rpm|speed|spd|drehzahl|n|nmot|neng", "crankshaft|kurbelwellen?"),
    Signal.AIR_FLOW_KG_H: (
        "air|maf|hfm|mshfm|luft",
        "mass|massen?|flow|rate|strom|fluss|intake|kgh|gs",
    ),
    Signal.LAMBDA_1: _LAMBDA,
    Signal.LAMBDA_2: _LAMBDA,
    Signal.INJECTION_MS: _INJECTION,
    Signal.MANIFOLD_PRESSURE_KPA: (
        "map|manifold|saugrohr|ps",
        "pressure|press|druck|absolute?|abs|intake|air|kpa",
    ),
    Signal.COOLANT_C: (
        "coolant|clt|ect|tmot|water|k(?:ü|ue)hl(?:mittel|wasser)|motortemperatur",
        "temperature?|temp|t|deg|c",
    ),
}
"""For each input, the words of which one must be there, and those that may be."""
_SHORTEST_PART = 2
"""Of a compound. Single letters could spell anything."""
_LONGEST_TEXT = 80
_WORD = re.compile(r"air fuel|o2|[^\W\d_]+?(?=o2|[\W\d_]|$)|\d+")


def is_plain(key: str, text: str) -> bool:
    """Whether the text is made only of words for the input itself, and of its bank's number."""
    if key not in _WORDS or len(text) > _LONGEST_TEXT or re.search(r"\[\d", text):
        return False  # an array may count its banks from 0 or from 1
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", text).lower()
    words = _WORD.findall(spaced)
    numbers = [word for word in words if word.isdigit()]
    if numbers not in ([["2"]] if key in SECOND_BANK else [[], ["1"]]):
        return False
    parts = [_parts(key, word) for word in words if not word.isdigit()]
    return all(parts) and any(re.fullmatch(_WORDS[key][0], it) for part in parts for it in part)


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
