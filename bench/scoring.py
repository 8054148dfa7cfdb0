"""Scores results against the truth, and prints tables."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from mixid.model.film import Film, film_error_pct, time_constant_s
from mixid.results.result import Result

Scored = tuple[Result, Mapping[str, float]]
"""A result, and the true parameters of its bank."""

FAR_OFF = {"tau_s": 7.0, "t_d": 6.0, "film": 6.0}
"""In the units of `errors`."""
COVERED = ("tau_s", "t_d", "alpha", "c")
HEADER = (
    "Results",
    "Converged",
    "Falsely",
    "τs (%)",
    "td (ms)",
    "α",
    "c",
    "Film error (%)",
    "Within ±1.96 std (τs, td, α, c)",
)
"""Errors are median / 90th percentile."""


def miss_of(name: str, value: float, truth: Mapping[str, float]) -> float:
    """How far a value is from the truth. t_d is right anywhere up to its slack above it."""
    slack = truth.get("t_d_slack_s", 0.0) if name == "t_d" else 0.0
    return max(truth[name] - value, value - truth[name] - slack, 0.0)


def errors(result: Result, truth: Mapping[str, float]) -> dict[str, float]:
    """Absolute errors in the units of HEADER."""
    value = {name: each.value for name, each in result.parameters.estimated.items()}
    miss = {"tau_s": np.nan} | {name: miss_of(name, value[name], truth) for name in value}
    films = (Film(*(side[name] for name in Film._fields)) for side in (value, truth))
    return {
        "tau_s": 100 * miss["tau_s"] / truth["tau_s"],
        "t_d": 1000 * miss["t_d"],
        "alpha": miss["alpha"],
        "c": miss["c"],
        "a, b": max(miss["a"], miss["b"]),
        "film": film_error_pct(*films),
    }


def as_reported(result: Result, truth: Mapping[str, float]) -> dict[str, float]:
    """The truth with the tau_s that the result claims to give. `truth` includes the effects."""
    tau_s = truth["tau_s"]
    if result.derived and result.derived.tau_s_source == "lambda":
        slow_s = time_constant_s(truth["alpha"], result.sample_time_s)
        tau_s -= truth["film_load_exponent"] * truth["a"] * slow_s
    return {**truth, "tau_s": tau_s}


def is_falsely_converged(result: Result, truth: Mapping[str, float]) -> bool:
    """Converged, while over 3.5 std off and far off."""
    if result.status != "converged":
        return False
    found, missed = result.parameters.estimated, errors(result, truth)
    return any(
        miss_of(name, found[name].value, truth) > 3.5 * found[name].std
        for name in found.keys() & COVERED
    ) and any(missed[name] > limit for name, limit in FAR_OFF.items())


def coverage_pct(scored: Sequence[Scored], name: str) -> float:
    """How often the truth lies within ±1.96 std."""
    pairs = [(getattr(result.parameters, name), truth) for result, truth in scored]
    return 100 * np.mean(
        [miss_of(name, found.value, truth) <= 1.96 * found.std for found, truth in pairs]
    )


def row(scored: Sequence[Scored]) -> list[str]:
    """The cells under HEADER. Errors count every result with values, converged or not."""
    counts = [
        str(len(scored)),
        f"{100 * np.mean([result.status == 'converged' for result, _ in scored]):.0f}%",
        str(sum(is_falsely_converged(*pair) for pair in scored)),
    ]
    scored = [pair for pair in scored if pair[0].parameters]
    if not scored:
        return counts + ["–"] * (len(HEADER) - len(counts))
    table = [errors(*pair) for pair in scored]

    def spread(name: str, digits: int) -> str:
        median, high = np.quantile([each[name] for each in table], (0.5, 0.9))
        return "–" if np.isnan(median) else f"{median:.{digits}f} / {high:.{digits}f}"

    covered = [name for name in COVERED if name in scored[0][0].parameters.estimated]
    return [
        *counts,
        *(spread(*cell) for cell in (("tau_s", 2), ("t_d", 2), ("alpha", 3), ("c", 3))),
        spread("film", 1),
        ", ".join(f"{coverage_pct(scored, name):.0f}" for name in covered),
    ]


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """In Markdown, each row as soon as it is there."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for cells in rows:
        print(f"| {' | '.join(cells)} |", flush=True)
    print()
