"""Values as they must stand in a settings file, for drafts and hints. All of it is printable."""

from pathlib import Path
from typing import Any

import tomlkit
from pydantic import BaseModel

from mixid_drivers.text import escaped, valid_unicode


def toml_string(text: str) -> str:
    """Text in quotes."""
    return toml_value(text)


def toml_key(name: str) -> str:
    """A key, in quotes if it needs them."""
    return escaped(tomlkit.key(valid_unicode(name)).as_string(), str.isprintable)


def toml_value(value: object, folder: Path = Path()) -> str:
    """On one line, without what is at its default. A path within `folder` is given from there."""
    return escaped(tomlkit.item(_item(value, folder)).as_string(), str.isprintable)


def _item(value: object, folder: Path) -> Any:
    if isinstance(value, BaseModel):
        value = value.model_dump(exclude_defaults=True)
    if isinstance(value, dict):
        if list(value) == ["signal"]:
            return _item(value["signal"], folder)
        table = tomlkit.inline_table()
        table.update({key: _item(each, folder) for key, each in value.items()})
        return table
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(_item(each, folder) for each in value)
        return array
    if isinstance(value, Path):
        value = (value.relative_to(folder) if value.is_relative_to(folder) else value).as_posix()
    return valid_unicode(value) if isinstance(value, str) else value
