"""Line charts in SVG."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import htpy as h
import numpy as np
from markupsafe import Markup

from mixid.signals import Floats

Values = Sequence[float | None]
"""None is a gap."""

_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 12, 6, 20
_DETAIL = 4
"""Units per pixel. Points are written as whole, relative units, which keeps the file small."""
_LARGEST = 1e12


class Scale(NamedTuple):
    """The range of an axis."""

    low: float
    high: float
    log: bool = False

    @classmethod
    def around(cls, *series: Iterable[float | None], margin: float = 0.06) -> Self:
        """A linear scale that shows all values."""
        values = [v for v in itertools.chain(*series) if v is not None and abs(v) < _LARGEST]
        low, high = min(values, default=0), max(values, default=1)
        flat = high - low <= 1e-9 * max(abs(high), 1)
        spare = 0.01 * (abs(high) if abs(high) > 1e-6 else 1) if flat else margin * (high - low)
        return cls(low - spare, high + spare)

    def share(self, value: float) -> float:
        """A value's position: 0 at the low end, 1 at the high. Values far outside are clamped."""
        return float(self.shares(value))

    def shares(self, values: Floats | float) -> Floats:
        """The same for many."""
        with np.errstate(over="ignore"):
            if self.log:
                return np.log(np.maximum(values / self.low, 1e-3)) / math.log(self.high / self.low)
            return np.minimum(np.maximum((values - self.low) / (self.high - self.low), -20), 20)

    def ticks(self, most: int) -> list[float]:
        """Round values within the range."""
        if self.log:
            decades = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            for steps in ((1, 2, 5), (1, 3), (1,)):
                ticks = [step * 10.0**decade for decade in decades for step in steps]
                if len(ticks := [t for t in ticks if self.low <= t <= self.high]) <= most:
                    break
            return ticks
        least = (self.high - self.low) / most
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(size * decade for size in (1, 2, 5, 10, 20) if size * decade >= least)
        first, last = math.ceil(self.low / step), math.floor(self.high / step)
        return [i * step for i in range(first, last + 1)]


class Chart:
    """Add curves, then call `figure`. A style is a class of the style sheet."""

    def __init__(self, width: int, height: int, x: Scale, y: Scale) -> None:
        self._width, self._height = width - _LEFT - _RIGHT, height - _TOP - _BOTTOM
        self._size, self._x, self._y = (width, height), x, y
        self._curves: list[h.Node] = []
        self._keys: list[h.Node] = []

    def line(self, style: str, xs: Values, ys: Values, key: str | None = None) -> Self:
        """A curve, broken at gaps."""
        pixels = self._pixels(xs, ys)
        gaps = np.flatnonzero(np.isnan(pixels).any(axis=1))
        return self._add(style, "".join(map(_path, np.split(pixels, gaps))), key)

    def band(self, style: str, xs: Values, ys: Values, reach: Values) -> Self:
        """The area within `reach` of a curve."""
        pairs = list(zip(ys, reach, strict=False))
        upper, lower = (
            self._pixels(xs, [None if y is None or r is None else y + side * r for y, r in pairs])
            for side in (1, -1)
        )
        return self._add(style, _path(np.concatenate((upper, lower[::-1]))), None)

    def dots(self, style: str, xs: Values, ys: Values, key: str | None = None) -> Self:
        """Single points."""
        points = _whole(self._pixels(xs, ys)).astype(int).tolist()
        return self._add(f"dots.{style}", "".join(f"M{x} {y}l0 0" for x, y in points), key)

    def level(self, y: float) -> Self:
        """A dashed horizontal line."""
        return self.line("level", self._x[:2], (y, y))

    def figure(self, title: str, *remark: h.Node) -> h.Node:
        """The finished chart, below its title and legend."""
        width, height = self._size
        xs = {t: round(_LEFT + self._width * self._x.share(t)) for t in self._x.ticks(width // 50)}
        ys = {
            t: round(_TOP + self._height * (1 - self._y.share(t)))
            for t in self._y.ticks(max(self._height // 20, 4))
        }
        grid = [f"M{x} {_TOP}v{self._height}" for x in xs.values()]
        grid += [f"M{_LEFT} {y}h{self._width}" for y in ys.values()]
        picture = h.svg(".chart", viewBox=f"0 0 {width} {height}", role="img", aria_label=title)[
            h.path(".grid", d="".join(grid)),
            h.g(".x")[_numbers((x, height - 6, t) for t, x in xs.items())],
            h.g(".y")[_numbers((_LEFT - 5, y + 4, t) for t, y in ys.items())],
            h.svg(
                x=_LEFT,
                y=_TOP,
                width=self._width,
                height=self._height,
                viewBox=f"0 0 {self._width * _DETAIL} {self._height * _DETAIL}",
            )[self._curves],
        ]
        return h.figure[h.figcaption[h.b[title], *remark, self._keys], picture]

    def _add(self, style: str, path: str, key: str | None) -> Self:
        if path:
            self._curves.append(h.path(f".{style}", d=path))
            self._keys += [h.span(f".key.{style}")[key]] if key else []
        return self

    def _pixels(self, xs: Values, ys: Values) -> Floats:
        """A row for each point. That of a gap has a NaN."""
        count = min(len(xs), len(ys))
        x, y = np.array([xs[:count], ys[:count]], float)
        across = _DETAIL * self._width * self._x.shares(x)
        down = _DETAIL * self._height * (1 - self._y.shares(y))
        return np.column_stack((across, down)).round()


def _whole(pixels: Floats) -> Floats:
    """Without the gaps."""
    kept: Floats = pixels[~np.isnan(pixels).any(axis=1)]
    return kept


def _path(pixels: Floats) -> str:
    if not (points := _whole(pixels).astype(int)).size:
        return ""
    steps = " ".join(map(str, np.diff(points, axis=0).ravel().tolist())) or "0 0"
    return f"M{points[0, 0]} {points[0, 1]}l{steps}".replace(" -", "-")


def _numbers(ticks: Iterable[tuple[int, int, float]]) -> Markup:
    """Each at its x and y. As elements, these would be half of all in a report."""
    return Markup("".join(f'<text x="{x:d}" y="{y:d}">{tick:g}</text>' for x, y, tick in ticks))
