"""Decides whether an estimate has converged, and words why not."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mixid.estimation import filter as ekf
from mixid.estimation.estimate import ESSENTIAL, Estimate
from mixid.estimation.problem import Problem
from mixid.estimation.published.bias import bias_reason
from mixid.estimation.uncertainty import timing_stds
from mixid.estimation.verification import Verification, verify
from mixid.model.film import time_constant_s
from mixid.results.result import PARAMETER_NAMES, Derived, Parameters
from mixid.sampling.samples import BusErrors
from mixid.settings.engine import PrecisionLimits
from mixid.signals import Floats

MIN_AIR_SPREAD = 0.006
MIN_FUEL_SPREAD = 0.002
"""Standard deviations, as shares of the means, below which a path counts as not excited."""
MAX_SHARE_SUM_ERROR = 0.05
MIN_EXCITATION_S = 1.0
BUS_BOUND = 0.7
UNSETTLED_GAIN = 2.0
"""Log-likelihood still to be gained, beyond which the search did not reach a maximum."""

_FILM = ("alpha", "beta", "a", "b", "c")


class Verdict(NamedTuple):
    """What may be said of an estimate."""

    reason: str | None
    """Why it has not converged, if it has not."""
    parameters: Parameters
    derived: Derived
    verification: Verification
    notes: list[str]


def judge(estimate: Estimate, limits: PrecisionLimits, bus: BusErrors) -> Verdict:
    """Converged means: tau_s, t_d, alpha and c are determined, and verification finds no flaw."""
    verification = verify(estimate.fit, limits)
    parameters = supported_parameters(estimate, limits, verification.responds)
    reason = _data_reason(estimate, verification) or _precision_reason(
        estimate, parameters, limits, bus
    )
    if likeliest := estimate.likeliest:
        # The best fit shows what is wrong with the data; whatever else fails is the method's fault.
        of_data = judge(likeliest, limits, bus).reason
        reason = of_data or bias_reason(estimate, likeliest, limits, failed=bool(reason))
    if verification.flaw:
        parameters = _undetermined(parameters, PARAMETER_NAMES)
    derived, notes = _derived(estimate, parameters, verification)
    return Verdict(reason, parameters, derived, verification, notes)


def supported_parameters(
    estimate: Estimate, limits: PrecisionLimits, responds: bool = True
) -> Parameters:
    """The parameters; one whose path was at rest is not determined, whatever its error bar."""
    air, fuel = excited_paths(estimate.fit.problem)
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


def excited_paths(problem: Problem) -> tuple[bool, bool]:
    """Whether the air moved, and whether the fuel did."""
    air, fuel = _inputs(problem)
    return bool(air.std() > MIN_AIR_SPREAD), bool(fuel.std() > MIN_FUEL_SPREAD)


def _inputs(problem: Problem) -> tuple[Floats, Floats]:
    air = np.concatenate([stretch.air[0] for stretch in problem.stretches])
    return air, np.concatenate([stretch.fuel for stretch in problem.stretches])


def _data_reason(estimate: Estimate, verification: Verification) -> str | None:
    air, fuel = excited_paths(estimate.fit.problem)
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
    if (length_s := _shorter_excitation_s(estimate.fit.problem)) < MIN_EXCITATION_S:
        return verification.flaw or (
            f"One path's excitation lasted only {length_s:.1f} s, too short to check one part of"
            " it against another; excite for longer."
        )
    return verification.flaw


def _shorter_excitation_s(problem: Problem) -> float:
    """From the first to the last large step, of the path for which that is shorter."""
    time_s = np.concatenate([stretch.mark_s for stretch in problem.stretches])
    lengths_s = []
    for values in _inputs(problem):
        swing = abs(values[problem.steps :] - values[: -problem.steps])
        lengths_s.append(np.ptp(time_s[problem.steps :][swing >= swing.max() / 3]))
    return float(min(lengths_s))


def _precision_reason(
    estimate: Estimate, parameters: Parameters, limits: PrecisionLimits, bus: BusErrors
) -> str | None:
    if loose := [name for name in ESSENTIAL if not getattr(parameters, name).determined]:
        # With the bus's share this near a limit, no longer run would help.
        dead_time_std_s, c_std = timing_stds(estimate.fit, bus)
        if max(1000 * dead_time_std_s / limits.t_d_ms, c_std / limits.c) > BUS_BOUND:
            return (
                f"The timing of the bus is too coarse to determine {', '.join(loose)}; send air"
                " flow, injection time and lambda faster, or add a frame per segment."
            )
        return (
            f"The excitation was too short or weak for the noise to determine {', '.join(loose)};"
            " excite longer or harder, or look for the source of the noise."
        )
    if (estimate.likeliest or estimate).fit.expected_gain > UNSETTLED_GAIN:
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
