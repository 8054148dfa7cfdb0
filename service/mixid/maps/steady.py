"""The engine as a calibration should find it: at a steady speed, and with the right base fuel.

A proof's values also make up for the test cell's brake and for errors of the base fuelling. Neither
belongs in a calibration.
"""

from statistics import fmean

from mixid.maps.usable import UsableResult
from mixid.model.film import film_count
from mixid.model.load_step import Plant
from mixid.model.sensor import SHAPE_NAMES
from mixid.results.effects import effect
from mixid.results.plant import LEAST_MANIFOLD_S, BankFirings, plant_from

SENSOR, FILL = "sensor_time_constant_s", "manifold_fill_s"
TYPICAL_SENSOR_S = 0.05
_RANGES = {
    SENSOR: (0.001, 1.0),
    "hfm_lag_s": (-0.1, 0.2),
    "film_load_exponent": (-2.0, 2.0),
    "film_steady_evaporation": (-1.5, 2.5),
    "residual_share": (-0.2, 0.6),
    "mixing_s": (0.0, 0.3),
    "injection_lead_s": (-0.1, 0.5),
    "air_age_s": (-0.2, 0.5),
    "pressure_age_s": (-0.2, 0.5),
    "hfm_tail_share": (-0.5, 0.5),
    **{f"manifold_warming_{number}": (-1.0, 2.0) for number in (1, 2, 3)},
    "early_fuel_share": (0.0, 1.0),
    FILL: (0.003, 5.0),
    **dict.fromkeys(SHAPE_NAMES, (-5.0, 5.0)),
}
"""The effects that count. Only a damaged result has one beyond its range, and that is ignored."""


def steady_plant(run: UsableResult) -> Plant:
    cylinders = run.cylinders_per_bank
    values = {name: each.value for name, each in run.parameters.estimated.items()}
    plant = plant_from(
        {SENSOR: TYPICAL_SENSOR_S, **values, **steady_effects([run])},
        BankFirings(run.sample_time_s, cylinders, film_count(run.film_structure, cylinders)),
    )
    film_lead_s = plant.film_lead_s if run.result.kind.tau_s_source == "lambda" else 0.0
    return plant.with_manifold(max(plant.manifold_s - film_lead_s, LEAST_MANIFOLD_S))


def steady_effects(runs: list[UsableResult]) -> dict[str, float]:
    """The mean of each over the runs that give it. The basic model gives only the sensor's lag."""
    means = {}
    for name, (least, most) in _RANGES.items():
        found = (effect(run.result.derived, name) for run in runs)
        if sizes := [each.value for each in found if each and least <= each.value <= most]:
            means[name] = fmean(sizes)
    return means
