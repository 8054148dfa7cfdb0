"""Results as a table for the terminal."""

import itertools
import textwrap
from collections.abc import Iterable, Mapping, Sequence

from mixid.results.evidence import Excursion
from mixid.results.result import PARAMETER_NAMES, Result
from mixid_drivers.text import printable

Truth = Mapping[int, Mapping[str, float]]

_WIDTH = 100
_LEGEND = "? marks a value that the data do not determine."


def format_results(results: Sequence[Result], truth: Truth | None = None) -> str:
    """One block per run, with its banks side by side; `truth` is by bank and parameter."""
    runs = itertools.groupby(results, lambda result: (result.source, result.run_id))
    return "\n\n".join("\n".join(_run(list(banks), truth or {})) for _, banks in runs)


def _run(banks: list[Result], truth: Truth) -> Iterable[str]:
    first = banks[0]
    point = [
        f"{value:.0f}{unit}"
        for value, unit in ((first.speed_rpm, " rpm"), (first.load_pct, "% load"))
        if value is not None
    ]
    yield f"{printable(first.source)}: {', '.join([*point, first.method])}"
    columns = [["", "", *PARAMETER_NAMES, "film per", "mean |error|"]]
    for result in banks:
        columns.append(_column(result))
        if result.bank in truth:
            values = [_scaled(name, truth[result.bank][name]) for name in PARAMETER_NAMES]
            columns.append(["", "truth", *values, "", ""])
    columns[0][2:4] = [f"{name} (ms)" for name in columns[0][2:4]]
    widths = [max(map(len, column)) + 3 for column in columns]
    rows = list(zip(*columns, strict=True))
    has_values = any(result.parameters for result in banks)
    for row in rows if has_values else rows[:2]:
        yield "  " + "".join(map(str.ljust, row, widths)).rstrip()
    if any("?" in cell for row in rows for cell in row):
        yield f"  {_LEGEND}"
    yield from _remarks(banks)
    yield from _benefits(banks)


def _column(result: Result) -> list[str]:
    cells = [f"bank {result.bank}", result.status.replace("_", " ")]
    for name in PARAMETER_NAMES:
        if result.parameters is None:
            cells.append("")
            continue
        parameter = getattr(result.parameters, name)
        std = _scaled(name, parameter.std).strip()
        cells.append(f"{_scaled(name, parameter.value)} ± {std}{' ?' * (not parameter.determined)}")
    error_pct = result.checks.mean_abs_error_pct
    return [*cells, result.film_structure or "", "" if error_pct is None else f"{error_pct:.2f}%"]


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


def format_excursion(excursion: Excursion | None) -> str:
    """Peak and RMS."""
    return f"{excursion.peak_pct:.2f}% / {excursion.rms_pct:.2f}%" if excursion else "-"


def _remarks(banks: list[Result]) -> Iterable[str]:
    """Reasons, then notes; one that holds for all banks stands once."""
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
