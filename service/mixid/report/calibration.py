"""A fit of the ECU's tables: what the model expects of it, and where it falls short."""

from collections.abc import Iterator, Sequence

import htpy as h

from mixid.calibration.export import TableFit, reach
from mixid.calibration.outcome import Fitted, Prediction
from mixid.calibration.prediction import UNSTABLE_PCT
from mixid.calibration.tune_fit import ClampCost, TuneFit
from mixid.model.changeover import Changeover
from mixid.model.load_step import STANDARD_STEP_PCT, Size
from mixid.report.elements import bullets, table
from mixid.report.excursions import Column, change, excursion_charts, size_text
from mixid.report.places import Place, nominal, where
from mixid.report.tables import ecu_tables
from mixid.results.temperature import SAME_TEMPERATURE_K, is_warm
from mixid_drivers.errors import InputError

_TITLE = "The ECU's tables"
_FLAGS = {
    "S": "the strategy is the limit",
    "T": "the tables are the limit",
    "W": "worse than before",
}


def calibration_section(fit: TableFit | TuneFit | InputError) -> h.Node:
    """An error stands for a fit that was refused."""
    if isinstance(fit, InputError):
        refusal = h.p(".notes")[f"No tables were fitted: {fit}"]
        return h.section(id="tables")[h.h2[_TITLE], refusal]
    fitted = fit.fitted
    return h.section(id="tables")[
        h.h2[_TITLE],
        summary(fitted, fit.clamp if isinstance(fit, TuneFit) else None),
        prediction_charts(fitted),
        bullets(".notes", (f"Note: {note}." for note in fitted.notes)),
        h.h3(".part")["Before and after"],
        h.p[f"Calibration {calibration_id(fitted)} has {reach(fitted)}."],
        ecu_tables(fit),
        h.h3(".part")["Predicted excursion at each point"],
        prediction_tables(fitted),
    ]


def calibration_id(fitted: Fitted) -> str:
    """Of the new tables, as a proof of them states it."""
    return Changeover(fitted.old, fitted.new).id


def summary(fitted: Fitted, clamp: ClampCost | None = None) -> h.Node:
    """What was gained, what limits that, and where it gets worse. Only rusEFI has a clamp."""
    found, name = fitted.predictions, fitted.new.strategy.name
    places = _places(found)
    cure = "finer axes or steps, or more labels,"
    proof = "only a proof measures them on the engine"
    if clamp:
        cure = "values for each point, for which rusEFI lacks an axis of speed,"
        proof = "check them in a log of load steps"

    def marked(letter: str) -> str | None:
        own = [place for place, it in zip(places, found, strict=True) if letter in _flags(it)]
        return where(own, places) if own else None

    def limits() -> Iterator[h.Node]:
        if clamp:
            yield [h.b["What the clamp leaves: "], f"{clamp}."]
        if words := marked("S"):
            yield [
                h.b[f"The strategy, {name}, is the limit"],
                f" {words}: no values can hold lambda there nearly as well as two films would.",
            ]
        if words := marked("T"):
            yield [
                h.b["The tables are the limit"],
                f" {words}: {cure} would do much better there.",
            ]
        if not (marked("S") or marked("T")):
            yield f"Neither the strategy, {name}, nor its tables are much of a limit at any point."
        if words := marked("W"):
            yield [h.b["It gets worse"], f" {words}, for the sake of the other points."]
        else:
            yield "No point gets clearly worse."

    return h.div(".summary")[
        h.p[
            f"In a load step of {STANDARD_STEP_PCT:g}%, the new tables take the peak of lambda's"
            f" excursion {change([it.old for it in found], [it.new for it in found])}. ",
            h.b["These are predictions by the model"],
            f"; {proof}.",
        ],
        bullets(".limits", limits()),
    ]


def prediction_charts(fitted: Fitted) -> h.Node:
    """The RMS, which the fit lowers and by which it judges."""
    columns = [
        Column(
            place,
            {"bare": it.uncompensated.rms, "old": it.old.rms, "new": it.new.rms}
            | {"bound": it.best.rms},
            _flags(it),
        )
        for place, it in zip(_places(fitted.predictions), fitted.predictions, strict=True)
    ]
    keys = {"bare": "no compensation", "old": "old tables", "new": "new tables"}
    keys["bound"] = f"best of {fitted.new.strategy.name} at this point"
    return excursion_charts("predicted excursion (% RMS, log scale)", columns, keys, _FLAGS)


def prediction_tables(fitted: Fitted) -> h.Node:
    """One for each bank."""
    places = _places(fitted.predictions)
    shown = 3 if any(place.coolant_c is not None for place in places) else 2
    header = [*("rpm", "% load", "°C")[:shown], "None", "Old", "New", "Best", "Doubt", "Mark"]
    banks: dict[int, list[list[h.Node]]] = {}
    pairs = zip(places, fitted.predictions, strict=True)
    for place, it in sorted(pairs, key=lambda pair: pair[0].order):
        bare, old, new, best = map(_size, (it.uncompensated, it.old, it.new, it.best))
        sizes = [bare, old, h.b[new], best, f"{it.doubt.rms:.2f}"]
        banks.setdefault(it.bank, []).append([*place.labels[:shown], *sizes, h.b[_flags(it)]])
    return [
        h.p(".aside")[
            "Peak / RMS in percent, in a step up and down. None: with no compensation. Best: with"
            " the strategy's best values for this point alone. Doubt: the RMS that the results'"
            " errors may add to each, in squares. ",
            " ".join(f"{letter}: {words}." for letter, words in _FLAGS.items()),
        ],
        h.div(".sides")[
            [table(".points", header, banks[bank], f"Bank {bank}") for bank in sorted(banks)]
        ],
    ]


def _size(size: Size) -> str:
    return "unstable" if size.rms >= UNSTABLE_PCT else size_text(size)


def _flags(it: Prediction) -> str:
    return "S" * it.is_strategy_the_limit + "T" * it.are_tables_the_limit + "W" * it.is_worse


def _places(found: Sequence[Prediction]) -> list[Place]:
    """With the coolant's temperature only if that varies, or is not that of a warm engine."""
    known = [it.coolant_c for it in found if it.coolant_c is not None]
    matters = known and (not is_warm(min(known)) or max(known) - min(known) > SAME_TEMPERATURE_K)
    return nominal(
        [
            Place(it.speed_rpm, it.load_pct, it.coolant_c if matters else None, it.bank)
            for it in found
        ]
    )
