"""Lambda's excursions before and after, point by point: as charts, in cells and in words."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from statistics import median
from typing import NamedTuple

import htpy as h

from mixid.model.load_step import Size
from mixid.report.chart import Scale
from mixid.report.places import Place

_SHAPES = {
    "bare": "m-4-4l8 8m0-8l-8 8",
    "bound": "m-8 0h16",
    "old": "m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0",
    "new": "m-4.5 0l4.5-4.5l4.5 4.5l-4.5 4.5z",
}
"""By style, the path from a marker's middle. They differ without their colours."""
_LEFT, _TOP, _HEIGHT, _LINE, _WIDTH = 48, 18, 190, 14, 1040
_MOST_COLUMNS, _WIDEST_COLUMN, _NARROWEST_SPEED = 48, 52, 34
_SHOWN_PCT = (0.01, 100.0)
_AXIS_UNITS = ("rpm", "% load", "°C")


class Column(NamedTuple):
    """One point of one bank."""

    place: Place
    rms_pct: Mapping[str, float | None]
    """By the style of its marker: "bare", "old", "new" or "bound"."""
    flags: str
    """Letters to stand above it."""


def excursion_charts(
    title: str, columns: Sequence[Column], keys: Mapping[str, str], flags: Mapping[str, str]
) -> h.Node:
    """A chart for each bank, all on one scale. `keys` explain the styles, `flags` the letters."""
    values = [_shown(v) for column in columns for v in column.rms_pct.values() if v is not None]
    if not values:
        return None
    scale = Scale(min(values) / 1.6, max(values) * 1.6, log=True)
    ordered = sorted(columns, key=lambda column: (column.place.bank, column.place.order))
    figures = []
    for bank, group in itertools.groupby(ordered, lambda column: column.place.bank):
        own = list(group)
        count = math.ceil(len(own) / math.ceil(len(own) / _MOST_COLUMNS))
        figures += [
            _figure(f"Bank {bank}: {title}", own[first : first + count], scale)
            for first in range(0, len(own), count)
        ]
    used = {letter for column in columns for letter in column.flags}
    legend = h.p(".markers")[
        [h.span[_sample(style), words] for style, words in keys.items()],
        [h.span[h.b[letter], f" {words}"] for letter, words in flags.items() if letter in used],
    ]
    return h.div(".block")[legend, h.div(".excursions")[figures]]


def size_text(size: Size | None) -> str:
    """Peak and RMS, for a table."""
    return "–" if size is None else f"{size.peak:.2f} / {size.rms:.2f}"


def change(old: Sequence[Size], new: Sequence[Size]) -> str:
    """From before to after, as the median and at the worst place."""
    peaks, rms = ([median(size[i] for size in side) for side in (old, new)] for i in (0, 1))
    words = f"from {peaks[0]:.2f}% to {peaks[1]:.2f}% (RMS: {rms[0]:.2f}% to {rms[1]:.2f}%)"
    if len(old) == 1:
        return words
    before, after = (max(size.peak for size in side) for side in (old, new))
    return (
        f"{words} as the median of {len(old)} points and banks, and the largest from"
        f" {before:.2f}% to {after:.2f}%"
    )


def _shown(pct: float) -> float:
    return min(max(pct, _SHOWN_PCT[0]), _SHOWN_PCT[1])


def _sample(style: str) -> h.Node:
    shape = h.path(f".marker.{style}", d=f"M9 6{_SHAPES[style]}")
    return h.svg(viewBox="0 0 18 12", aria_hidden="true")[shape]


def _figure(title: str, columns: Sequence[Column], scale: Scale) -> h.Node:
    """Side by side by speed, then by load and coolant. A stem joins old and new."""
    pitch = min(_WIDTH // len(columns), _WIDEST_COLUMN)
    rows = [1, 2, 0] if any(it.place.coolant_c is not None for it in columns) else [1, 0]
    baselines = {field: _TOP + _HEIGHT + _LINE * row for row, field in enumerate(rows, 1)}
    height, edges, middles, labels = baselines[0] + 4, [_LEFT], [], []
    for speed, group in itertools.groupby(columns, lambda column: column.place.labels[0]):
        count = len(list(group))
        width = max(count * pitch, _NARROWEST_SPEED)
        middles += [edges[-1] + width * (2 * i + 1) // (2 * count) for i in range(count)]
        labels.append(h.text(x=edges[-1] + width // 2, y=baselines[0])[speed])
        edges.append(edges[-1] + width)

    def y_of(pct: float) -> int:
        return round(_TOP + _HEIGHT * (1 - scale.share(_shown(pct))))

    def points(style: str) -> Iterator[tuple[int, int]]:
        for x, column in zip(middles, columns, strict=True):
            if (pct := column.rms_pct.get(style)) is not None:
                yield x, y_of(pct)

    for x, column in zip(middles, columns, strict=True):
        labels += [h.text(x=x, y=baselines[i])[column.place.labels[i]] for i in rows[:-1]]
        labels += [h.text(".flag", x=x, y=_TOP - 5)[column.flags]] if column.flags else []
    ticks = {tick: y_of(tick) for tick in scale.ticks(9) if tick == _shown(tick)}
    grid = [f"M{x} {_TOP}V{height}" for x in edges]
    grid += [f"M{_LEFT} {y}H{edges[-1]}" for y in (*ticks.values(), _TOP, _TOP + _HEIGHT)]
    new = dict(points("new"))
    stems = "".join(f"M{x} {y}V{new[x]}" for x, y in points("old") if x in new)
    width = edges[-1] + 1
    picture = h.svg(
        ".chart", viewBox=f"0 0 {width} {height}", width=width, role="img", aria_label=title
    )[
        h.path(".grid", d="".join(grid)),
        h.g(".x")[labels],
        h.g(".y")[[h.text(x=_LEFT - 5, y=y + 4)[f"{tick:g}"] for tick, y in ticks.items()]],
        h.g(".units")[[h.text(x=_LEFT - 5, y=y)[_AXIS_UNITS[i]] for i, y in baselines.items()]],
        h.path(".stem", d=stems) if stems else None,
        [
            h.path(f".marker.{style}", d=path)
            for style, shape in _SHAPES.items()
            if (path := "".join(f"M{x} {y}{shape}" for x, y in points(style)))
        ],
    ]
    return h.figure[h.figcaption[h.b[title]], picture]
