"""Formats numbers and verdicts for the report."""

from collections.abc import Iterable, Sequence

import htpy as h

from mixid.maps.catalogue import QUANTITIES, TUNED
from mixid.maps.responses import RESPONSES
from mixid.maps.usable import KINDS
from mixid.results.proof import Proof
from mixid.results.result import Kind, Result, Status
from mixid.results.times import began

STATUS_WORDS: dict[Status, str] = {
    "converged": "Converged",
    "not_converged": "Not converged",
    "rejected": "Rejected",
    "aborted": "Aborted",
}
_MEANINGS: dict[Status, str] = {
    "converged": "You can use these values.",
    "not_converged": "The data did not suffice, so the maps leave this run out.",
    "rejected": "The data were not fit for use, so there are no values.",
    "aborted": "The run was stopped, so there are no values.",
}
_ALL = QUANTITIES | TUNED | RESPONSES
_SHOWN = {"s": (1000, "ms", 1), "%": (1, "%", 1), "-": (1, "", 3)}
"""By a quantity's unit: the factor, unit and decimals in the report."""


def factor(name: str) -> float:
    """The factor from a quantity's own unit to the report's."""
    return _SHOWN[_ALL[name].unit][0]


def number(name: str, value: float) -> str:
    """A value of a quantity, without its unit."""
    scale, _, decimals = _SHOWN[_ALL[name].unit]
    return f"{value * scale:z.{decimals}f}".replace("-", "−")


def symbol(name: str) -> str:
    """A quantity's symbol with its unit."""
    unit = _SHOWN[_ALL[name].unit][1]
    return _ALL[name].symbol + (f" ({unit})" if unit else "")


def badge(status: Status) -> h.Node:
    """A status in colour, with a sign for those who print in grey."""
    return h.span(f".badge.{status}")["✓ " if status == "converged" else "✕ ", STATUS_WORDS[status]]


def repeated_badge() -> h.Node:
    """In the place of a failed try's status, where its point has converged."""
    return h.span(".badge")["↻ Converged in another try"]


def taken(outcome: Result | Proof) -> str | None:
    """When a run began."""
    moment = began(outcome.time, outcome.run_id)
    return f"{moment:%Y-%m-%d %H:%M} UTC" if moment else None


def operating_point(result: Result | Proof) -> str:
    """The measured speed and load, or else the set point."""
    place = result if result.speed_rpm is not None else result.set_point or result
    parts = ((place.speed_rpm, " rpm"), (place.load_pct, "% load"))
    known = [f"{value:.0f}{unit}" for value, unit in parts if value is not None]
    return ", ".join(known) or "Unknown operating point"


def kinds_in_words(kinds: Iterable[Kind]) -> str:
    """The model, and what τs is."""
    return "; ".join(KINDS[kind] for kind in kinds).replace("tau_s", "τs")


def provenance(result: Result) -> str:
    """What a result's parameters rest on."""
    words = f"By the {kinds_in_words([result.kind])}."
    if result.kind.model == "basic":
        return words
    return f"{words} Bench profile: {result.profile or 'none'}."


def verdict(result: Result) -> str:
    """What the status means for the calibrator."""
    sentences = [_MEANINGS[result.status], result.reason]
    diagnosis = result.checks.diagnosis
    if result.status == "converged" and diagnosis and diagnosis.has_fault:
        sentences[0] = "The values are settled, but read the diagnosis below before you use them."
    if result.status == "converged" and result.parameters:
        if (error_pct := result.checks.mean_abs_error_pct) is not None:
            sentences.append(
                f"The model follows the measured lambda to {error_pct:.2f}% on average."
            )
        loose = [name for name, each in result.parameters.estimated.items() if not each.determined]
        if loose:
            sentences.append(
                f"The data leave {listed([QUANTITIES[name].symbol for name in loose])} open."
                " That is usual, as the fast film hardly shows in lambda."
            )
    return " ".join(filter(None, sentences))


def listed(words: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
