"""The plant of a load step that a result describes."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from mixid.model.compensation import Compensation
from mixid.model.film import Film
from mixid.model.load_step import Brake, Effects, Plant
from mixid.model.tuning import matched_lag_s
from mixid.results.effects import Measured, effect
from mixid.results.result import Derived, Parameters, Result

PLANT_PARAMETERS = ("tau_s", "alpha", "beta", "b", "c", "sensor_time_constant_s", *Effects._fields)
LEAST_MANIFOLD_S = 0.003
USUAL_FILL_S = 0.1
_OF_ADVANCE = ("injection_lead_s", "air_age_s", "pressure_age_s")


class BankFirings(NamedTuple):
    """Of one bank."""

    sample_time_s: float
    cylinders: int
    films: int
    """1, or `cylinders` if each has its own film."""


def plant_from(values: Mapping[str, float], layout: BankFirings) -> Plant:
    """From PLANT_PARAMETERS, with the manifold's own tau_s. An effect that is left out is none.

    With no tau_s the ECU meters by the pressure, and `manifold_fill_s` stands in.
    """
    manifold_s = values.get("tau_s", values.get("manifold_fill_s", USUAL_FILL_S))
    alpha, beta, b, c = (values[name] for name in ("alpha", "beta", "b", "c"))
    film = Film(alpha, beta, values.get("a", 1 - b - c), b, c)
    return Plant(
        Compensation.exact(manifold_s, film, layout.films),
        layout.sample_time_s,
        values["sensor_time_constant_s"],
        layout.cylinders,
        Effects(**{name: values[name] for name in Effects._fields if name in values}),
        is_by_pressure="tau_s" not in values,
    )


def plant_of(parameters: Parameters, derived: Derived, layout: BankFirings, is_full: bool) -> Plant:
    """With the effects that the full model gives. The basic model's plant has none."""
    values = {name: each.value for name, each in parameters.estimated.items()}
    values["sensor_time_constant_s"] = derived.sensor_time_constant_s
    if not is_full:
        return plant_from(values, layout)
    names = (*Effects._fields, "manifold_fill_s")
    values |= {name: found.value for name in names if (found := effect(derived, name))}
    plant = plant_from(values, layout)
    manifold_s = plant.manifold_s - (plant.film_lead_s if derived.tau_s_source == "lambda" else 0.0)
    return plant.with_manifold(max(manifold_s, LEAST_MANIFOLD_S))


def ecu_lag(
    parameters: Parameters, derived: Derived, sample_time_s: float, cylinders: int
) -> Measured:
    """The lag for an ECU that has the film of this result of the full model, in s."""
    plant = plant_of(parameters, derived, BankFirings(sample_time_s, cylinders, 1), is_full=True)
    delays = (effect(derived, name) for name in ("hfm_lag_s", *_OF_ADVANCE))
    stds_s = [parameters.tau_s.std or 0.0, *(delay.std for delay in delays if delay)]
    if derived.tau_s_source != "lambda" and (exponent := effect(derived, "film_load_exponent")):
        stds_s.append(exponent.std * plant.exact.a * plant.slow_film_s)
    return Measured(matched_lag_s(plant), math.hypot(*stds_s))


def lag_cut_s(
    parameters: Parameters, derived: Derived, sample_time_s: float, cylinders: int
) -> float:
    """How much the advance has taken off `ecu_lag`: all of itself, unless that lag has hit 0."""
    plant = plant_of(parameters, derived, BankFirings(sample_time_s, cylinders, 1), is_full=True)
    prompt = plant.effects._replace(**dict.fromkeys(_OF_ADVANCE, 0.0), early_fuel_share=0.0)
    at_once = plant._replace(effects=prompt)
    return matched_lag_s(at_once) - matched_lag_s(plant)


def brake_of(result: Result) -> Brake:
    """One that holds the speed exactly, if the result tells of no other."""
    found = result.checks.compensation and result.checks.compensation.brake
    return Brake(found.yield_share, found.lag_s, found.recovery_s) if found else Brake()
