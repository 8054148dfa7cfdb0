"""Finds the labels that are most like a mistyped one."""

import difflib
import heapq
from collections.abc import Iterable

_SHORTLIST = 200
_LEAST_LIKENESS = 0.6
_LONGEST = 200


def nearest_labels(label: str, labels: Iterable[str], count: int = 3) -> list[str]:
    """The best first, whatever their case.

    difflib is too slow for a whole file, so it only ranks the labels that share most letter pairs.
    """
    wanted = label.lower()[:_LONGEST]
    padded = f" {wanted} "
    pairs = {padded[at : at + 2] for at in range(len(padded) - 1)}

    def shared_pairs(name: str) -> float:
        return sum(map(f" {name.lower()} ".__contains__, pairs)) / (len(name) + len(wanted) + 2)

    likeness = {}
    for name in heapq.nlargest(_SHORTLIST, labels, key=shared_pairs):
        ratio = difflib.SequenceMatcher(None, wanted, name.lower()[:_LONGEST]).ratio()
        if ratio >= _LEAST_LIKENESS or (len(wanted) > 2 and wanted in name.lower()):
            likeness[name] = ratio
    return heapq.nlargest(count, likeness, key=likeness.__getitem__)
