"""Gathers the second opinions on one bank's estimate, with a note for each that disagrees."""

import math
from typing import Any

import numpy as np

from mixid.estimation.checks.assessment import Assessment
from mixid.estimation.checks.verdict import can_show_faults
from mixid.estimation.estimate import Estimate
from mixid.opinions.compensation import benefit_of
from mixid.opinions.diagnosis import Symptoms, diagnose
from mixid.opinions.frequency import frequency_response
from mixid.opinions.observer import AirCharge
from mixid.results.evidence import Diagnosis
from mixid.results.result import Parameter
from mixid.settings.engine import SensorSettings

MAX_TAU_S_GAP = 0.1
MAX_TAU_S_GAP_SIGMAS = 3.0
MAX_OBSERVER_STD = 0.05
"""Like MAX_TAU_S_GAP, a share of τs. Beyond it the observer has no opinion."""


def review(
    estimate: Estimate, assessment: Assessment, air_charge: AirCharge | None, sensor: SensorSettings
) -> tuple[dict[str, Any], list[str]]:
    """Further checks, and notes. They warn; they do not change the verdict."""
    fit, modelled = estimate.fit, assessment.verification.modelled
    figures = assessment.verification.figures
    excitation = figures.excitation
    checks: dict[str, Any] = {}
    notes = []

    if air_charge is not None:
        checks["cylinder_air_flow_kg_h"] = float(np.mean(air_charge.cylinder_flow_kg_h.value))
        is_precise = air_charge.manifold_s_std < MAX_OBSERVER_STD * air_charge.manifold_s
        if estimate.pressure_manifold_s:
            # The full model's own fit of the pressure knows the HFM's lag; the observer does not.
            checks["tau_s_from_pressure_s"] = estimate.pressure_manifold_s
        elif excitation.of_air and is_precise:
            checks["tau_s_from_pressure_s"] = air_charge.manifold_s
            notes += _tau_s_notes(air_charge, assessment.parameters.estimated["tau_s"])

    checks["frequency_response"] = response = frequency_response(fit, modelled, excitation)
    for name, path in response:
        if path is not None and path.parts_at_hz:
            bands = ", ".join(f"{each:.2g}" for each in path.parts_at_hz)
            notes.append(
                f"The {name} path's measured response parts from the model's at {bands} Hz."
            )

    if assessment.reason is None:
        checks["compensation"] = benefit_of(estimate, assessment)

    if can_show_faults(figures):
        checks["diagnosis"] = diagnosis = _diagnosis(estimate, assessment, sensor)
        if diagnosis.has_fault:
            notes.append(diagnosis.text)
    return checks, notes


def _diagnosis(estimate: Estimate, assessment: Assessment, sensor: SensorSettings) -> Diagnosis:
    modelled = assessment.verification.modelled
    if estimate.likeliest:  # a method's bias must not be blamed on the engine
        estimate = estimate.likeliest
        modelled = estimate.fit.problem.simulate(estimate.fit.model)
    residual = estimate.fit.problem.reading - modelled
    accuracy = sensor.accuracy_pct / 100 if estimate.model_name == "full" else 0.0
    expected = (sensor.known_s(estimate.model_name), accuracy)
    symptoms = Symptoms(estimate, residual - np.median(residual), *expected, assessment.bus)
    return diagnose(symptoms, assessment.reason is None)


def _tau_s_notes(air_charge: AirCharge, from_lambda: Parameter) -> list[str]:
    gap_s = abs(air_charge.manifold_s - from_lambda.value)
    std_s = math.hypot(air_charge.manifold_s_std, from_lambda.std)
    if gap_s <= max(MAX_TAU_S_GAP * air_charge.manifold_s, MAX_TAU_S_GAP_SIGMAS * std_s):
        return []
    return [
        f"Manifold pressure gives tau_s = {1000 * air_charge.manifold_s:.0f} ms, but lambda gives"
        f" {1000 * from_lambda.value:.0f} ms; check the lambda sensor's time constant and any"
        " filter on the pressure signal."
    ]
