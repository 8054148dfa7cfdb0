"""Drafts a whole `[mapping]` for a recording, as `mixid check --suggest` prints it."""

from collections.abc import Iterator
from pathlib import Path

from mixid.ecu import units
from mixid.ecu.candidates import candidates_of_feed
from mixid.ecu.conversion import unit_of_column
from mixid.ecu.dbc.inputs import BusInput
from mixid.ecu.dbc.lookup import DbcIndex
from mixid.ecu.feed import Feed
from mixid.ecu.inputs import DEAD_TIME, KINDS, SECOND_BANK, required_inputs
from mixid.ecu.signal_table import settings_for_table
from mixid.ecu.suggestions import Guess, Suggester, is_convincing
from mixid.ecu.survey import Survey
from mixid.ecu.time_columns import time_to_suggest
from mixid.settings.root import Settings
from mixid.signals import Signal
from mixid_drivers.logs.table import TextTable
from mixid_drivers.text import printable
from mixid_drivers.toml_text import toml_value

UNKNOWN_UNIT = "?"
# A wrong guess at any other optional input could change a result unnoticed.
SAFE_TO_GUESS = (Signal.COOLANT_C, Signal.INTAKE_AIR_C, Signal.MANIFOLD_PRESSURE_KPA)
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
        "# Guessed from names, units and values. Check each line, then run `mixid check`.",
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
    if lack := lacking_dbc(settings, feed, survey):
        lines += [
            f"# {lack[0].upper()}{lack[1:]}, then ask again.",
            *['# dbc = ""'] * (not mapping.dbc),
        ]
        lines += [f"{key} = {toml_value(it, folder)}" for key, it in mapping.inputs.items()]
    else:
        lines += _input_lines(settings, folder, feed, survey)
    return "".join(f"{printable(line)}\n" for line in lines)


def lacking_dbc(settings: Settings, feed: Feed, survey: Survey) -> str | None:
    """A sentence if there are frames, but no DBC that was loaded describes any of them."""
    dbcs, traffic = feed.choices, feed.traffic
    if not (isinstance(dbcs, DbcIndex) and traffic) or traffic.frames == traffic.error_frames:
        return None
    if survey.tallies or any(map(traffic.has, dbcs.messages)):
        return None
    if not dbcs.is_whole:
        return "a DBC could not be loaded; mend that"
    if not settings.mapping.dbc:
        return "no frame is of the built-in bus; name your DBC as mapping.dbc"
    return (
        f"no frame has an identifier of {dbcs.files}; name this bus's DBC as mapping.dbc, or give"
        " each input its can_id"
    )


def mapped_names(feed: Feed) -> set[str]:
    """The signals that serve as an input already."""
    return {
        it.field.name if isinstance(it, BusInput) else it.conversion.source.signal
        for it in feed.inputs.values()
    }


def _input_lines(settings: Settings, folder: Path, feed: Feed, survey: Survey) -> Iterator[str]:
    mapping = settings.mapping
    written = mapping.inputs
    built_in = [key for key in KINDS if key in survey.tallies and key not in written]
    built_in = [key for key in built_in if key not in settings.xcp.inputs]
    if built_in:
        yield "# The built-in bus gives the inputs that are not named here."
    suggester, taken = Suggester(candidates_of_feed(feed)), mapped_names(feed)
    required = required_inputs(settings, suggester.air_inputs({*feed.inputs} & {*survey.tallies}))
    for key in (key for key in KINDS if key not in settings.xcp.inputs):
        likely = suggester.likely(key, taken)
        if key in written:
            advice = _listed("  # not usable; likely: ", likely) if written[key] else ""
            yield f"{key} = {toml_value(written[key], folder)}" + advice * (key not in feed.inputs)
        elif key in built_in or (key in SECOND_BANK and settings.engine.banks == 1):
            continue
        elif likely and is_convincing(key, likely) and key in (*required, *SAFE_TO_GUESS):
            taken.add(likely[0].candidate.signal)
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


def _guess(key: str, likely: list[Guess]) -> str:
    best, *others = likely
    it, unit, doubt, quantity = best.candidate, best.unit, best.doubt, KINDS[key].quantity
    if unit is None and not doubt:
        return f"{key} = {it.setting(UNKNOWN_UNIT)}{unit_advice(quantity)}"
    is_implied = unit == unit_of_column(quantity, it.signal, it.unit)
    remarks = "; ".join(filter(None, (doubt and f"but {doubt}", _listed("or ", others))))
    setting = it.setting(None if is_implied else unit or UNKNOWN_UNIT)
    return f"{key} = {setting}" + f"  # {remarks}" * bool(remarks)


def _listed(start: str, guesses: list[Guess]) -> str:
    return start + ", ".join(map(str, guesses)) if guesses else ""


def unit_advice(quantity: units.Quantity) -> str:
    """The comment for a line whose unit is unknown."""
    return f"  # one of {quantity.known_units}; add a factor if the values are scaled"
