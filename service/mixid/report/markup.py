"""HTML in which every plain string is text, so that users' text cannot become markup."""

import html
from collections.abc import Iterable

from mixid_drivers.text import printable


class Html(str):
    """Markup that is safe as it is."""


Content = str | Iterable["Content"] | None


def joined(*parts: Content) -> Html:
    """The parts concatenated, with plain strings escaped and None left out."""
    return Html("".join(map(_rendered, parts)))


def tag(name: str, /, *content: Content, **attributes: object) -> Html:
    """An element. "td.a.b" has the classes a and b; attributes that are None are left out."""
    name, *classes = name.split(".")
    pairs = {"class": " ".join(filter(None, classes)) or None, **attributes}
    listed = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{_escaped(str(value))}"'
        for key, value in pairs.items()
        if value is not None
    )
    end = "" if name in ("input", "meta", "link") else f"</{name}>"
    return Html(f"<{name}{listed}>{joined(content)}{end}")


def table(name: str, header: Iterable[Content], rows: Iterable[Iterable[Content]]) -> Html:
    """A table with a row of titles."""
    return tag(
        name,
        tag("thead", tag("tr", (tag("th", title, scope="col") for title in header))),
        tag("tbody", (tag("tr", (tag("td", cell) for cell in row)) for row in rows)),
    )


def bullets(name: str, items: Iterable[Content]) -> Html:
    """A list, or nothing if it would be empty."""
    listed = [tag("li", item) for item in items]
    return tag(name, listed) if listed else Html()


def _escaped(text: str, quote: bool = True) -> str:
    return html.escape(text if text.isprintable() else printable(text), quote)


def _rendered(part: Content) -> str:
    if isinstance(part, Html):
        return part
    if isinstance(part, str):
        return _escaped(part, quote=False)
    return "" if part is None else "".join(map(_rendered, part))
