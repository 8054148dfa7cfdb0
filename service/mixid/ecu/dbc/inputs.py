"""The inputs of a mapping, looked up in its DBCs."""

from typing import NamedTuple

from mixid.ecu.conversion import Conversion, conversion_of_field
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.inputs import VALID_FLAG, bus_inputs, with_two_banks
from mixid.ecu.problems import STRICT, ProblemSink
from mixid.settings.mapping import SAME_FRAME, Input
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.can.message import Field, Selector
from mixid_drivers.errors import InputError
from mixid_drivers.logs.candump_writer import logged_channel


class BusInput(NamedTuple):
    """One input on the bus."""

    selector: Selector
    field: Field
    conversion: Conversion

    def __str__(self) -> str:
        channels = " or ".join(self.conversion.source.channel)
        return f"{self.field.name} in {self.selector.message}" + f" on {channels}" * bool(channels)


def _find_input(dbcs: DbcIndex, key: str, source: Input) -> BusInput:
    message, field = dbcs.find(f"mapping.{key}", source)
    channels = sorted({form for name in source.channel for form in (name, logged_channel(name))})
    selector = Selector(message, source.mask, tuple(channels))
    return BusInput(selector, field, conversion_of_field(key, source, field))


def find_inputs(
    dbcs: DbcIndex, sources: dict[str, Input], problems: ProblemSink = STRICT
) -> dict[str, BusInput]:
    """The inputs that are found in the DBCs and usable. The others go to `problems`."""
    inputs = {}
    with problems.together() as lookup_problems:
        for key, source in sources.items():
            with lookup_problems.caught():
                inputs[key] = _find_input(dbcs, key, source)
    # Each of these pairs is matched by timestamp, so it must share a frame.
    frames = {key: (found.selector, found.field.pages) for key, found in inputs.items()}
    for key, partner in SAME_FRAME.items():
        if dbcs.is_whole and key in frames and frames[key] != frames.get(partner):
            problems.add(
                f"mapping.{key} must be in the same frame as mapping.{partner};"
                f" map both there, or set {key} = false"
            )
    return inputs


def find_unwatched_lambda(dbcs: DbcIndex, settings: Settings) -> dict[str, BusInput]:
    """With one bank set: lambda_2 and its valid flag, which show whether there is a second.

    Nothing else depends on them, so a mapping that cannot be used is no error.
    """
    if settings.engine.banks > 1:
        return {}
    keys = (Signal.LAMBDA_2, VALID_FLAG[Signal.LAMBDA_2])
    try:
        sources = bus_inputs(with_two_banks(settings))
        wanted = {key: source for key, source in sources.items() if key in keys}
        return find_inputs(dbcs, wanted) if Signal.LAMBDA_2 in wanted else {}
    except InputError:
        return {}
