"""Two sets of results side by side: what moved, and what that does to lambda in a load step."""

import itertools
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Literal

import numpy as np
from pydantic import Field

from mixid.maps.catalogue import QUANTITIES
from mixid.maps.changes import NAMES, Change, MeanChange, changes_of, leading, likeliest_cause
from mixid.maps.grid import in_words
from mixid.maps.pairs import Pair, pairs_of
from mixid.maps.pooling import Pool, pools_of
from mixid.maps.responses import RESPONSES
from mixid.maps.temperature import mean_c
from mixid.model.compensation import Compensation
from mixid.model.load_step import STANDARD_STEP_PCT, Size, as_measured
from mixid.model.tuning import best_in_step
from mixid.results.benefit import excursion
from mixid.results.evidence import Excursion
from mixid.results.record import Record
from mixid.results.result import Result

COMPARED = QUANTITIES | RESPONSES
_MOST_NAMED = 3
_USUAL = ("tau_s", "t_d", "tau_slow", "a", "c")


class Consequence(Record):
    """Lambda's excursion in a standard load step, by the model and with the results' doubt."""

    before: Excursion = Field(description="On A's engine, with the ECU's values tuned to A.")
    kept: Excursion = Field(description="On B's engine, with the same values.")
    retuned: Excursion = Field(description="On B's engine, with values tuned to B.")


class PointComparison(Record):
    """One bank at one point."""

    speed_rpm: float
    load_pct: float
    bank: int
    coolant_c: tuple[float | None, float | None] = Field(description="In A and in B.")
    changes: dict[str, Change] = Field(description="Of what means the same on both sides.")
    excursion: Consequence | None = Field(description="Null if the air inputs differ.")


class Comparison(Record):
    format_version: Literal[1] = Field(1, alias="schema")
    names: tuple[str, str]
    differs: bool
    summary: list[str] = Field(description="The verdict, what moved and what that means.")
    means: list[MeanChange]
    points: list[PointComparison]
    notes: list[str] = Field(description="What was left out.")

    @property
    def columns(self) -> list[str]:
        """For a table of the points: the usual quantities, and others that have moved."""
        changes = [each for point in self.points for each in point.changes.items()]
        shown = {name for name, change in changes if change.moved or name in _USUAL}
        return [name for name in NAMES if name in shown]


def compare(
    a: Sequence[Result], b: Sequence[Result], names: tuple[str, str] = ("A", "B")
) -> Comparison:
    """Of the converged results that are not excluded. Raises InputError if none can be paired."""
    pairs, notes = pairs_of(a, b, names)
    at_points, means = changes_of(pairs)
    sites = itertools.groupby(pairs, lambda pair: (pair.layer, pair.point))
    consequences = [each for _, banks in sites for each in _consequences(list(banks))]
    points = [
        PointComparison(
            speed_rpm=pair.point[0],
            load_pct=pair.point[1],
            bank=pair.bank,
            coolant_c=(mean_c(pair.a), mean_c(pair.b)),
            changes=changes,
            excursion=consequence,
        )
        for pair, changes, consequence in zip(pairs, at_points, consequences, strict=True)
    ]
    differs = any(it.moved for it in (*means, *(it for own in at_points for it in own.values())))
    count = len({(pair.layer, pair.point) for pair in pairs})
    verdict = "differ beyond" if differs else "agree within"
    summary = [
        f"{names[0]} and {names[1]} {verdict} their error bars, over {count} common point(s).",
        *_what_moved(means, points),
        *_what_it_means(points, differs, names),
    ]
    notes += _not_compared(pairs, at_points)
    return Comparison(
        names=names, differs=differs, summary=summary, means=means, points=points, notes=notes
    )


def change_in_words(name: str, change: Change) -> str:
    """As in "52.1 to 61.0 ms (+8.9 ± 0.7)"."""
    factor, form, unit = (1000, "z.1f", " ms") if COMPARED[name].unit == "s" else (1, "z.3f", "")
    a, b, std = (factor * each for each in (change.a, change.b, change.std))
    return f"{a:{form}} to {b:{form}}{unit} ({b - a:+{form}} ± {std:{form}})"


