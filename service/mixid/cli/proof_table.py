"""A proof as a table for the terminal."""

from collections.abc import Iterable

from mixid.cli.table import format_excursion
from mixid.results.proof import Proof
from mixid_drivers.text import printable

_VERDICTS = {
    "better": "The new values did better.",
    "no_clear_change": "The new values made no clear difference.",
    "worse": "The new values did worse.",
    "aborted": "The proof was aborted.",
}
_IN_ECU = {
    "old": "The ECU has its old values.",
    "new": "The ECU has the new values, in RAM: they last until it is reset.",
    "other": "The ECU has neither the old values nor the new.",
    "unknown": "The ECU's values could not be read back.",
}


def format_proof(proof: Proof) -> str:
    """The excursions, if any were measured, then the verdict."""
    lines = [*_table(proof), f"{_VERDICTS[proof.status]} {_IN_ECU[proof.in_ecu]}"]
    return "\n".join([*lines, printable(proof.reason)] if proof.reason else lines)


def _table(proof: Proof) -> Iterable[str]:
    if proof.load_step_pct is None:
        return
    yield (
        f"Lambda excursion, peak / RMS, in {proof.steps} load steps of"
        f" {proof.load_step_pct:.0f}% and {proof.hold_s:g} s:"
    )
    yield f"  {'':20}{'measured':18}{'of it noise':14}predicted"
    for bank in proof.banks:
        for name, attempt in (("old", bank.old), ("new", bank.new)):
            noise = "-" if attempt.noise_pct is None else f"{attempt.noise_pct:.2f}% RMS"
            yield (
                f"  bank {bank.bank}, {name} values  {format_excursion(attempt.measured):18}"
                f"{noise:14}{format_excursion(attempt.predicted)}"
            )
    for bank in proof.banks:
        if not bank.inverse_is_stable:
            yield f"  Bank {bank.bank}: the exact inverse is unstable, so it is approximated."
