"""Finds the signals that the settings name in the bench's DBCs."""

from importlib import resources
from pathlib import Path

from mixid.ecu.inputs import uses_default_bus
from mixid.ecu.problems import STRICT, ConsequentError, ProblemSink
from mixid.settings.mapping import Input, SignalName
from mixid.settings.root import Settings
from mixid_drivers.can.dbc import load_dbc
from mixid_drivers.can.frame import MAX_STANDARD_ID
from mixid_drivers.can.message import Database, Field, Message
from mixid_drivers.errors import InputError
from mixid_drivers.nearest import nearest_names
from mixid_drivers.text import encoding_advice
from mixid_drivers.toml_text import toml_string

DEFAULT_DBC = Path(str(resources.files("mixid.dbc") / "bench.dbc"))
_CHOICES_SHOWN = 4


class DbcIndex:
    """All messages of the DBCs."""

    def __init__(self, databases: dict[Path, Database], is_whole: bool = True) -> None:
        self.is_whole = is_whole
        """False if a DBC has failed to load, so that nothing can be said of a missing signal."""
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
        databases = {}
        paths = settings.mapping.dbc + [DEFAULT_DBC] * uses_default_bus(settings.mapping)
        for path in paths:
            with problems.caught():
                databases[path] = load_dbc(path, settings.encoding)
        return cls(databases, is_whole=databases.keys() == set(paths))

    def find(self, key: str, place: SignalName) -> tuple[Message, Field]:
        """The one signal that the setting `key` names, with its identifier on the bus.

        Unless `place` is an input, the whole message must be sound, as it is to be sent.
        """
        messages = [m for m in self.messages if place.message in (None, m.name, m.can_id)]
        found: dict[Message, list[Field]] = {}
        for message in messages:
            own = (place.signal, place.signal.removeprefix(f"{message.name}."))
            if fields := [f for f in message.fields if f.name in own or _paged_name(f) in own]:
                found[message] = fields
        if not found:
            error = InputError if self.is_whole else ConsequentError
            raise error(f"{key}: {self._not_found(place, messages)}")
        message, fields = next(iter(found.items()))
        # A DBC that was merged from two may repeat a message. What is read of it may be the same.
        is_read = isinstance(place, Input)
        if len({(m.can_id, m.extended, *f) if is_read else m for m, f in found.items()}) > 1:
            if len({str(each) for each in found}) == 1:
                twice = f"{message} is defined in two ways in {self.files}; delete one"
                raise InputError(f"{key}: {message.flaw_of(fields[0]) or twice}")
            shown = ", ".join(map(str, list(found)[:_CHOICES_SHOWN]))
            by_id = len({each.can_id for each in found}) > 1
            choice = f"0x{message.can_id:X}" if by_id else toml_string(message.name)
            raise InputError(
                f"{key}: {place.signal} is in several messages: {shown}; choose one, as in"
                f" {{ signal = {toml_string(fields[0].name)}, message = {choice} }}"
            )
        flaws = [message.flaw_of(field) for field in fields]
        if not is_read:
            flaws += [message.flaw_in_sending, *map(message.flaw_of, message.fields)]
        if flaw := next(filter(None, flaws), None):
            raise InputError(f"{key}: {flaw}")
        fields = [field for field in fields if not field.pages][:1] or fields
        field = fields[0] if len(fields) == 1 else self._merged(key, message, fields, is_read)
        if place.can_id is not None:
            extended = message.extended or place.can_id > MAX_STANDARD_ID
            message = message._replace(can_id=place.can_id, extended=extended)
        return message, field

    def _merged(self, key: str, message: Message, fields: list[Field], is_read: bool) -> Field:
        """One field for signals of one name, if they differ only in their multiplexer's value."""
        names = [toml_string(f"{message.name}.{_paged_name(field)}") for field in fields]
        choice = f"choose one, as in {' or '.join(names[:_CHOICES_SHOWN])}"
        values = tuple(sorted({value for field in fields for value in field.pages[0].values}))
        merged = {
            field._replace(pages=(field.pages[0]._replace(values=values), *field.pages[1:]))
            for field in fields
        }
        subject = f"{key}: {fields[0].name} is on {len(fields)} pages of {message}"
        if len(merged) > 1 or not is_read:
            raise InputError(f"{subject}{', which define it differently' * is_read}; {choice}")
        warning = f"{subject}, and is read from all; if they are different sensors, {choice}"
        self.warnings += [warning] * (warning not in self.warnings)
        return merged.pop()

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
        advice += encoding_advice(place.signal)
        what = "signal" if message_exists else "such message for"
        return f"no {what} {asked} in {self.files}; {advice}"


def _paged_name(field: Field) -> str:
    """A signal's name with its page, as a DBC writes it: "Lambda m1"."""
    return field.name + "".join(f" m{page.values[0]}" for page in reversed(field.pages))
