"""Reads a settings file, and describes any mistake in it in one line."""

import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from mixid.settings.root import Settings
from mixid_drivers.errors import InputError
from mixid_drivers.nearest import nearest_names
from mixid_drivers.text import decode_text

MAX_BYTES = 1 << 20
_SECRET_WORDS = ("password", "passwd", "secret", "token")
# Text that is pasted from a web page has blanks that TOML does not know, such as no-break spaces.
_STRING_OR_ODD_BLANK = re.compile(
    r"""(?P<kept>"(?:[^"\\\n]|\\.)*+"?|'[^'\n]*+'?)|[^\S\0-\x7f]|[\u200b\ufeff]"""
)


def load_settings(path: str | Path | None = None) -> Settings:
    """The settings in a TOML file, or the defaults. Raises InputError."""
    if path is None:
        return Settings()
    table = read_toml(Path(path), "settings")
    try:
        return Settings.model_validate(table, context={"folder": Path(path).absolute().parent})
    except ValidationError as error:
        raise InputError(f"{path}: {_describe(error, table)}") from None


def read_toml(path: Path, kind: str) -> dict[str, Any]:
    """A file as any editor saves it. `kind` names it in errors. Raises InputError."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the {kind}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: over 1 MiB, so not a {kind} file")
    text = decode_text(raw).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    text = _STRING_OR_ODD_BLANK.sub(lambda found: found["kept"] or " ", text)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_cure(str(error), text)}") from None


def _cure(error: str, text: str) -> str:
    """What the parser's words do not tell: the character that it stopped at may look right."""
    if "\\" in error:
        return "; write a path with /, or put the text in single quotes"
    place = re.search(r"line (\d+), column (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rpartition("\n")[2]
    if line.startswith("```"):
        return "; delete the lines of ```, which a web page puts around the text"
    odd = re.search(r"[^\0-\x7f]", line[int(place[2]) - 1 :][:1] if place else line)
    if not odd:
        return ""
    name = unicodedata.name(odd[0], "no name").lower()
    return f"; the line has {odd[0]} ({name}): type quotes and signs anew, and put text in quotes"


def _describe(error: ValidationError, table: dict[str, Any]) -> str:
    """One clause per key. A key that takes several types has one error for each."""
    by_key: dict[str, list[ErrorDetails]] = {}
    for detail in error.errors():
        by_key.setdefault(".".join(_written_key(detail, table)), []).append(detail)
    clauses = []
    for key, details in by_key.items():
        if unknown := [detail for detail in details if detail["type"] == "extra_forbidden"]:
            clauses.append(f"unknown key {key}{_advice(_written_key(unknown[0], table))}")
            continue
        wanted = ", or ".join(dict.fromkeys(_wanted(detail) for detail in details))
        given = details[0]["input"]
        subject = key if isinstance(given, dict) else f"{key} = {given!r}"
        clauses.append(f"{subject}: {wanted}" if subject else wanted)
    return "; ".join(clauses)


def _wanted(detail: ErrorDetails) -> str:
    if detail["type"] == "model_type":
        return "should be a table"
    return detail["msg"].removeprefix("Value error, ").removeprefix("Input ")


def _written_key(detail: ErrorDetails, table: object) -> list[str]:
    """The error's location, less the names that pydantic gives to the members of a union."""
    key = []
    for part in detail["loc"]:
        if isinstance(table, dict) and part in table:
            key.append(str(part))
            table = table[part]
    return [*key, str(detail["loc"][-1])] if detail["type"] == "missing" else key


def _advice(key: list[str]) -> str:
    if any(word in key[-1].lower() for word in _SECRET_WORDS):
        return " (secrets come from the environment, as MIXID_MQTT_PASSWORD)"
    known = _known_keys(Settings)
    close = nearest_names(".".join(key), known, least_pct=75)
    close = close or [name for name in known if name.rpartition(".")[2] == key[-1].lower()]
    return f" (did you mean {close[0]}?)" if close else ""


def _known_keys(model: type[BaseModel]) -> list[str]:
    keys = []
    for name, field in model.model_fields.items():
        name = field.alias or name
        keys.append(name)
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                keys += [f"{name}.{inner}" for inner in _known_keys(kind)]
    return keys
