"""The ECU's own tables before and after a fit, as a calibration tool shows them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import htpy as h
import numpy as np
from numpy.typing import NDArray

from mixid.calibration.export import TableFit
from mixid.calibration.tune_fit import TuneFit
from mixid.model.calibration import Calibration
from mixid.model.tables import Table
from mixid.report.chart import Scale
from mixid.report.elements import shade
from mixid.report.wording import listed
from mixid_drivers.datasets.entry import Entry

_MOST_COLUMNS = 16
"""More do not fit across a page, so a wider table is cut into parts."""
_MOST_DECIMALS = 8


class _Look(NamedTuple):
    """What the cells of one table share, before and after."""

    scale: Scale
    decimals: int

    def cell(self, value: float, is_reached: bool) -> h.Node:
        text = f"{value:z.{self.decimals}f}".replace("-", "−")
        if is_reached:
            return h.td(".reached", style=shade(self.scale.share(value)))[text]
        return h.td(".kept")[f"({text})"]


def ecu_tables(fit: TableFit | TuneFit) -> h.Node:
    """In the ECU's units and in the order of its axes: X across, and Y down."""
    legend = h.p(".legend")[
        h.span(".reached")["fitted to the results"],
        h.span(".kept")["(not reached, so as it was)"],
        "Units and axes are the ECU's. Check the steps between the two kinds of cell: the"
        " predictions hold only at the measured points.",
    ]
    fitted, blocks = fit.fitted, []
    for old, new, reached, unit, axes, _ in fit.changes():
        label = old.label
        changed = sum(a != b for a, b in zip(old.values, new.values, strict=True))
        counts = f"Cells: {len(reached)}, reached: {sum(reached)}, changed: {changed}."
        if held := _at_limits(fitted.new.tables[label])[fitted.reached[label]].sum():
            counts += f" Fitted to a limit of the label: {held}."
        ways = (f"{way}: {axis}." for way, axis in zip(("Across", "Down"), axes, strict=False))
        about = [f"{_purpose(label, fitted.new)}.", *ways, counts]
        blocks.append(
            h.div(".quantity.ecu-table")[
                h.h4[h.code[label], f" [{unit or '-'}] ", h.small[old.description]],
                h.p(".aside")[" ".join(about)],
                _before_and_after(old, new, reached),
            ]
        )
    return [legend, blocks]


def _at_limits(table: Table) -> NDArray[np.bool_]:
    ends = table.rounded(np.array(table.limits))
    return np.asarray(np.isclose(table.values[..., None], ends).any(axis=-1))


def _purpose(label: str, calibration: Calibration) -> str:
    uses = []
    for name, labels in calibration.labels.items():
        if label in labels:
            quantity = calibration.strategy.quantities[name]
            remarks = [name, *[f"bank {labels.index(label) + 1}"] * (len(labels) > 1)]
            remarks += ["only read"] * (quantity.bounds is None)
            uses.append(f"{quantity.meaning} ({', '.join(remarks)})")
    return listed(uses)


def _before_and_after(old: Entry, new: Entry, reached: list[bool]) -> h.Node:
    sides = {"Before": list(map(float, old.values)), "After": list(map(float, new.values))}
    fitted = (v for side in sides.values() for v, it in zip(side, reached, strict=True) if it)
    look = _Look(Scale.around(fitted, margin=0), _decimals([*sides["Before"], *sides["After"]]))
    cells = {name: list(map(look.cell, side, reached)) for name, side in sides.items()}
    axes = [list(map(_point, axis.points)) for axis in old.axes]
    across, down = [*axes, [], []][:2]
    if not down:
        return h.div(".sides")[_grid(None, across, list(cells), list(cells.values()))]
    width = len(across)
    return h.div(".sides")[
        [
            _grid(name, across, down, [side[i : i + width] for i in range(0, len(side), width)])
            for name, side in cells.items()
        ]
    ]


def _grid(
    caption: str | None, across: Sequence[str], down: Sequence[str], rows: list[list[h.Node]]
) -> h.Node:
    width = len(rows[0])
    step = math.ceil(width / math.ceil(width / _MOST_COLUMNS))
    return [
        h.table(".cells")[
            h.caption[caption] if caption else None,
            h.tr[h.th, [h.th(scope="col")[point] for point in across[part]]] if across else None,
            [h.tr[h.th(scope="row")[y], row[part]] for y, row in zip(down, rows, strict=True)],
        ]
        for part in (slice(first, first + step) for first in range(0, width, step))
    ]


def _point(point: float | str) -> str:
    return point if isinstance(point, str) else f"{point:zg}".replace("-", "−")


def _decimals(values: list[float]) -> int:
    """Four digits of the largest and two of the smallest, unless fewer are exact."""
    digits = [math.floor(math.log10(abs(value))) for value in values if value] or [0]
    most = min(max(3 - max(digits), 1 - min(digits), 0), _MOST_DECIMALS)
    exact = (n for n in range(most) if np.allclose(np.round(values, n), values, 1e-9, 0))
    return next(exact, most)
