"""Line charts in SVG."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import htpy as h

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
        if not self.log:
            return min(max((value - self.low) / (self.high - self.low), -20), 20)
        return math.log(max(value / self.low, 1e-3)) / math.log(self.high / self.low)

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
        return self._add(style, "".join(map(self._path, _stretches(xs, ys))), key)

    def band(self, style: str, xs: Values, ys: Values, reach: Values) -> Self:
        """The area within `reach` of a curve."""
        points = [
            (x, y, r)
            for x, y, r in zip(xs, ys, reach, strict=False)
            if x is not None and y is not None and r is not None
        ]
        outline = [(x, y + r) for x, y, r in points] + [(x, y - r) for x, y, r in points[::-1]]
        return self._add(style, self._path(outline), None)

    def dots(self, style: str, xs: Values, ys: Values, key: str | None = None) -> Self:
        """Single points."""
        points = itertools.chain(*_stretches(xs, ys))
        return self._add(f"dots.{style}", "".join(self._path([point]) for point in points), key)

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
            h.g(".x")[(h.text(x=x, y=height - 6)[f"{t:g}"] for t, x in xs.items())],
            h.g(".y")[(h.text(x=_LEFT - 5, y=y + 4)[f"{t:g}"] for t, y in ys.items())],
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

    def _path(self, points: list[tuple[float, float]]) -> str:
        pixels = [
            (
                round(_DETAIL * self._width * self._x.share(x)),
                round(_DETAIL * self._height * (1 - self._y.share(y))),
            )
            for x, y in points
        ]
        if not pixels:
            return ""
        steps = [f"{x - x0} {y - y0}" for (x0, y0), (x, y) in itertools.pairwise(pixels)]
        return f"M{pixels[0][0]} {pixels[0][1]}l{' '.join(steps or ['0 0'])}".replace(" -", "-")


def _stretches(xs: Values, ys: Values) -> list[list[tuple[float, float]]]:
    stretches: list[list[tuple[float, float]]] = [[]]
    for x, y in zip(xs, ys, strict=False):
        if x is None or y is None:
            stretches.append([])
        else:
            stretches[-1].append((x, y))
    return stretches
