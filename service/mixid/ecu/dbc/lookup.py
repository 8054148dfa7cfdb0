"""Finds the signals that the settings name in the bench's DBCs."""

from importlib import resources
from pathlib import Path

from mixid.ecu.inputs import uses_default_bus
from mixid.ecu.problems import STRICT, ProblemSink
from mixid.settings.mapping import SignalName
from mixid.settings.root import Settings
from mixid_drivers.can.dbc import Database, load_dbc
from mixid_drivers.can.frame import MAX_STANDARD_ID
from mixid_drivers.can.message import Field, Message
from mixid_drivers.errors import InputError
from mixid_drivers.nearest import nearest_names
from mixid_drivers.toml_text import toml_string

DEFAULT_DBC = Path(str(resources.files("mixid.dbc") / "bench.dbc"))
_CHOICES_SHOWN = 4
_MAX_FRAME_BYTES = 64


class DbcIndex:
    """All messages of the DBCs."""

    def __init__(self, databases: dict[Path, Database]) -> None:
        self.warnings = [line for database in databases.values() for line in database.warnings]
        own = [m for path, each in databases.items() if path != DEFAULT_DBC for m in each.messages]
        # A message of the user's replaces the built-in one of the same name.
        names = {message.name for message in own}
        built_in = databases[DEFAULT_DBC].messages if DEFAULT_DBC in databases else ()
        self.messages = list(dict.fromkeys(own + [m for m in built_in if m.name not in names]))
        self.files = ", ".join(path.name for path in databases) or "any DBC"

    @classmethod
    def load(cls, settings: Settings, problems: ProblemSink = STRICT) -> "DbcIndex":
        """The DBCs that a mapping draws on."""
        mapping, databases = settings.mapping, {}
        for path in mapping.dbc + [DEFAULT_DBC] * uses_default_bus(mapping):
            with problems.caught():
                databases[path] = load_dbc(path, settings.encoding)
        return cls(databases)

    def find(self, key: str, place: SignalName) -> tuple[Message, Field]:
        """The one signal that the setting `key` names, with its identifier on the bus."""
        messages = [m for m in self.messages if place.message in (None, m.name, m.can_id)]
        found = [
            (message, field)
            for message in messages
            for field in message.fields
            if place.signal in (field.name, f"{message.name}.{field.name}")
        ]
        if not found:
            raise InputError(f"{key}: {self._not_found(place, messages)}")
        message, field = found[0]
        name = field.name
        if len(found) > 1:
            shown = ", ".join(str(each) for each, _ in found[:_CHOICES_SHOWN])
            raise InputError(
                f"{key}: {place.signal} is in several messages: {shown}; choose one, as in"
                f" {{ signal = {toml_string(name)}, message = 0x{message.can_id:X} }}"
            )
        if field.floating and field.bits.length not in (32, 64):
            raise InputError(f"{key}: {name} is a float of {field.bits.length} bits; mend the DBC")
        if max(field.bytes_needed, message.length) > _MAX_FRAME_BYTES:
            raise InputError(f"{key}: {name} or its message does not fit a CAN frame; mend the DBC")
        if place.can_id is not None:
            extended = message.extended or place.can_id > MAX_STANDARD_ID
            message = message._replace(can_id=place.can_id, extended=extended)
        return message, field

    def _not_found(self, place: SignalName, messages: list[Message]) -> str:
        message_name, _, name = place.signal.rpartition(".")
        message_exists = any(message_name in ("", message.name) for message in messages)
        asked = place.signal
        if place.message is not None:
            label = place.message if isinstance(place.message, str) else f"0x{place.message:X}"
            asked += f" in message {label}"
        full_names = {
            field.name.lower(): f"{message.name}.{field.name}"
            for message in self.messages
            for field in message.fields
        }
        close = nearest_names(name.lower(), full_names)
        advice = f"did you mean {full_names[close[0]]}?" if close else "`mixid check` lists some"
        what = "signal" if message_exists else "such message for"
        return f"no {what} {asked} in {self.files}; {advice}"
