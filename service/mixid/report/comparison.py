"""Two sets of results side by side, as a part of a page."""

from collections.abc import Sequence

import htpy as h

from mixid.maps.changes import Change
from mixid.maps.comparison import COMPARED, Comparison, Consequence, PointComparison
from mixid.model.load_step import STANDARD_STEP_PCT, Size
from mixid.report.elements import bullets, table
from mixid.report.excursions import Column, excursion_charts, size_text
from mixid.report.places import Place
from mixid.report.wording import number, symbol
from mixid.results.temperature import is_warm


def comparison_section(comparison: Comparison) -> h.Node:
    """The verdict, the means, the excursions and each point."""
    (first, second), (verdict, *findings) = comparison.names, comparison.summary
    badge = ("worse", "≠ They differ") if comparison.differs else ("better", "= They agree")
    return h.section(id="comparison")[
        h.h2[f"{first} against {second}"],
        h.div(".summary")[
            h.p[h.span(f".badge.{badge[0]}")[badge[1]], verdict], bullets(".limits", findings)
        ],
        bullets(".notes", comparison.notes),
        h.p(".aside")[
            f"A is {first}, and B is {second}. A change is B − A ± its standard deviation. ▲ and ▼"
            " mark those beyond chance, given how many there are."
        ],
        _means(comparison),
        _excursions(comparison.points),
        h.h3(".part")["Each point"],
        _points(comparison.points, comparison.columns),
    ]


def _means(comparison: Comparison) -> h.Node:
    rows: list[list[h.Node]] = []
    for mean in comparison.means:
        quantity = COMPARED[mean.name]
        title = quantity.meaning + " (ms)" * (quantity.unit == "s")
        values = [number(mean.name, mean.a), number(mean.name, mean.b), _step(mean.name, mean)]
        rows.append([title, mean.bank, mean.points, *values])
    header = ("Quantity", "Bank", "Points", "A", "B", "Change")
    return [h.h3(".part")["On average"], table(".overview", header, rows)] if rows else None


def _excursions(points: Sequence[PointComparison]) -> h.Node:
    columns = [
        Column(
            _place(point),
            {
                "old": found.kept.rms_pct,
                "new": found.retuned.rms_pct,
                "bound": found.before.rms_pct,
            },
            "M" * any(change.moved for change in point.changes.values()),
        )
        for point in points
        if (found := point.excursion)
    ]
    keys = {"old": "B, tuned to A", "new": "B, tuned to B", "bound": "A, tuned to A"}
    title = f"predicted excursion in a {STANDARD_STEP_PCT:g}% load step (% RMS, log scale)"
    charts = excursion_charts(title, columns, keys, {"M": "something moved here"})
    return [h.h3(".part")["What it means for lambda"], charts] if charts else None


def _points(points: Sequence[PointComparison], names: Sequence[str]) -> h.Node:
    has_cold = any(_place(point).coolant_c is not None for point in points)

    def cells(point: PointComparison) -> list[h.Node]:
        found = [point.excursion and getattr(point.excursion, k) for k in Consequence.model_fields]
        return [
            *_place(point).labels[: 2 + has_cold],
            point.bank,
            *(_both(name, point.changes.get(name)) for name in names),
            *(size_text(Size(it.peak_pct, it.rms_pct) if it else None) for it in found),
        ]

    header = ["rpm", "% load", *["°C"] * has_cold, "Bank", *map(symbol, names)]
    header += ["A, tuned to A", "B, tuned to A", "B, tuned to B"]
    return [
        h.p(".aside")["Each change, with A and B below it. Excursions are peak / RMS in percent."],
        table(".overview", header, map(cells, points)),
    ]


def _place(point: PointComparison) -> Place:
    coolant_c = None if is_warm(point.coolant_c[1]) else point.coolant_c[1]
    return Place(point.speed_rpm, point.load_pct, coolant_c, point.bank)


def _both(name: str, change: Change | None) -> h.Node:
    if change is None:
        return "–"
    return [
        _step(name, change),
        h.br,
        h.small[f"{number(name, change.a)} → {number(name, change.b)}"],
    ]


def _step(name: str, change: Change) -> h.Node:
    step = change.b - change.a
    text = f"{'+' * (step > 0)}{number(name, step)} ± {number(name, change.std)}"
    return h.b[f"{'▲' if step > 0 else '▼'} {text}"] if change.moved else text
