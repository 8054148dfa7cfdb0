"""The signals of a bus or a recording that could be mapped, each with its first values."""

import functools
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mixid.ecu import units
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.feed import Feed
from mixid.signals import Floats
from mixid_drivers.can.batch import FrameBatch
from mixid_drivers.can.decoder import Decoder
from mixid_drivers.can.message import Field, Message, Selector
from mixid_drivers.damage import Damage
from mixid_drivers.logs.columns import Table
from mixid_drivers.logs.mdf import Mdf
from mixid_drivers.logs.mlg import Mlg
from mixid_drivers.logs.table import TextTable
from mixid_drivers.toml_text import Hex, toml_value


class Candidate(NamedTuple):
    """A signal that could be mapped."""

    signal: str
    """What to write as `signal` in the settings."""
    names: tuple[str, ...]
    unit: str
    sample: Callable[[], Floats]
    """Reads some of its values, which is too slow to do for every signal."""
    can_id: int | None = None
    """Its message's identifier, if the message's name is not unique."""
    is_bit: bool = False

    def setting(self, unit: str | None = None) -> str:
        """What to write in the settings, in TOML."""
        can_id = None if self.can_id is None else Hex(self.can_id)
        keys = {"signal": self.signal, "message": can_id, "unit": unit}
        return toml_value({key: value for key, value in keys.items() if value is not None})

    def __str__(self) -> str:
        return self.setting() + f" ({self.unit})" * units.has_unit(self.unit)


def candidates_of_feed(feed: Feed) -> list[Candidate]:
    """Of a DBC, the signals of the messages that were heard, or all if the bus was silent."""
    if feed.table:
        return _candidates_of_table(feed.table)
    assert isinstance(feed.choices, DbcIndex) and feed.traffic
    messages, traffic = feed.choices.messages, feed.traffic
    uses = Counter(message.name for message in messages)
    return [
        Candidate(
            f"{message.name}.{field.name}" if uses[message.name] == 1 else field.name,
            (field.name,),
            field.unit,
            functools.cache(functools.partial(_decoded, traffic.first_batches, message, field)),
            None if uses[message.name] == 1 else message.can_id,
            field.bits.length == 1,
        )
        for message in messages
        if traffic.has(message) or not traffic.frames
        for field in {field.name: field for field in message.fields}.values()  # one of its pages
    ]


def _decoded(batches: list[FrameBatch], message: Message, field: Field) -> Floats:
    if not batches or message.flaw_of(field):
        return np.empty(0)
    decoder = Decoder([(Selector(message), field)], Damage())
    return np.concatenate([decoder.decode(batch).values[:, 0] for batch in batches])


def _candidates_of_table(table: Table) -> list[Candidate]:
    """Each column under its name, or under an alias if only that tells it from the others."""
    columns = table.columns
    uses = Counter(name for column in columns for name in {column.name, *column.aliases})
    own_names = Counter(column.name for column in columns)
    candidates: dict[tuple[str, str], Candidate] = {}
    for index, column in enumerate(columns):
        names = (column.name, *column.aliases)
        unique = [name for name in names if uses[name] == 1 and own_names[column.name] > 1]
        if column.name:
            signal = (unique or names)[0]
            sample = functools.cache(functools.partial(_sample, table, index))
            candidates.setdefault(
                (signal, column.unit), Candidate(signal, names, column.unit, sample)
            )
    return list(candidates.values())


def _sample(table: Table, column: int) -> Floats:
    if isinstance(table, TextTable | Mlg):
        return table.first_values(column)
    return table.middle(column)[1] if isinstance(table, Mdf) else np.empty(0)
