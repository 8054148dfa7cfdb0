"""Guesses from names and units which signals a user may want to map. Only ever a suggestion."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from mixid.mapping import quantities
from mixid.mapping.inputs import KINDS
from mixid_drivers.layout import Message
from mixid_drivers.logs.columns import Column

SHOWN = 4

_NOT_MEASURED = re.compile(
    r"targ|tgt|control|adapt|soll|desir|request|wunsch|command|cmd|max|min(_|$)|limit|dot$|gradient|cor(r|\d|$)"
    r"|old|trim|duty|volt$|temp_?sens|lambts|lamfa|lamsbg"
)
_TELLING_UNITS = (quantities.SPEED, quantities.AIR_FLOW, quantities.LAMBDA)
_PLACEHOLDER = "VECTOR__INDEPENDENT_SIG_MSG"


class Offer(NamedTuple):
    """A signal that could be mapped."""

    setting: str
    """What to write in the settings."""
    names: tuple[str, ...]
    unit: str

    def __str__(self) -> str:
        return self.setting + f" ({self.unit})" * quantities.has_unit(self.unit)


def offers_of_messages(messages: list[Message], chosen: set[Message]) -> list[Offer]:
    """The signals of some of the messages of DBCs."""
    uses = Counter(message.name for message in messages)
    return [
        Offer(
            f'"{message.name}.{field.name}"'
            if uses[message.name] == 1
            else f'{{ signal = "{field.name}", message = 0x{message.can_id:X} }}',
            (field.name,),
            field.unit,
        )
        for message in messages
        if message in chosen and message.name != _PLACEHOLDER
        for field in message.fields
    ]


def offers_of_columns(columns: Iterable[Column]) -> list[Offer]:
    """The columns of a table."""
    return [Offer(f'"{name}"', (name, *aliases), unit) for name, unit, aliases in columns if name]


def likely(key: str, offers: Iterable[Offer]) -> list[Offer]:
    """The best candidates for an input, the likeliest first."""
    kind = KINDS[key]
    is_flag = kind.quantity is quantities.FLAG
    second_bank = "2" in key
    ranked = []
    for offer in offers:
        words = [_words(name) for name in offer.names]
        named = any(re.search(kind.names, name) for name in words)
        fits = kind.quantity.find_unit(offer.unit) is not None
        foreign = not fits and quantities.is_unit(offer.unit)
        if (named and not foreign) or (fits and kind.quantity in _TELLING_UNITS):
            doubtful = not is_flag and any(_NOT_MEASURED.search(name) for name in words)
            other_bank = second_bank != bool(re.search(r"(?<!\d)2(?!\d)", words[0]))
            score = 2 * named + 2 * fits - 3 * doubtful - other_bank
            ranked.append((-score, len(offer.names[0]), offer))
    return [offer for *_, offer in sorted(ranked)[:SHOWN]]


def _words(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\s.-]+", "_", name).lower()