def _what_moved(means: list[MeanChange], points: list[PointComparison]) -> Iterator[str]:
    for name, quantity in COMPARED.items():
        everywhere = [mean for mean in means if mean.name == name and mean.moved]
        for mean in everywhere:
            words = change_in_words(name, mean)
            yield f"{quantity.meaning} moved on bank {mean.bank}, on average from {words}."
        explained = {mean.bank for mean in everywhere}
        moved = [
            (point, change)
            for point in points
            if (change := point.changes.get(name)) and change.moved and point.bank not in explained
        ]
        moved.sort(key=lambda it: -it[1].sigmas)
        for point, change in moved[:_MOST_NAMED]:
            place = f"{in_words((point.speed_rpm, point.load_pct))}, bank {point.bank}"
            yield f"{quantity.meaning} moved at {place}, from {change_in_words(name, change)}."
        if more := len(moved[_MOST_NAMED:]):
            yield f"{quantity.meaning} moved at {more} more point(s) and bank(s)."
    if likeliest := likeliest_cause(leading([point.changes for point in points], means)):
        meaning = COMPARED[likeliest[0]].meaning
        yield (
            "The error bars leave open whether the engine or a sensor is the cause. The likeliest"
            f" parameter is the {meaning.lower()}: {change_in_words(*likeliest)}."
        )


def _what_it_means(
    points: list[PointComparison], differs: bool, names: tuple[str, str]
) -> Iterator[str]:
    known = [(point, point.excursion) for point in points if point.excursion]
    if not known:
        return
    before, kept, retuned = (
        median(getattr(each, key).peak_pct for _, each in known) for key in Consequence.model_fields
    )
    yield (
        f"With the ECU tuned to {names[0]}, lambda's peak in a {STANDARD_STEP_PCT:g}% load step"
        f" goes from {before:.2f}% to {kept:.2f}%{' as the median' * bool(known[1:])}."
        f" Tuned to {names[1]}, it is {retuned:.2f}%."
        + " That gain may be chance."
        * (not differs and round(retuned, 2) < round(kept, 2))
    )
    if differs and known[1:]:
        point, worst = max(known, key=lambda it: it[1].kept.peak_pct - it[1].retuned.peak_pct)
        yield (
            f"Tuning anew gains most at {in_words((point.speed_rpm, point.load_pct))}, bank"
            f" {point.bank}: from {worst.kept.peak_pct:.2f}% to {worst.retuned.peak_pct:.2f}%."
        )


def _not_compared(pairs: list[Pair], at_points: list[dict[str, Change]]) -> Iterator[str]:
    if count := sum(
        "tau_s" not in changes and not all(it.result.kind.is_by_pressure for it in pair.a + pair.b)
        for pair, changes in zip(pairs, at_points, strict=True)
    ):
        yield (
            f"tau_s is not compared at {count} point(s) and bank(s): one side has none, or has it"
            " from manifold pressure and the other from lambda"
        )
    if count := sum("c" not in changes for changes in at_points):
        yield (
            f"the film is not compared at {count} point(s) and bank(s): one side has a film per"
            " bank and the other per cylinder; replay both with one estimator.film_structure"
        )


def _consequences(banks: list[Pair]) -> Iterator[Consequence | None]:
    """Of the pairs at one point and temperature."""
    of_a = pools_of([run for pair in banks for run in pair.a])
    of_b = pools_of([run for pair in banks for run in pair.b])
    for pair in banks:
        a, b = of_a[pair.bank], of_b[pair.bank]
        if a.plant.is_by_pressure != b.plant.is_by_pressure:
            yield None
            continue
        old, new = (best_in_step(it.step, it.paths, it.plant, stays_near=True) for it in (a, b))
        yield Consequence(
            before=_excursion(a, old),
            kept=_excursion(b, old),
            retuned=_excursion(b, new),
        )


def _excursion(engine: Pool, values: Compensation) -> Excursion:
    size = Size.of(as_measured(engine.paths.departure(engine.step.ecu(values))))
    return excursion(Size(*(STANDARD_STEP_PCT * np.hypot(size, engine.doubt)).tolist()))
