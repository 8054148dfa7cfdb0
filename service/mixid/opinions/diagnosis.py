"""Names the likeliest fault, by each fault's likelihood over that of a sound engine.

A sound engine is one within the tolerances below, so a flaw that is certain but small is no fault.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixid.estimation.checks.assessment import SOUND_SHARE_SUM_ERROR
from mixid.estimation.estimate import Estimate, reported
from mixid.estimation.filter.cleaning import after_outlier
from mixid.estimation.filter.noise import LAGS_S, SLOW, WHITE
from mixid.results.evidence import Diagnosis, Finding
from mixid.sampling.samples import BusErrors
from mixid.signals import Floats

EVIDENCE = 6.0
"""The log-likelihood at which a fault is named: about 3.5 standard deviations."""

SOUND_SENSOR_RATIO = 1.2
SOUND_CYLINDER_SPREAD = 0.02
SOUND_WANDER = 0.0025
MIN_MISFIRE = 0.03
"""In lambda, like the two above."""
WANDER_BLOCK_S = 0.5


class Symptoms(NamedTuple):
    """What the hypotheses are weighed on."""

    estimate: Estimate
    residual: Floats
    """The simulation error: lambda less the model's, at each of the problem's readings."""
    sensor_s: float | None
    """The time constant that the user expects."""
    sensor_doubt: float = 0.0
    """Its standard deviation, as a share of it."""
    bus: BusErrors = BusErrors()


class Weighed(NamedTuple):
    """One hypothesis."""

    log_likelihood: float = 0.0
    text: str = ""


def diagnose(symptoms: Symptoms, converged: bool) -> Diagnosis:
    """The likeliest fault. Finding none counts only in a run that converged."""
    weighed = {finding: weigh(symptoms) for finding, weigh in _HYPOTHESES.items()}
    odds: dict[str, float] = {name: round(each.log_likelihood, 1) for name, each in weighed.items()}
    found = sorted((name for name in weighed if odds[name] > EVIDENCE), key=lambda n: -odds[n])
    if not found:
        finding: Finding = "none" if converged else "cannot_tell"
        text = "No fault shows in the data." if converged else "The data cannot tell of a fault."
        return Diagnosis(finding=finding, text=text, log_likelihood=odds, has_fault=False)
    finding, text = found[0], weighed[found[0]].text
    if finding == "injector_dead_time" and symptoms.estimate.fit.model.value("share_sum") < 1:
        # More fuel than reported, and steady: at one point, nothing tells where it comes from.
        finding = "unannounced_fuel" if "unannounced_fuel" in found else "cannot_tell"
        text = weighed["unannounced_fuel"].text if "unannounced_fuel" in found else text
    return Diagnosis(finding=finding, text=text, log_likelihood=odds, has_fault=True)


def _beyond(excess: float, std: float) -> float:
    """The log-likelihood of an estimate over the nearest sound value."""
    return min(max(excess, 0.0) / max(std, 1e-9), 1e3) ** 2 / 2


def _slow_sensor(symptoms: Symptoms) -> Weighed:
    estimate, expected_s = symptoms.estimate, symptoms.sensor_s
    if expected_s is None:
        return Weighed()
    # Of the best fit alone. The setting is in the prior, so the posterior always keeps it open.
    fit = estimate.fit
    found_s, std_s = map(float, reported("sensor_time_constant_s", *fit.normal))
    excess = math.log(found_s / (SOUND_SENSOR_RATIO * expected_s))
    return Weighed(
        _beyond(excess, math.hypot(std_s / found_s, symptoms.sensor_doubt)),
        f"The lambda sensor is slow: {1000 * found_s:.0f} ms in place of {1000 * expected_s:.0f}"
        " ms. It may be aged or sooted.",
    )


def _injector_dead_time(symptoms: Symptoms) -> Weighed:
    estimate = symptoms.estimate
    share_sum, std = estimate.value_and_std("share_sum")
    missing = 1 - 1 / share_sum
    error_ms = missing * estimate.fit.problem.mean_fuel_ms
    text = f"The injectors' dead time is {error_ms:.2f} ms longer than the ECU assumes."
    if missing < 0:
        text = (
            f"Either the injectors' dead time is {-error_ms:.2f} ms shorter than the ECU assumes,"
            f" or a steady source such as purge adds {-100 * missing:.0f}% of fuel. One operating"
            " point cannot tell; repeat at another load."
        )
    excess = abs(share_sum - 1) - SOUND_SHARE_SUM_ERROR
    return Weighed(_beyond(excess, math.hypot(std, share_sum * symptoms.bus.fuel_scale)), text)


def _cylinder_imbalance(symptoms: Symptoms) -> Weighed:
    """Fits each cylinder's own lambda to the pattern that repeats with the engine's cycle."""
    fit = symptoms.estimate.fit
    problem, count = fit.problem, fit.problem.cylinders
    if count == 1:
        return Weighed()
    part = max((each.readings for each in problem.stretches), key=lambda s: s.stop - s.start)
    part = slice(part.start, min(part.stop, part.start + 1500))  # the pattern holds no noise
    firings = problem.mark_at(fit.model.dead_time_s)[part] / problem.steps
    age = (firings[:, None] - np.arange(count)) % count
    shapes = fit.model.sensor.cycle_response(age, problem.sample_time_s, count)
    gram = shapes.T @ shapes
    offsets = np.linalg.solve(
        gram + 1e-5 * len(age) * np.eye(count), shapes.T @ problem.pattern[part]
    )
    spread = float(np.ptp(offsets))
    if spread <= SOUND_CYLINDER_SPREAD:
        return Weighed()
    unexplained = problem.pattern * (1 - SOUND_CYLINDER_SPREAD / spread)
    sound = replace(problem, reading=problem.reading + unexplained).filter(fit.model)
    return Weighed(
        max(sound.cost - fit.last.cost, 0.0),
        f"The cylinders of this bank differ by {100 * spread:.1f}% in lambda; look for a clogged or"
        " leaking injector.",
    )


def _misfire(symptoms: Symptoms) -> Weighed:
    """A lean spike that the sensor follows: a damaged frame or a stuck value has no such tail."""
    fit = symptoms.estimate.fit
    skipped = np.flatnonzero(fit.problem.skipped)
    sensor = fit.model.sensor
    noise = float(np.std(symptoms.residual[~after_outlier(fit.problem, fit.model)]))
    longest_s = 6 * (sensor.time_constant_s + fit.problem.sample_time_s)
    count, log_likelihood = 0, 0.0
    for event in (
        np.split(skipped, np.flatnonzero(np.diff(skipped) > 1) + 1) if len(skipped) else []
    ):
        top = event[np.argmax(abs(symptoms.residual[event]))]
        height, tail = symptoms.residual[top], slice(top + 1, top + 3)
        decay = sensor.unsettled(fit.problem.reading_s[tail] - fit.problem.reading_s[top])
        seen = symptoms.residual[tail]
        short = np.ptp(fit.problem.reading_s[event]) < longest_s
        if (
            height > MIN_MISFIRE
            and short
            and np.sum((seen - height * decay) ** 2) < np.sum(seen**2)
        ):
            count, log_likelihood = count + 1, log_likelihood + _beyond(height - MIN_MISFIRE, noise)
    return Weighed(log_likelihood, f"This bank misfired {count} time(s); check the ignition.")


def _unannounced_fuel(symptoms: Symptoms) -> Weighed:
    """Lambda wanders by more than the sensor drifts and the fast noise explains."""
    fit = symptoms.estimate.fit
    sound = fit.problem.scored & ~after_outlier(fit.problem, fit.model)
    time_s, residual = fit.problem.reading_s[sound], symptoms.residual[sound]
    _, block, counts = np.unique(time_s // WANDER_BLOCK_S, return_inverse=True, return_counts=True)
    means = np.bincount(block, residual) / counts
    if len(means) < 8:
        return Weighed()
    variances = fit.problem.variances
    averaged = np.minimum(2 * np.array(LAGS_S[:SLOW]) / WANDER_BLOCK_S, 1.0)
    # The slowest colour would hold the wander itself. The HFM's noise there is about as the rest.
    fast = 2 * (variances[WHITE] / counts.mean() + averaged @ variances[:SLOW])
    rounded = sum(each.level_std**2 for each in symptoms.bus.roundings)
    ratio = max(float(means.var() / (SOUND_WANDER**2 + fast + rounded)), 1.0)
    return Weighed(
        len(means) / 4 * (ratio - 1 - math.log(ratio)),  # neighbouring blocks are correlated
        f"Lambda wanders by {100 * means.std():.1f}% with no cause in air or injection: a source"
        " such as purge or crankcase vapour adds fuel unannounced.",
    )


_HYPOTHESES: dict[Finding, Callable[[Symptoms], Weighed]] = {
    "slow_sensor": _slow_sensor,
    "injector_dead_time": _injector_dead_time,
    "cylinder_imbalance": _cylinder_imbalance,
    "misfire": _misfire,
    "unannounced_fuel": _unannounced_fuel,
}
