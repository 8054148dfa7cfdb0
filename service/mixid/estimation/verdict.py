"""Decides whether an estimate has converged, and words why not."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.estimate import ESSENTIAL, Estimate
from mixid.estimation.problem import Problem
from mixid.estimation.traces import traces
from mixid.estimation.verification import Verification, verify
from mixid.model.film import time_constant_s
from mixid.results.result import PARAMETER_NAMES, Derived, Parameters
from mixid.settings.engine import PrecisionLimits

MIN_AIR_SPREAD = 0.006
MIN_FUEL_SPREAD = 0.002
"""Standard deviations, as shares of the means, below which a path counts as not excited."""
MAX_SHARE_SUM_ERROR = 0.05
UNSETTLED_GAIN = 2.0
"""Log-likelihood still to be gained, beyond which the search did not reach a maximum."""

_FILM = ("alpha", "beta", "a", "b", "c")


def judge(estimate: Estimate, limits: PrecisionLimits) -> dict[str, Any]:
    """The fields of the result that the estimate decides."""
    verification = verify(estimate.fit, limits)
    parameters = supported_parameters(estimate, limits, verification.responds)
    reason = _reason(estimate, parameters, verification)
    if verification.flaw:
        parameters = _undetermined(parameters, PARAMETER_NAMES)
    derived, oddities = _derived(estimate, parameters, verification)
    return {
        "status": "not_converged" if reason else "converged",
        "reason": reason,
        "film_structure": estimate.fit.model.structure,
        "parameters": parameters,
        "derived": derived,
        "checks": verification.checks,
        "traces": traces(estimate.fit, verification.modelled),
        "notes": (*estimate.notes, *oddities),
    }


def supported_parameters(
    estimate: Estimate, limits: PrecisionLimits, responds: bool = True
) -> Parameters:
    """The parameters; one whose path was at rest is not determined, whatever its error bar."""
    air, fuel = _excited(estimate.fit.problem)
    unseen = [*(() if air else ("tau_s",)), *(() if fuel else _FILM)]
    seen = responds and (air or fuel)
    return _undetermined(estimate.parameters(limits), unseen if seen else PARAMETER_NAMES)


def _undetermined(parameters: Parameters, names: Iterable[str]) -> Parameters:
    return parameters.model_copy(
        update={
            name: getattr(parameters, name).model_copy(update={"determined": False})
            for name in names
        }
    )


def _excited(problem: Problem) -> tuple[bool, bool]:
    air = np.concatenate([stretch.air for stretch in problem.stretches], axis=1)
    fuel = np.concatenate([stretch.fuel for stretch in problem.stretches])
    return bool(air[0].std() > MIN_AIR_SPREAD), bool(fuel.std() > MIN_FUEL_SPREAD)


def _reason(estimate: Estimate, parameters: Parameters, verification: Verification) -> str | None:
    air, fuel = _excited(estimate.fit.problem)
    if not (air or fuel):
        return (
            "There was no excitation: neither the air flow nor the injection time moved. Check"
            " that the ECU applies the pedal offset and the injection trim."
        )
    if not verification.responds:
        return (
            "Lambda does not follow the air flow or the injection time: the excitation is lost in"
            " noise, or the sensor is faulty. Check the sensor, or excite longer and harder."
        )
    if not air:
        return "The air path had no excitation, so tau_s is not determined; move the pedal too."
    if not fuel:
        return (
            "The fuel path had no excitation, so the film is not determined; vary the injection"
            " time too."
        )
    if verification.flaw:
        return verification.flaw
    if loose := [name for name in ESSENTIAL if not getattr(parameters, name).determined]:
        return (
            f"The excitation was too short or weak for the noise to determine {', '.join(loose)};"
            " excite longer or harder, or look for the source of the noise."
        )
    if estimate.fit.expected_gain > UNSETTLED_GAIN:
        return "The estimator did not settle on one model; check the signals and repeat the run."
    return None


def _derived(
    estimate: Estimate, parameters: Parameters, verification: Verification
) -> tuple[Derived, list[str]]:
    theta, problem = estimate.fit.model.theta, estimate.fit.problem
    shares = {name: getattr(parameters, name) for name in "abc"}
    unphysical = [name for name, share in shares.items() if not 0 <= share.value <= 1]
    notes = [
        f"{name} = {share.value:.3f} is outside 0 to 1. It fits the data, but is no physical share."
        for name in unphysical
        if abs((share := shares[name]).value - np.clip(share.value, 0, 1)) > 2 * share.std
    ]
    share_sum, share_sum_std = theta[ekf.SHARE_SUM], estimate.std(ekf.SHARE_SUM)
    if abs(share_sum - 1) > max(MAX_SHARE_SUM_ERROR, 3 * share_sum_std):
        unphysical.append("sum")
        notes.append(
            f"The shares add up to {share_sum:.2f} before normalising; check the injector's dead"
            " time."
        )
    sensor_s = math.exp(theta[ekf.LOG_TAU_SENSOR])
    derived = Derived(
        tau_slow_s=time_constant_s(theta[ekf.ALPHA], problem.sample_time_s),
        tau_fast_s=time_constant_s(theta[ekf.BETA], problem.sample_time_s),
        gain=verification.gain / problem.air_per_fuel,
        share_sum=share_sum,
        share_sum_std=share_sum_std,
        sensor_time_constant_s=round(sensor_s, 6),
        sensor_time_constant_std_s=round(sensor_s * estimate.std(ekf.LOG_TAU_SENSOR), 6),
        unphysical=bool(unphysical),
    )
    return derived, notes
