"""The inputs of a mapping, looked up in its DBCs."""

from typing import NamedTuple

from mixid.mapping.catalogue import Catalogue
from mixid.mapping.converter import Converter
from mixid.mapping.problems import STRICT, Problems
from mixid.mapping.reading import Reading, reading_of_field
from mixid.mapping.survey import Survey
from mixid.settings.mapping import Input
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.damage import Damage
from mixid_drivers.decoder import Decoder
from mixid_drivers.layout import Field, Selector
from mixid_drivers.logs.candump import logged_channel

_SAME_FRAME = {Signal.BANK: Signal.SEGMENT_COUNTER, Signal.INJECTION_COUNTER: Signal.INJECTION_MS}


class BusInput(NamedTuple):
    """One input on the bus."""

    selector: Selector
    field: Field
    reading: Reading

    def __str__(self) -> str:
        channels = " or ".join(self.reading.source.channel)
        return f"{self.field.name} in {self.selector.message}" + f" on {channels}" * bool(channels)


def _find_input(catalogue: Catalogue, key: str, source: Input) -> BusInput:
    message, field = catalogue.find(f"mapping.{key}", source)
    channels = sorted({form for name in source.channel for form in (name, logged_channel(name))})
    selector = Selector(message, source.mask, tuple(channels))
    return BusInput(selector, field, reading_of_field(key, source, field))


def find_inputs(
    catalogue: Catalogue, sources: dict[str, Input], problems: Problems = STRICT
) -> dict[str, BusInput]:
    """Those that can be used."""
    inputs = {}
    for key, source in sources.items():
        with problems.caught():
            inputs[key] = _find_input(catalogue, key, source)
    # These are matched by their timestamps.
    frames = {key: (found.selector, found.field.pages) for key, found in inputs.items()}
    for key, partner in _SAME_FRAME.items():
        if key in frames and frames[key] != frames.get(partner):
            problems.add(
                f"mapping.{key} must be in the same frame as mapping.{partner};"
                f" map both there, or set {key} = false"
            )
    return inputs


def decoding(
    settings: Settings, inputs: dict[str, BusInput], damage: Damage, survey: Survey | None = None
) -> tuple[Decoder, Converter]:
    """The two ends of the way from frames to signals; a timeline goes between them."""
    wanted = [(found.selector, found.field) for found in inputs.values()]
    decoder = Decoder(wanted, damage, settings.can.channel)
    readings = {key: found.reading for key, found in inputs.items()}
    cells = dict(zip(inputs, decoder.cells, strict=True))
    return decoder, Converter(settings, readings, cells, survey)
