"""Sorts runs by temperature into layers. Nothing is averaged, smoothed or filled across those."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from mixid.maps.grid import Tolerance
from mixid.maps.usable import UsableResult
from mixid.results.temperature import SAME_TEMPERATURE_K, WARM_FROM_C, is_warm

_COOLANT = Tolerance(SAME_TEMPERATURE_K / 2, 0.0, ())


class Layer(NamedTuple):
    """The runs on the warm engine, or those at one lower temperature."""

    runs: list[UsableResult]
    is_warm: bool = False


def layers_of(runs: Sequence[UsableResult]) -> list[Layer]:
    """The warmest first. The runs keep their order.

    A window is never of the warm layer, as its engine was still warming. An engine that runs at
    about WARM_FROM_C is not split there.
    """
    whole_c = [it.coolant_c for it in runs if it.coolant_c is not None and not it.is_window]
    hottest_c = max(whole_c, default=None)
    floor_c = WARM_FROM_C
    if hottest_c is not None and is_warm(hottest_c):
        floor_c = min(floor_c, hottest_c - SAME_TEMPERATURE_K)
    warm, colder = [], []
    for run in runs:
        if run.coolant_c is None or (run.coolant_c >= floor_c and not run.is_window):
            warm.append(run)
        else:
            colder.append((run.coolant_c, run))
    levels_c = _COOLANT.extended((), (coolant_c for coolant_c, _ in colder))
    groups = defaultdict(list)
    for coolant_c, run in colder:
        groups[min((abs(level_c - coolant_c), level_c) for level_c in levels_c)[1]].append(run)
    layers = [Layer(groups[level_c]) for level_c in sorted(groups, reverse=True)]
    return [Layer(warm, is_warm=True), *layers] if warm else layers


def main_layer(layers: Sequence[Layer]) -> Layer:
    """For maps over speed and load: the warm one, or else that with the most whole runs."""
    return max(layers, key=lambda it: (it.is_warm, sum(not run.is_window for run in it.runs)))


def mean_c(runs: Sequence[UsableResult]) -> float | None:
    """Of the coolant, where it is known."""
    known = [run.coolant_c for run in runs if run.coolant_c is not None]
    return fmean(known) if known else None


def in_words(runs: Sequence[UsableResult]) -> str:
    """Such as "at 28 to 78 °C"."""
    known = sorted({round(run.coolant_c) for run in runs if run.coolant_c is not None})
    if not known:
        return "at an unknown temperature"
    return f"at {known[0]} to {known[-1]} °C" if known[1:] else f"at {known[0]} °C"
