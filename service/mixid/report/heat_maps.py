"""The maps as tables with coloured cells."""

from collections.abc import Callable, Mapping, Sequence

import htpy as h

from mixid.maps.build import Maps, build_maps
from mixid.maps.catalogue import TUNED
from mixid.maps.cells import Cell, State
from mixid.maps.grid import Grid, Point
from mixid.report.chart import Scale
from mixid.report.elements import bullets, shade
from mixid.report.wording import kinds_in_words, number, symbol
from mixid.results.result import Result
from mixid.results.temperature import is_warm
from mixid_drivers.errors import InputError

_SIDE_BY_SIDE_SPEEDS = 9

Links = Mapping[tuple[int, Point | None], str]


def maps_section(
    results: Sequence[Result],
    anchors: Mapping[int, str],
    speeds_rpm: Sequence[float] | None,
    loads_pct: Sequence[float] | None,
    *,
    tuned: bool,
    on_progress: Callable[[float], object] = lambda _: None,
) -> h.Node:
    """The heat maps; empty for one operating point. `anchors` is keyed by a result's `id()`.

    With `tuned`, the set for an ECU comes first.
    """
    converged = [result for result in results if result.status == "converged"]
    # Unlike an export, the picture needs a cell for each failed point too.
    grid = Grid().around(converged).around(results)
    if len(grid.points) < 2 and not (speeds_rpm or loads_pct):
        return None
    try:
        axes = speeds_rpm or grid.speeds_rpm, loads_pct or grid.loads_pct
        raw = build_maps(results, *axes, tuned=tuned, on_progress=on_progress)
        smooth = build_maps(results, *axes, smooth=True)
    except InputError as error:
        return h.section(id="maps")[h.h2["Maps"], h.p(".notes")[f"There are no maps: {error}."]]
    # A cell links to its last converged run, if it has one, and to a cold one only if it must.
    in_order = sorted(
        results, key=lambda it: (is_warm(it.conditions.coolant_c), it.status == "converged")
    )
    links = {(r.bank, raw.grid.node_of(r)): anchors[id(r)] for r in in_order}
    narrow = len(raw.grid.speeds_rpm) <= _SIDE_BY_SIDE_SPEEDS
    return h.section(class_=["maps", narrow and "narrow"], id="maps")[
        h.h2["Maps"],
        _legend(raw),
        bullets(".notes", raw.notes),
        _tuned_set(raw, links) if tuned else None,
        h.input(type="radio", name="values", id="raw", checked=True),
        h.label(for_="raw")["Raw"],
        h.input(type="radio", name="values", id="smooth"),
        h.label(for_="smooth")["Smoothed"],
        (_quantity(name, {"raw": raw, "smooth": smooth}, links) for name in smooth.quantities),
    ]


def _tuned_set(maps: Maps, links: Links) -> h.Node:
    """Not smoothed, as an export has it by default. Tuning takes too long to do it twice."""
    return [
        h.h3(".part")["For an ECU: the tuned set"],
        h.p[
            "These five maps belong in an ECU, as a whole set: by the model they hold lambda best"
            " in a load step. They are not smoothed."
        ],
        (_quantity(name, {"tuned": maps}, links) for name in TUNED),
        h.h3(".part")["The engine"],
        h.p["These maps describe the engine. In an ECU they hold lambda less well."],
    ]


def _legend(maps: Maps) -> h.Node:
    return h.p(".legend")[
        h.span(".measured")["measured ± std"],
        h.span(".filled")["(filled from neighbours)"],
        h.span(".missing")["– missing"],
        h.span(".failed")["every run failed here"],
        f"Speed in rpm across, load in % up. One film per {maps.film_structure}."
        f" Results: {kinds_in_words(maps.kinds)}.",
    ]


def _quantity(name: str, kinds: Mapping[str, Maps], links: Links) -> h.Node:
    """`kinds` are by the class that shows or hides them. They share one scale."""
    cells = [
        cell for maps in kinds.values() for bank in maps.banks.values() for cell in bank.values()
    ]
    scale = Scale.around((c.entries[name].value for c in cells if name in c.entries), margin=0)
    return [
        h.div(f".quantity.{kind}")[
            h.h4[f"{maps.quantities[name].meaning}, {symbol(name)}"],
            h.div(".banks")[[_heat_map(name, maps, bank, scale, links) for bank in maps.banks]],
        ]
        for kind, maps in kinds.items()
    ]


def _heat_map(name: str, maps: Maps, bank: int, scale: Scale, links: Links) -> h.Node:
    speeds, loads = maps.grid
    rows = [
        h.tr[
            h.th(scope="row")[f"{load:g}"],
            [
                _cell(name, maps.banks[bank][speed, load], scale, links.get((bank, (speed, load))))
                for speed in speeds
            ],
        ]
        for load in reversed(loads)
    ]
    axis = h.tr[h.th, (h.th(scope="col")[f"{speed:g}"] for speed in speeds)]
    return h.table(".heat")[h.caption[f"Bank {bank}"], rows, axis]


def _cell(name: str, cell: Cell, scale: Scale, anchor: str | None) -> h.Node:
    content: h.Node = "–"
    colour = None
    if entry := cell.entries.get(name):
        text = number(name, entry.value)
        content = (
            f"({text})" if entry.state is State.FILLED else text,
            None if entry.std is None else h.small[f"±{number(name, entry.std)}"],
        )
        colour = shade(scale.share(entry.value))
    return h.td(
        class_=[cell.state(name), {"failed": cell.failed_runs > 0 and not cell.runs}],
        style=colour,
        title=(
            f"{cell.failed_runs} run(s) failed, {cell.runs} converged" if cell.failed_runs else None
        ),
    )[h.a(href=f"#{anchor}")[content] if anchor else content]
