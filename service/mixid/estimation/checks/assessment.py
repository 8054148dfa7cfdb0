"""Puts an estimate through verification and verdict, and gathers what a result says of it."""

import math
from collections.abc import Container
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mixid.estimation.checks import verdict
from mixid.estimation.checks.verification import Verification, excitation_of, verify
from mixid.estimation.estimate import Estimate
from mixid.estimation.other_methods.bias import bias_reason
from mixid.model.film import time_constant_s
from mixid.results.result import Derived, Parameters
from mixid.sampling.samples import BusErrors
from mixid.settings.engine import PrecisionLimits

SOUND_SHARE_SUM_ERROR = 0.02
MAX_SHARE_SUM_ERROR = 0.05
"""A sum of the film's shares that is further from 1, and clearly so, is flagged as unphysical."""
SEEN_BY_LAMBDA = (
    "With no manifold pressure, tau_s is the time constant that lambda sees, which includes the"
    " film's response to load."
)
BY_PRESSURE = "The air is from manifold pressure and speed, so tau_s has no value."


class Assessment(NamedTuple):
    """What may be said of an estimate."""

    reason: str | None
    """Why it has not converged, if it has not."""
    parameters: Parameters
    derived: Derived
    verification: Verification
    bus: BusErrors
    notes: list[str]


def assess(estimate: Estimate, limits: PrecisionLimits, bus: BusErrors) -> Assessment:
    """Of a final estimate."""
    verification = verify(estimate, limits, bus)
    reason = verdict.reason_not_converged(verification.figures)
    if likeliest := estimate.likeliest:
        # The best fit shows what is wrong with the data; whatever else fails is the method's fault.
        of_data = verdict.reason_not_converged(verify(likeliest, limits, bus).figures)
        reason = of_data or bias_reason(estimate, likeliest, limits, failed=bool(reason))
    parameters = _only(verdict.determined(verification.figures), estimate.parameters(limits))
    share_sum, std = estimate.value_and_std("share_sum")
    if abs(share_sum - 1) < SOUND_SHARE_SUM_ERROR + 2 * std:  # lambda bears no guess out
        bus = replace(bus, roundings=tuple(each for each in bus.roundings if not each.is_guess))
    derived, notes = _derived(estimate, parameters, verification, bus)
    return Assessment(reason, parameters, derived, verification, bus, notes)


def running_parameters(estimate: Estimate, limits: PrecisionLimits) -> Parameters:
    """The parameters of an online estimate, which is not verified."""
    excitation = excitation_of(estimate.fit.problem)
    excited = verdict.excited_parameters(excitation, estimate.model_name == "full")
    return _only(excited, estimate.parameters(limits))


def _only(names: Container[str], parameters: Parameters) -> Parameters:
    """With no other parameters marked as determined."""
    return parameters.model_copy(
        update={
            name: each.model_copy(update={"determined": False})
            for name, each in parameters
            if name not in names
        }
    )


def _derived(
    estimate: Estimate, parameters: Parameters, verification: Verification, bus: BusErrors
) -> tuple[Derived, list[str]]:
    problem = estimate.fit.problem
    shares = {name: getattr(parameters, name) for name in "abc"}
    outside = {name: share for name, share in shares.items() if not 0 <= share.value <= 1}
    notes = [
        f"{name} = {share.value:.3f} is outside 0 to 1. It fits the data, but is no physical share."
        for name, share in outside.items()
        if abs(share.value - np.clip(share.value, 0, 1)) > 2 * share.std
    ]
    if estimate.model_name == "full" and estimate.tau_s_source == "lambda":
        notes.append(SEEN_BY_LAMBDA)
    if estimate.fit.model.is_by_pressure:
        notes.append(BY_PRESSURE)
    share_sum, share_sum_std = estimate.value_and_std("share_sum")
    share_sum_std = math.hypot(share_sum_std, share_sum * bus.fuel_scale)
    notes += [
        f"{each}, which leaves the size of its swing open by {each.swing_std:.0%}."
        for each in bus.roundings
    ]
    sum_is_off = abs(share_sum - 1) > max(MAX_SHARE_SUM_ERROR, 3 * share_sum_std)
    derived = Derived(
        tau_slow_s=time_constant_s(parameters.alpha.value, problem.sample_time_s),
        tau_fast_s=time_constant_s(parameters.beta.value, problem.sample_time_s),
        gain=verification.gain / problem.air_per_fuel,
        tau_s_source=estimate.tau_s_source,
        unphysical=bool(outside) or sum_is_off,
        **estimate.derived_values() | {"share_sum_std": share_sum_std},
    )
    return derived, notes
