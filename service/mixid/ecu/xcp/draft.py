"""Drafts `[xcp.inputs]` and `[xcp.command]` from an A2L, as `mixid check` prints them. No I/O."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from mixid.ecu.conversion import conversion_of_column
from mixid.ecu.draft import (
    DEAD_TIME_LINES,
    SAFE_TO_GUESS,
    UNKNOWN_UNIT,
    unit_advice,
)
from mixid.ecu.inputs import BATTERY, DEAD_TIME, FIRST_BANK, KINDS, SECOND_BANK, required_inputs
from mixid.ecu.xcp import known_labels as known
from mixid.ecu.xcp.measurements import suitable_event
from mixid.ecu.xcp.suggestions import Guess, InputSuggester, OutputSuggester, is_effective, twins
from mixid.settings.mapping import Input, MappingSettings
from mixid.settings.root import Settings
from mixid.signals import AIR_SIGNALS, ECU_FUNCTIONS, Signal
from mixid_drivers.a2l.description import Characteristic, Description, Event, Measurement
from mixid_drivers.errors import InputError
from mixid_drivers.text import printable
from mixid_drivers.toml_text import toml_key, toml_value

_LONGEST_MEANING = 60


def draft_xcp(settings: Settings, a2l: Description) -> str:
    """TOML with the inputs that `[xcp.inputs]` has already, and the likeliest for the others."""
    inputs = _InputDraft(settings, a2l)
    lines = ["# Guessed from the A2L. Check each line, then run `mixid check`.", "[xcp.inputs]"]
    lines += inputs.lines()
    if not (settings.xcp.command.roles or a2l.denies_xcp):
        lines += ["", *_command_lines(settings, a2l)]
    mapping = settings.mapping
    has_dead_time = mapping.injector_dead_time or DEAD_TIME in settings.xcp.inputs
    if not has_dead_time and mapping.injector_dead_time_ms is None:
        dead_time = list(DEAD_TIME_LINES)
        if inputs.is_effective:
            dead_time = ["injector_dead_time_ms = 0  # the injection time is the effective one"]
        if mapping != MappingSettings():  # TOML allows no second table of that name
            lines += ["", "# Add to your [mapping]:", *(f"# {it.lstrip('# ')}" for it in dead_time)]
        else:
            lines += ["", "[mapping]", *dead_time]
    return "".join(f"{printable(line)}\n" for line in lines)


def best_event(key: str, it: Measurement, events: Sequence[Event]) -> Event | None:
    """Of those at which the A2L offers a measurement. If none suits, its default one."""
    own = [each for each in events if each.channel in it.events]
    return suitable_event(key, own if it.is_fixed_to_events else events) or next(iter(own), None)


def event_setting(event: Event, events: Sequence[Event]) -> str:
    """Its name in TOML, or its number if the name does not tell it from the others."""
    return f"event = {toml_value(_event_value(event, events))}"


def _event_value(event: Event, events: Sequence[Event]) -> str | int:
    is_unique = event.name and sum(other.name == event.name for other in events) == 1
    return event.name if is_unique else event.channel


class _InputDraft:
    def __init__(self, settings: Settings, a2l: Description) -> None:
        self._settings = settings
        self._a2l = a2l
        self._suggester = InputSuggester(a2l)
        self._chosen = {key: source.label for key, source in settings.xcp.inputs.items()}

    @property
    def is_effective(self) -> bool:
        return is_effective(self._chosen.get(Signal.INJECTION_MS, ""))

    def lines(self) -> Iterator[str]:
        settings = self._settings
        for key in KINDS:
            if key in settings.xcp.inputs:
                yield self._written(key)
            elif getattr(settings.mapping, key):
                yield f"# {key} is in [mapping]."
            elif key in SECOND_BANK and settings.engine.banks == 1:
                continue
            elif not (key in (DEAD_TIME, BATTERY) and self.is_effective):
                yield from self._guessed(key)

    def _written(self, key: str) -> str:
        source = self._settings.xcp.inputs[key]
        line = f"{key} = {toml_value(source, Path())}"
        try:
            self._a2l.measurement(source.label)
        except InputError:
            likely = ", ".join(map(str, self._suggester.likely(key)))
            return f"{line}  # not usable" + f"; likely: {likely}" * bool(likely)
        return line

    def _guessed(self, key: str) -> Iterator[str]:
        first_bank = self._chosen.get(FIRST_BANK.get(key, ""), "")
        likely = self._suggester.likely(key, self._chosen.values(), first_bank)
        found = [air for air in AIR_SIGNALS if air in self._chosen or self._suggester.likely(air)]
        is_required = key in required_inputs(self._settings, found)
        likely = [it for it in likely if is_required or not it.is_doubtful]
        if likely and self._is_safe(key, likely[0], is_required, first_bank):
            self._chosen[key] = likely[0].measurement.label
            yield self._line(key, likely)
        elif likely:
            yield f"# {self._line(key, likely)}"
        elif is_required or key == Signal.COOLANT_C:
            yield f'# {key} = ""  # needed, but nothing looks like it'
        if key == Signal.LAMBDA_2 and key not in self._chosen:
            yield "# For an engine with one bank, set banks = 1 in [engine] in place of lambda_2."

    @staticmethod
    def _is_safe(key: str, best: Guess, is_required: bool, first_bank: str) -> bool:
        """A wrong guess at most optional inputs could change a result unnoticed."""
        if key == Signal.INJECTION_2_MS:  # both times must have the dead time, or neither
            return best.is_known and best.measurement.label in twins(first_bank)
        if key in (DEAD_TIME, BATTERY, Signal.MANIFOLD_PRESSURE_KPA):  # a pressure may be modelled
            return False
        return best.is_known or (best.is_convincing and (is_required or key in SAFE_TO_GUESS))

    def _line(self, key: str, likely: list[Guess]) -> str:
        it, events = likely[0].measurement, self._a2l.events
        place: dict[str, object] = {"label": it.label}
        if event := best_event(key, it, events):
            place["event"] = _event_value(event, events)
        remarks = [_meaning(it), "or " * bool(likely[1:]) + ", ".join(map(str, likely[1:]))]
        lacks_event = not (event or it.events or self._a2l.denies_xcp)
        comment = _comment(*remarks, "add its event" * lacks_event)
        try:
            conversion_of_column(key, Input(signal=it.label), it.unit)
        except InputError:
            place["unit"] = UNKNOWN_UNIT
            comment = unit_advice(KINDS[key].quantity)
        return f"{key} = {toml_value(place)}{comment}"


def _command_lines(settings: Settings, a2l: Description) -> Iterator[str]:
    suggester = OutputSuggester(a2l)
    yield "# A wrong label or value here endangers the engine. Take the # from a line only once the"
    yield "# ECU's documentation confirms it. Commands also need `watchdog` in [xcp]."
    yield "[xcp.command]"
    for role, (effect, _) in known.OUTPUTS.items():
        if getattr(settings.mapping.command, role):
            yield f"# {role} is in [mapping.command]."
        elif found := suggester.outputs(role):
            others = "or " * bool(found[1:]) + ", ".join(it.label for it in found[1:])
            setting = toml_value({"label": found[0].label, "as": effect})
            yield f"# {role} = {setting}{_comment(_meaning(found[0]), others)}"
        else:
            yield f'# {role} = ""  # needed, but nothing looks like it'
    for function, name in ECU_FUNCTIONS.items():
        switches = suggester.switches(function)
        for it, value in switches:
            setting = f"disable.{toml_key(it.label)} = {_off_value(it, value)}"
            yield f"# {setting}{_comment(f'for {name}', _meaning(it))}"
        if not switches:
            yield f"# Nothing looks like a switch for {name}."


def _off_value(it: Characteristic, value: float | None) -> str:
    if value == known.HIGH:
        value = math.floor(it.limits[1]) if math.isfinite(it.limits[1]) else None
    return '"?"' if value is None else str(value)


def _meaning(it: Measurement | Characteristic) -> str:
    text = " ".join(it.long_identifier.split())
    return text[:_LONGEST_MEANING] + "..." * (len(text) > _LONGEST_MEANING)


def _comment(*remarks: str) -> str:
    return f"  # {'; '.join(filter(None, remarks))}" if any(remarks) else ""
