"""Gathers the second opinions on one bank's estimate, and words where they dissent."""

import math
from typing import Any

import numpy as np

from mixid.estimation.estimate import Estimate
from mixid.estimation.verdict import Verdict, excited_paths
from mixid.opinions.diagnosis import Evidence, diagnose
from mixid.opinions.frequency import frequency_response
from mixid.opinions.observer import AirCharge
from mixid.results.benefit import benefit, plant_of
from mixid.results.evidence import Diagnosis
from mixid.results.result import Parameter
from mixid.settings.engine import SensorSettings

MAX_TAU_S_GAP = 0.1
MAX_TAU_S_GAP_SIGMAS = 3.0
MAX_OBSERVER_STD = 0.05
"""Like MAX_TAU_S_GAP, a share of τs. Beyond it the observer has no opinion."""


def review(
    estimate: Estimate, verdict: Verdict, air_charge: AirCharge | None, sensor: SensorSettings
) -> tuple[dict[str, Any], list[str]]:
    """Further checks, and notes. They warn; they do not change the verdict."""
    fit, modelled = estimate.fit, verdict.verification.modelled
    excited = excited_paths(fit.problem)
    checks: dict[str, Any] = {}
    notes = []

    if air_charge is not None:
        checks["cylinder_air_flow_kg_h"] = float(np.mean(air_charge.cylinder_flow_kg_h.value))
        if excited[0] and air_charge.tau_s_std < MAX_OBSERVER_STD * air_charge.tau_s:
            checks["tau_s_from_pressure_s"] = air_charge.tau_s
            notes += _tau_s_notes(air_charge, verdict.parameters.tau_s)

    checks["frequency_response"] = response = frequency_response(fit, modelled, excited)
    for name, path in response:
        if path is not None and path.parts_at_hz:
            bands = ", ".join(f"{each:.2g}" for each in path.parts_at_hz)
            notes.append(
                f"The {name} path's measured response parts from the model's at {bands} Hz."
            )

    if verdict.reason is None:
        films = fit.problem.cylinders if fit.model.structure == "cylinder" else 1
        sensor_s = verdict.derived.sensor_time_constant_s
        plant = plant_of(verdict.parameters, fit.problem.sample_time_s, sensor_s, films)
        checks["compensation"] = benefit(plant)

    if verdict.verification.responds:
        checks["diagnosis"] = diagnosis = _diagnosis(estimate, verdict, sensor)
        if diagnosis.has_fault:
            notes.append(diagnosis.text)
    return checks, notes


def _diagnosis(estimate: Estimate, verdict: Verdict, sensor: SensorSettings) -> Diagnosis:
    modelled = verdict.verification.modelled
    if estimate.likeliest:  # a method's bias must not be blamed on the engine
        estimate = estimate.likeliest
        modelled = estimate.fit.problem.free_run(estimate.fit.model)
    residual = estimate.fit.problem.reading - modelled
    evidence = Evidence(estimate, residual - np.median(residual), sensor.known_s)
    return diagnose(evidence, verdict.reason is None)


def _tau_s_notes(air_charge: AirCharge, from_lambda: Parameter) -> list[str]:
    gap_s = abs(air_charge.tau_s - from_lambda.value)
    std_s = math.hypot(air_charge.tau_s_std, from_lambda.std)
    if gap_s <= max(MAX_TAU_S_GAP * air_charge.tau_s, MAX_TAU_S_GAP_SIGMAS * std_s):
        return []
    return [
        f"Manifold pressure gives tau_s = {1000 * air_charge.tau_s:.0f} ms, but lambda gives"
        f" {1000 * from_lambda.value:.0f} ms; check the lambda sensor's time constant and any"
        " filter on the pressure signal."
    ]
