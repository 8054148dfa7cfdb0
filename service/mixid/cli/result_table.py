"""Many results or proofs as a table for a terminal, with a line for each."""

from collections import Counter
from collections.abc import Iterator, Sequence

from mixid.remote.archive import Archive
from mixid.results.listing import Entry
from mixid.results.result import Result
from mixid_drivers.text import printable

_AT_A_TIME = 200
"""So many whole results are in memory."""
_VERDICTS = {"repeated": "converged in another try"}


def table_lines(archive: Archive, entries: Sequence[Entry]) -> Iterator[str]:
    """A column in which no line has anything is left out."""
    rows = []
    for start in range(0, len(entries), _AT_A_TIME):
        some = entries[start : start + _AT_A_TIME]
        results = {result.id: result for result in archive.outcomes(some).results}
        rows += [_cells(entry, results.get(entry.id)) for entry in some]
    titles = [title for title in rows[0] if any(row[title] for row in rows)]
    lines = [titles, *([printable(row[title] or "-") for title in titles] for row in rows)]
    yield from aligned(lines)
    counts = Counter(entry.verdict for entry in entries)
    tally = ", ".join(f"{n} {_VERDICTS.get(it, it.replace('_', ' '))}" for it, n in counts.items())
    yield f"{len(entries)} {'result' if entries[0].bank else 'proof'}(s): {tally}"


def aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Rows of cells as lines, in columns."""
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return ("".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _cells(entry: Entry, result: Result | None) -> dict[str, str | None]:
    place, began, coolant_c = entry.set_point or entry, entry.began, entry.conditions.coolant_c
    found = result.parameters.estimated if result and result.parameters else {}
    values = {
        title: format(factor * found[name].value, form) if name in found else None
        for title, name, factor, form in (
            ("tau_s/ms", "tau_s", 1000, ".0f"),
            ("t_d/ms", "t_d", 1000, ".1f"),
            ("alpha", "alpha", 1, ".3f"),
            ("c", "c", 1, ".3f"),
        )
    }
    remarks = [entry.excluded and f"excluded: {entry.excluded}", entry.comment]
    return {
        "time": f"{began.astimezone():%Y-%m-%d %H:%M}" if began else None,
        "run": entry.run_id,
        "campaign": entry.campaign,
        "rpm": None if place.speed_rpm is None else f"{place.speed_rpm:.0f}",
        "load": None if place.load_pct is None else f"{place.load_pct:.0f}%",
        "coolant": None if coolant_c is None else f"{coolant_c:.0f}",
        "bank": None if entry.bank is None else str(entry.bank),
        "status": entry.verdict.replace("_", " "),
        **values,
        "comment": "; ".join(filter(None, remarks)),
    }
