"""Drafts a whole `[mapping]` for a recording, as `mixid check --suggest` prints it."""

from collections.abc import Iterator
from pathlib import Path

from mixid.ecu import units
from mixid.ecu.conversion import conversion_of_column
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.feed import Feed
from mixid.ecu.inputs import DEAD_TIME, KINDS, SECOND_BANK, required_inputs
from mixid.ecu.signal_table import settings_for_table
from mixid.ecu.suggestions import Candidate, candidates_of_feed, is_convincing, suggest
from mixid.ecu.survey import Survey
from mixid.ecu.time_columns import time_to_suggest
from mixid.settings.mapping import Input
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.errors import InputError
from mixid_drivers.logs.table import TextTable
from mixid_drivers.text import printable
from mixid_drivers.toml_text import toml_value

UNKNOWN_UNIT = "?"
# A wrong guess at any other optional input could change a result unnoticed.
SAFE_TO_GUESS = (Signal.COOLANT_C, Signal.MANIFOLD_PRESSURE_KPA)
DEAD_TIME_LINES = (
    "# Set the injector's dead time that injection_time includes; 0 if it is the effective time.",
    "# injector_dead_time_ms = 0",
)


def draft_mapping(settings: Settings, folder: Path, feed: Feed, survey: Survey) -> str:
    """TOML with all that the settings map already, and the likeliest signal for each other input.

    `folder` is that of the settings file. The feed has been read, if it is one of frames.
    """
    if feed.table and settings_for_table(settings, feed.table.columns) is not settings:
        return "# mixid has recorded this table, so it needs no [mapping].\n"
    lines = [
        "# Guessed from names and units. Check each line, then run `mixid check`.",
        "[mapping]",
    ]
    mapping = settings.mapping
    changed = mapping.model_dump(exclude=set(KINDS), exclude_defaults=True)
    lines += [f"{key} = {toml_value(value, folder)}" for key, value in changed.items()]
    table = feed.table
    if mapping.time is None and isinstance(table, TextTable) and (time := time_to_suggest(table)):
        name, has_unit = time
        place = {"signal": name} | ({} if has_unit else {"unit": UNKNOWN_UNIT})
        lines.append(
            f"time = {toml_value(place, folder)}" + unit_advice(units.TIME) * (not has_unit)
        )
    if feed.traffic is not None and not mapping.dbc and not survey.tallies:
        lines += ["# No frame is of the built-in bus. Name your DBC, then ask again.", '# dbc = ""']
    lines += _input_lines(settings, folder, feed, survey)
    return "".join(f"{printable(line)}\n" for line in lines)


def _input_lines(settings: Settings, folder: Path, feed: Feed, survey: Survey) -> Iterator[str]:
    mapping = settings.mapping
    written = mapping.inputs
    built_in = [key for key in KINDS if key in survey.tallies and key not in written]
    built_in = [key for key in built_in if key not in settings.xcp.inputs]
    if built_in:
        yield "# The built-in bus gives the inputs that are not named here."
    taken = {source.signal.rpartition(".")[2] for source in written.values() if source}
    taken |= {f.field.name for key in built_in if isinstance(f := feed.inputs[key], BusInput)}
    free = [
        candidate
        for candidate in candidates_of_feed(feed, heard_only=True)
        if taken.isdisjoint(candidate.names)
    ]
    required = required_inputs(settings)
    for key in (key for key in KINDS if key not in settings.xcp.inputs):
        likely = suggest(key, free)
        if key in written:
            advice = _listed("  # not usable; likely: ", likely) if written[key] else ""
            yield f"{key} = {toml_value(written[key], folder)}" + advice * (key not in feed.inputs)
        elif key in built_in or (key in SECOND_BANK and settings.engine.banks == 1):
            continue
        elif likely and is_convincing(key, likely) and key in (*required, *SAFE_TO_GUESS):
            free.remove(likely[0])
            yield _guess(key, likely)
        elif likely:
            yield f"# {_guess(key, likely)}"
        elif key in required:
            yield f'# {key} = ""  # needed, but nothing looks like it'
        if key == Signal.LAMBDA_2 and key not in written and key not in built_in:
            yield "# For an engine with one bank, set banks = 1 in [engine] in place of lambda_2."
        if key == Signal.INJECTION_MS and key not in built_in:
            has_dead_time = written.get(DEAD_TIME) or mapping.injector_dead_time_ms is not None
            yield from () if has_dead_time else DEAD_TIME_LINES


def _guess(key: str, likely: list[Candidate]) -> str:
    best, *others = likely
    try:
        conversion_of_column(key, Input(signal=best.signal), best.unit)
    except InputError:
        return f"{key} = {best.setting(UNKNOWN_UNIT)}{unit_advice(KINDS[key].quantity)}"
    return f"{key} = {best.setting()}{_listed('  # or ', others)}"


def _listed(start: str, candidates: list[Candidate]) -> str:
    return start + ", ".join(map(str, candidates)) if candidates else ""


def unit_advice(quantity: units.Quantity) -> str:
    """The comment for a line whose unit is unknown."""
    return f"  # one of {quantity.known_units}; add a factor if the values are scaled"
