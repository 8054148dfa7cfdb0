"""Every estimator side by side, over the virtual engine's map under standard conditions."""

import functools
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from typing import get_args

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from bench import scoring
from mixid.cli.arguments import with_method
from mixid.estimation.methods import load_kernels
from mixid.model.film import Film
from mixid.results.result import PARAMETER_NAMES, Parameter, Parameters, Result
from mixid.sampling.samples import Samples
from mixid.sampling.series import valid
from mixid.settings import Settings
from mixid.settings.engine import Method
from mixid.signals import Floats, Series
from tests.support.estimators import identified, result_of, sampled_lambda
from tests.support.points import map_points
from tests.support.runs import simulated

PEER = "scipy batch fit, started at the truth"
HEADER = (
    "Method",
    *scoring.HEADER,
    "Worst converged film error (%)",
    "CPU per bank (ms)",
    "CPU / peer's",
)

WHITENING_ORDER = 6
MAX_BETA = 0.5
"""Keeps β from running into α."""
Truth = Mapping[str, float]


def batch_fit(samples: Samples, truth: Truth) -> Result:
    """Least squares on one sample per firing, with the residuals whitened by an AR model."""
    firings = max(samples.stretches(1), key=lambda stretch: len(stretch.time_s))
    known, period_s = np.isfinite(firings.lambda_), samples.sample_time_s

    def residual(x: Floats) -> Floats:
        tau_s, t_d, alpha, beta, b, c, gain = x
        film = Film(alpha, beta, 1 - b - c, b, c)
        modelled = sampled_lambda(firings.air_ms, firings.fuel_ms, period_s, tau_s, t_d, film)
        return (firings.lambda_ - gain * modelled)[known]

    x = np.array([*(truth[name] for name in PARAMETER_NAMES if name != "a"), 1.0])
    x[-1] += residual(x).mean()
    limits = ([0.001, 0, 0, 0, -1, -1, 0.5], [5, 2, 0.999, MAX_BETA, 2, 2, 2])
    for _ in range(2):
        lags = np.lib.stride_tricks.sliding_window_view(residual(x), WHITENING_ORDER + 1)[:, ::-1]
        whitener = np.append(1, -np.linalg.lstsq(lags[:, 1:], lags[:, 0])[0])
        fit = least_squares(
            lambda x, w=whitener: lfilter(w, 1, residual(x)), x, bounds=limits, x_scale="jac"
        )
        x = fit.x
    # a = 1 − b − c goes between β and b.
    reported = np.insert(np.eye(7)[:6], 4, [0, 0, 0, 0, -1, -1, 0], axis=0)
    values = reported @ x + np.eye(7)[4]
    covariance = reported @ np.linalg.pinv(fit.jac.T @ fit.jac) @ reported.T * np.var(fit.fun)
    parameters = {
        name: Parameter(value=value, std=std, unit="", determined=True)
        for name, value, std in zip(
            PARAMETER_NAMES, values, np.diag(covariance) ** 0.5, strict=True
        )
    }
    status = "converged" if fit.success else "not_converged"
    return result_of(PEER, status=status, parameters=Parameters(**parameters))


def by_method(method: str, samples: Samples, _: Truth) -> Result:
    return identified(samples, Settings.model_validate({"estimator": {"model": "basic"}}), method)


def default_at_the_marks(samples: Samples, truth: Truth) -> Result:
    readings = valid(Series(samples.firings.time_s, samples.firings.lambda_))
    return by_method("adaptive-ekf", replace(samples, readings=readings), truth)


ESTIMATORS: dict[str, Callable[[Samples, Truth], Result]] = {
    PEER: batch_fit,
    **{f"`{name}`": functools.partial(by_method, name) for name in get_args(Method)},
    "`adaptive-ekf`, one reading per mark": default_at_the_marks,
}


def compare(seed: int, point: tuple[float, float]) -> list[tuple[str, scoring.Scored, float]]:
    """Per bank and estimator: its name, its result with the truth, and its CPU time."""
    run, outcomes = simulated(speed_rpm=point[0], load_pct=point[1], seed=seed), []
    for bank, truth in run.truth.items():
        samples = run.samples(bank)
        for name, estimator in ESTIMATORS.items():
            start_s = time.process_time()
            result = estimator(samples, truth)
            outcomes.append((name, (result, truth), time.process_time() - start_s))
    return outcomes


def main() -> None:
    for method in get_args(Method):
        load_kernels(with_method(Settings(), method))
    points = map_points()
    with ProcessPoolExecutor() as pool:
        outcomes = [each for run in pool.map(compare, range(len(points)), points) for each in run]

    def cpu_s(name: str) -> float:
        return float(np.median([spent_s for own, _, spent_s in outcomes if own == name]))

    def row(name: str) -> list[str]:
        scored = [pair for own, pair, _ in outcomes if own == name]
        films = [scoring.errors(*pair)["film"] for pair in scored if pair[0].status == "converged"]
        worst = f"{max(films):.1f}" if films else "–"
        cpu = (f"{1000 * cpu_s(name):.0f}", f"{cpu_s(name) / cpu_s(PEER):.2f}")
        return [name, *scoring.row(scored), worst, *cpu]

    scoring.print_table(HEADER, map(row, ESTIMATORS))


if __name__ == "__main__":
    main()
