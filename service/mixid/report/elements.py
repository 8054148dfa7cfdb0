"""Tables, their shades and lists in htpy, and a page's text."""

from collections.abc import Iterable

import htpy as h

from mixid_drivers.text import printable

# From pale to strong, and light enough throughout for black figures.
_COLOURS = ((255, 252, 222), (204, 235, 190), (134, 206, 196), (104, 168, 222))


def table(
    classes: str, header: Iterable[h.Node], rows: Iterable[Iterable[h.Node]], caption: str = ""
) -> h.Node:
    """A table with a row of titles."""
    return h.table(classes)[
        h.caption[caption] if caption else None,
        h.thead[h.tr[(h.th(scope="col")[title] for title in header)]],
        h.tbody[(h.tr[(h.td[cell] for cell in row)] for row in rows)],
    ]


def _style(share: float) -> str:
    position = share * (len(_COLOURS) - 1)
    below = min(int(position), len(_COLOURS) - 2)
    ends = zip(*_COLOURS[below : below + 2], strict=True)
    rgb = bytes(round(low + (position - below) * (high - low)) for low, high in ends)
    return f"background-color:#{rgb.hex()}"


SHADES = tuple(_style(step / 24) for step in range(25))
"""Few enough for the web page's content security policy to name each."""


def shade(share: float) -> str:
    """The style of a cell whose value lies at this share of its table's range."""
    return SHADES[round(min(max(share, 0), 1) * (len(SHADES) - 1))]


def bullets(classes: str, items: Iterable[h.Node]) -> h.Node:
    """A list, or nothing if it would be empty."""
    listed = [h.li[item] for item in items]
    return h.ul(classes)[listed] if listed else None


def rendered(page: h.Element | h.Fragment) -> str:
    """A page as one line. Control characters and lone surrogates in users' text become visible."""
    return "".join(c if c.isprintable() else printable(c) for c in page.iter_chunks()) + "\n"
