"""Results and proofs as tables for a terminal."""

import itertools
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from mixid.model.film import time_constant_s
from mixid.results.effects import SHOWN, Shown, effect
from mixid.results.evidence import Benefit, Excursion
from mixid.results.proof import Proof
from mixid.results.result import PARAMETER_NAMES, Result
from mixid_drivers.text import printable

Truth = Mapping[int, Mapping[str, float]]

_WIDTH = 100
_LEGEND = "? marks a value that the data do not determine."
_RANGE_LEGEND = "The true t_d is a range: t_d includes lags too short to tell from a delay."
_SLACK = "t_d_slack_s"
_TITLES = {
    "bank": "",
    "status": "",
    **{name: name for name in PARAMETER_NAMES},
    "tau_s": "tau_s (ms)",
    "t_d": "t_d (ms)",
    "film_structure": "film per",
    "error": "mean |error|",
    "model": "model",
    "tau_s_source": "tau_s by",
    **{name: each.title + f" ({each.unit})" * bool(each.unit) for name, each in SHOWN.items()},
}
"""Of the rows of a run's table. A row in which no bank has anything is left out."""
_PROOF_VERDICTS = {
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


def format_results(results: Sequence[Result], truth: Truth | None = None) -> str:
    """One block per run, with its banks side by side; `truth` is by bank and name."""
    runs = itertools.groupby(results, lambda result: (result.source, result.run_id))
    return "\n\n".join("\n".join(_run_lines(list(banks), truth or {})) for _, banks in runs)


def _run_lines(banks: list[Result], truth: Truth) -> Iterable[str]:
    first = banks[0]
    point = [
        f"{value:.0f}{unit}"
        for value, unit in ((first.speed_rpm, " rpm"), (first.load_pct, "% load"))
        if value is not None
    ]
    profiles = sorted({f"profile {printable(each.profile)}" for each in banks if each.profile})
    yield f"{printable(first.source)}: {', '.join([*point, first.method, *profiles])}"
    for title, text in (("Comment", first.comment), ("Excluded", first.excluded)):
        if text:
            yield f"  {title}: {printable(text)}"
    columns = []
    for result in banks:
        columns.append(_column(result))
        if result.bank in truth:
            columns.append(_truth_column(truth[result.bank], result))
    titles = [title for title in _TITLES if any(title in _column(result) for result in banks)]
    rows = [[_TITLES[title], *(column.get(title, "") for column in columns)] for title in titles]
    widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "".join(map(str.ljust, row, widths)).rstrip()
    if any("?" in cell for row in rows for cell in row):
        yield f"  {_LEGEND}"
    if any(each.parameters and truth.get(each.bank, {}).get(_SLACK) for each in banks):
        yield f"  {_RANGE_LEGEND}"
    yield from _remarks(banks)
    yield from _benefits(banks)


def _column(result: Result) -> dict[str, str]:
    """By the keys of _TITLES."""
    cells = {"bank": f"bank {result.bank}", "status": result.status.replace("_", " ")}
    if result.parameters is None:
        return cells
    for name, found in result.parameters.estimated.items():
        std = _scaled(name, found.std).strip()
        cells[name] = f"{_scaled(name, found.value)} ± {std}{' ?' * (not found.determined)}"
    cells |= result.kind._asdict() | {"film_structure": result.film_structure or ""}
    if result.kind.is_by_pressure:
        del cells["tau_s_source"]
    if (error_pct := result.checks.mean_abs_error_pct) is not None:
        cells["error"] = f"{error_pct:.2f}%"
    for name, shown in SHOWN.items():
        if (size := effect(result.derived, name)) and size.std:
            cells[name] = f"{_padded(shown, size.value)} ± {shown.number(size.std)}"
    return cells


def _truth_column(truth: Mapping[str, float], result: Result) -> dict[str, str]:
    """Its tau_s is of the same kind as the result's."""
    if result.kind.tau_s_source == "lambda" and result.sample_time_s:
        film_s = truth["a"] * time_constant_s(truth["alpha"], result.sample_time_s)
        truth = {**truth, "tau_s": truth["tau_s"] - truth.get("film_load_exponent", 0.0) * film_s}
    parameters = {name: _scaled(name, truth[name]) for name in PARAMETER_NAMES}
    if slack_s := truth.get(_SLACK):
        parameters["t_d"] += f" to {_scaled('t_d', truth['t_d'] + slack_s).strip()}"
    effects = {name: _padded(shown, truth[name]) for name, shown in SHOWN.items() if name in truth}
    return {"status": "truth", **parameters, **effects}


def _padded(shown: Shown, value: float) -> str:
    return shown.number(value).rjust(6)


def _scaled(name: str, value: float) -> str:
    return f"{1000 * value:6.1f}" if name in ("tau_s", "t_d") else f"{value:6.3f}"


def _benefits(banks: list[Result]) -> Iterable[str]:
    benefits = [(each.bank, each.checks.compensation) for each in banks if each.checks.compensation]
    for index, (bank, benefit) in enumerate(benefits):
        if not index:
            step_pct = benefit.load_step_pct
            yield f"  Predicted lambda excursion in a {step_pct:g}% load step, peak / RMS:"
        yield (
            f"    bank {bank}: {format_excursion(benefit.uncompensated)} uncompensated,"
            f" {format_excursion(benefit.compensated)} compensated"
            + " (the exact inverse is unstable)"
            * (not benefit.inverse_is_stable)
        )
        yield f"      {_doubt(benefit)}"


def _doubt(benefit: Benefit) -> str:
    if not (benefit.at_most and benefit.if_exact):
        return "This older result takes its parameters as exact."
    return (
        f"with 95% certainty at most {format_excursion(benefit.at_most)};"
        f" exact parameters would leave {format_excursion(benefit.if_exact)}"
    )


def format_excursion(excursion: Excursion | None) -> str:
    """A lambda excursion as peak / RMS, or a dash if there is none."""
    return f"{excursion.peak_pct:.2f}% / {excursion.rms_pct:.2f}%" if excursion else "-"


def _remarks(banks: list[Result]) -> Iterable[str]:
    """The reasons, then the notes. One that all banks share is printed once."""
    holders: dict[str, list[int]] = {}
    reasons = [(result.bank, result.reason) for result in banks if result.reason]
    notes = [(result.bank, f"Note: {note}") for result in banks for note in result.notes]
    for bank, remark in reasons + notes:
        holders.setdefault(remark, []).append(bank)
    for remark, numbers in holders.items():
        prefix = "" if len(numbers) == len(banks) else f"Bank {numbers[0]}: "
        yield textwrap.fill(
            printable(prefix + remark), _WIDTH, initial_indent="  ", subsequent_indent="    "
        )


def format_proof(proof: Proof) -> str:
    """The excursions, if any were measured, then the verdict."""
    lines = [*_excursion_lines(proof), f"{_PROOF_VERDICTS[proof.status]} {_IN_ECU[proof.in_ecu]}"]
    return "\n".join([*lines, printable(proof.reason)] if proof.reason else lines)


def format_proofs(proofs: Iterable[Proof]) -> str:
    """Before and after at each point of a campaign, by its latest proof."""
    latest = {(at.speed_rpm, at.load_pct): it for it in proofs if (at := it.set_point)}
    lines = [
        "Lambda excursion, peak / RMS:",
        f"{'rpm':>7}{'load':>7}{'step':>6}{'bank':>6}  {'before':18}{'after':18}verdict",
    ]
    for (speed_rpm, load_pct), proof in sorted(latest.items()):
        step = f"{proof.load_step_pct:.0f}%" if proof.load_step_pct else "-"
        banks = [(str(it.bank), it.old.measured, it.new.measured) for it in proof.banks]
        for bank, old, new in banks or [("-", None, None)]:
            lines.append(
                f"{speed_rpm:7g}{load_pct:6g}%{step:>6}{bank:>6}  {format_excursion(old):18}"
                f"{format_excursion(new):18}{proof.status.replace('_', ' ')}"
            )
    return "\n".join(lines)


def _excursion_lines(proof: Proof) -> Iterable[str]:
    if tables := proof.calibration:
        yield printable(f"Calibration {tables.id} ({tables.strategy}): {', '.join(tables.labels)}")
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
        if not (bank.inverse_is_stable or proof.calibration):
            yield f"  Bank {bank.bank}: the exact inverse is unstable, so it is approximated."
