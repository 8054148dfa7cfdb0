"""Builds what turns frames into the signals of a mapping, live or from a recording."""

from mixid.ecu.converter import Converter
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.survey import Survey
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.can.decoder import Decoder
from mixid_drivers.damage import Damage


def decoding(
    settings: Settings, inputs: dict[str, BusInput], damage: Damage, survey: Survey | None = None
) -> tuple[Decoder, Converter]:
    """A decoder from frames to rows and a converter to signals. A Timeline goes between them."""
    wanted = [(found.selector, found.field) for found in inputs.values()]
    decoder = Decoder(wanted, damage, settings.can.channel)
    conversions = {key: found.conversion for key, found in inputs.items()}
    slots = dict(zip(inputs, decoder.slots, strict=True))
    messages = {name: str(inputs[name].selector.message) for name in Signal if name in inputs}
    return decoder, Converter(settings, conversions, slots, survey, messages)
