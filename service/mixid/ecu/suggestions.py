"""Guesses from names and units which signals a user may want to map. Only ever a suggestion."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from mixid.ecu import units
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.feed import Feed
from mixid.ecu.inputs import KINDS, SECOND_BANK
from mixid.ecu.plain_names import is_plain
from mixid.signals import Signal
from mixid_drivers.can.message import Message
from mixid_drivers.logs.columns import Column
from mixid_drivers.toml_text import toml_string

SHOWN = 4

_NOT_MEASURED = (
    r"targ|tgt|control|adapt|soll|desir|request|wunsch|command|cmd|max|min(_|$)|limit|dot$|gradient"
    r"|cor(r|\d|$)|(?<!manif)old|trim|duty|volt$|temp_?sens|lambts|lamfa|lamsbg|error|dead_?time"
)
# What else has the unit of an input. Bosch's msdk is modelled from the throttle.
_LOOKALIKES: dict[str, str] = {
    Signal.SPEED_RPM: r"turbo|wheel|shaft|fan|pump|idle|trans|cam",
    Signal.AIR_FLOW_KG_H: r"(^|_)(fuel|egr|agr|exh\w*|purge|idle)(_|$)|kraftstoff|model|msdk",
}
_SECOND = re.compile(r"(?<!\d)(?<!^o)(?<!_o)(?<!wbo)2(?!\d)")  # the 2 of O2 counts no bank
_TELLING_UNITS = (units.SPEED, units.AIR_FLOW, units.LAMBDA)
_PLACEHOLDER = "VECTOR__INDEPENDENT_SIG_MSG"


class Candidate(NamedTuple):
    """A signal that could be mapped."""

    signal: str
    """What to write as `signal` in the settings."""
    names: tuple[str, ...]
    unit: str
    can_id: int | None = None
    """Its message's identifier, if the message's name is not unique."""

    def setting(self, unit: str | None = None) -> str:
        """What to write in the settings, in TOML."""
        more = [] if self.can_id is None else [f"message = 0x{self.can_id:X}"]
        more += [] if unit is None else [f"unit = {toml_string(unit)}"]
        signal = toml_string(self.signal)
        return f"{{ signal = {signal}, {', '.join(more)} }}" if more else signal

    def __str__(self) -> str:
        return self.setting() + f" ({self.unit})" * units.has_unit(self.unit)


def candidates_of_feed(feed: Feed, heard_only: bool = False) -> list[Candidate]:
    """The signals that could be mapped. Of a DBC, those of the messages heard, if any were."""
    if not isinstance(feed.choices, DbcIndex):
        return _candidates_of_columns(feed.choices)
    messages = feed.choices.messages
    heard = {message for message in messages if feed.traffic and feed.traffic.has(message)}
    return _candidates_of_messages(messages, heard if heard or heard_only else set(messages))


def _candidates_of_messages(messages: list[Message], chosen: set[Message]) -> list[Candidate]:
    uses = Counter(message.name for message in messages)
    return [
        Candidate(f"{message.name}.{field.name}", (field.name,), field.unit)
        if uses[message.name] == 1
        else Candidate(field.name, (field.name,), field.unit, message.can_id)
        for message in messages
        if message in chosen and message.name != _PLACEHOLDER
        for field in message.fields
    ]


def _candidates_of_columns(columns: list[Column]) -> list[Candidate]:
    """Each column under its name, or under an alias if only that tells it from the others."""
    uses = Counter(name for column in columns for name in {column.name, *column.aliases})
    own_names = Counter(column.name for column in columns)
    candidates = []
    for column in columns:
        names = (column.name, *column.aliases)
        unique = [name for name in names if uses[name] == 1 and own_names[column.name] > 1]
        if column.name:
            candidates.append(Candidate((unique or names)[0], names, column.unit))
    return list(dict.fromkeys(candidates))


class Match(NamedTuple):
    """How well a candidate suits an input."""

    named: bool
    unit_fits: bool
    doubtful: bool
    other_bank: bool
    plain: bool

    @property
    def score(self) -> int:
        merits = 2 * self.named + 2 * self.unit_fits + 3 * self.plain
        return merits - 3 * self.doubtful - self.other_bank


def suggest(key: str, candidates: Iterable[Candidate]) -> list[Candidate]:
    """The best candidates for an input, the likeliest first."""
    quantity = KINDS[key].quantity
    ranked = []
    for candidate in candidates:
        match = match_of(key, candidate)
        foreign = not match.unit_fits and units.is_unit(candidate.unit)
        if (match.named and not foreign) or (match.unit_fits and quantity in _TELLING_UNITS):
            ranked.append(((-match.score, len(candidate.names[0]), candidate.signal), candidate))
    return [candidate for _, candidate in sorted(ranked, key=lambda pair: pair[0])[:SHOWN]]


def is_convincing(key: str, likely: list[Candidate]) -> bool:
    """Whether the first has a plain name, or is the only one in a unit that tells what it is."""
    best, *others = (match_of(key, candidate) for candidate in likely)
    if best.doubtful or (best.other_bank and key in SECOND_BANK):
        return False
    is_alone = best.unit_fits and not any(it.unit_fits and not it.doubtful for it in others)
    is_akin = re.search(KINDS[key].names, words_of(likely[0].names[0]))  # as "Secondary Air Flow"
    return best.plain or (is_alone and not is_akin)


def match_of(key: str, candidate: Candidate) -> Match:
    """What its names and unit say for and against a candidate."""
    kind = KINDS[key]
    words = [words_of(name) for name in candidate.names]
    doubts = [] if kind.quantity in (units.FLAG, units.DEAD_TIME) else [_NOT_MEASURED]
    doubts += [_LOOKALIKES[key]] if key in _LOOKALIKES else []
    return Match(
        named=any(re.search(kind.names, name) for name in words),
        unit_fits=kind.quantity.find_unit(candidate.unit) is not None,
        doubtful=any(re.search(doubt, name) for doubt in doubts for name in words),
        other_bank=(key in SECOND_BANK) != bool(_SECOND.search(words[0])),
        plain=any(is_plain(key, name) for name in candidate.names),
    )


def words_of(name: str) -> str:
    """A name, or one per line, in lower case with "_" between words."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?:[^\S\n]|[.-])+", "_", name).lower()
