"""The commented example settings, written from the models: `python -m mixid.settings.example`."""

import json
import sys
import textwrap
from collections.abc import Iterator

from pydantic import BaseModel

from mixid.settings.root import Settings

_HEAD = """\
# Every setting of mixid, with its default. Uncomment and change only what you need.
# A key shown as `...` is unset by default. Relative paths start at this file's folder."""


def example() -> str:
    """The text of docs/examples/mixid.toml."""
    return "\n".join([_HEAD, "", *_table(Settings(), "")]) + "\n"


def _table(section: BaseModel, prefix: str) -> Iterator[str]:
    tables = {name: value for name, value in section if isinstance(value, BaseModel)}
    for name, field in type(section).model_fields.items():
        if name not in tables:
            value = (
                "..." if field.default is None else json.dumps(field.default, ensure_ascii=False)
            )
            yield from _comment(field.description)
            yield f"#{field.alias or name} = {value}"
    for name, table in tables.items():
        yield from ("", f"[{prefix}{name}]", *_comment(type(table).__doc__), "")
        yield from _table(table, f"{prefix}{name}.")


def _comment(text: str | None) -> list[str]:
    words = " ".join((text or "").split())
    return textwrap.wrap(words, 100, initial_indent="# ", subsequent_indent="# ")


if __name__ == "__main__":
    sys.stdout.buffer.write(example().encode())  # TOML is UTF-8, whatever the locale
