"""Tables and lists in htpy, and a page's text."""

from collections.abc import Iterable

import htpy as h

from mixid_drivers.text import printable


def table(classes: str, header: Iterable[h.Node], rows: Iterable[Iterable[h.Node]]) -> h.Node:
    """A table with a row of titles."""
    return h.table(classes)[
        h.thead[h.tr[(h.th(scope="col")[title] for title in header)]],
        h.tbody[(h.tr[(h.td[cell] for cell in row)] for row in rows)],
    ]


def bullets(classes: str, items: Iterable[h.Node]) -> h.Node:
    """A list, or nothing if it would be empty."""
    listed = [h.li[item] for item in items]
    return h.ul(classes)[listed] if listed else None


def rendered(page: h.Element) -> str:
    """A page as one line. Control characters and lone surrogates in users' text become visible."""
    return "".join(c if c.isprintable() else printable(c) for c in page.iter_chunks()) + "\n"
