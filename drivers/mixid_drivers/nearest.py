"""Finds the names that are most like a mistyped one."""

from collections.abc import Iterable

_LONGEST = 200


def nearest_names(
    wanted: str, names: Iterable[str], count: int = 1, least_pct: float = 60
) -> list[str]:
    """The best first, whatever their case. A name that holds the wanted one counts as like it."""
    from rapidfuzz import fuzz, process  # late, as only a mistake needs it

    wanted = wanted.lower()[:_LONGEST]
    ranked = process.extract(wanted, list(names), scorer=fuzz.ratio, processor=str.lower, limit=200)
    return [
        name
        for name, likeness_pct, _ in ranked
        if likeness_pct >= least_pct or (len(wanted) > 2 and wanted in name.lower())
    ][:count]
