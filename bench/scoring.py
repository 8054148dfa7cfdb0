"""Scores results against the truth, and prints tables."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mixid.model.film import Film, film_error_pct
from mixid.results.result import Result

Scored = tuple[Result, Mapping[str, float]]
"""A result, and the true parameters of its bank."""

COVERED = ("tau_s", "t_d", "alpha", "c")
HEADER = (
    "Converged",
    "τs (%)",
    "td (ms)",
    "α",
    "c",
    "a, b",
    "a, b max",
    "Film error (%)",
    "Within ±1.96 std (τs, td, α, c)",
)
"""Errors are median / 90th percentile."""


def errors(result: Result, truth: Mapping[str, float]) -> dict[str, float]:
    """Absolute errors in the units of HEADER."""
    value = {name: parameter.value for name, parameter in result.parameters}
    miss = {name: abs(value[name] - truth[name]) for name in value}
    films = (Film(*(side[name] for name in Film._fields)) for side in (value, truth))
    return {
        "tau_s": 100 * miss["tau_s"] / truth["tau_s"],
        "t_d": 1000 * miss["t_d"],
        "alpha": miss["alpha"],
        "c": miss["c"],
        "a, b": max(miss["a"], miss["b"]),
        "film": film_error_pct(*films),
    }


def coverage_pct(scored: Sequence[Scored], name: str) -> float:
    """How often the truth lies within ±1.96 std."""
    pairs = [(getattr(result.parameters, name), truth[name]) for result, truth in scored]
    return 100 * np.mean([abs(found.value - true) <= 1.96 * found.std for found, true in pairs])


def row(scored: Sequence[Scored]) -> list[str]:
    """The cells under HEADER. Errors count every result with values, converged or not."""
    converged = f"{100 * np.mean([result.status == 'converged' for result, _ in scored]):.0f}%"
    scored = [pair for pair in scored if pair[0].parameters]
    if not scored:
        return [converged] + ["–"] * (len(HEADER) - 1)
    table = [errors(*pair) for pair in scored]

    def spread(name: str, digits: int) -> str:
        median, high = np.quantile([each[name] for each in table], (0.5, 0.9))
        return f"{median:.{digits}f} / {high:.{digits}f}"

    return [
        converged,
        *(
            spread(*cell)
            for cell in (("tau_s", 2), ("t_d", 2), ("alpha", 3), ("c", 3), ("a, b", 3))
        ),
        f"{max(each['a, b'] for each in table):.2f}",
        spread("film", 1),
        ", ".join(f"{coverage_pct(scored, name):.0f}" for name in COVERED),
    ]


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """In Markdown, each row as soon as it is there."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
