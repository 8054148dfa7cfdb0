"""Values as they must stand in a settings file, for drafts and hints. All of it is printable."""

from pathlib import Path
from typing import Any, cast

import tomlkit
from pydantic import BaseModel
from tomlkit.items import Item

from mixid_drivers.text import escaped, valid_unicode


class Hex(int):
    """A number that is written as CAN identifiers are."""


def toml_string(text: str) -> str:
    """Text in quotes."""
    return toml_value(text)


def toml_key(name: str) -> str:
    """A key, in quotes if it needs them."""
    return escaped(tomlkit.key(valid_unicode(name)).as_string(), str.isprintable)


def toml_value(value: object, folder: Path = Path()) -> str:
    """On one line, without what is at its default. A path within `folder` is given from there."""
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    if isinstance(value, dict):
        if list(value) == ["signal"]:
            return toml_value(value["signal"])
        pairs = (f"{toml_key(key)} = {toml_value(each, folder)}" for key, each in value.items())
        return f"{{ {', '.join(pairs)} }}"  # with the blanks that tomlkit leaves out
    if isinstance(value, list):
        return f"[{', '.join(toml_value(each, folder) for each in value)}]"
    if isinstance(value, Hex):
        return f"0x{value:X}"
    if isinstance(value, Path):
        value = (value.relative_to(folder) if value.is_relative_to(folder) else value).as_posix()
    if isinstance(value, str):
        value = valid_unicode(value)
    item: Item = tomlkit.item(cast(Any, value))
    return escaped(item.as_string(), str.isprintable)
