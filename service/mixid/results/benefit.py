"""What a result's parameters are worth in a load step, by the model."""

from mixid.model.compensation import NO_COMPENSATION, Compensation
from mixid.model.film import Film
from mixid.model.load_step import STANDARD_STEP_PCT, Plant, Size
from mixid.results.evidence import Benefit, Excursion
from mixid.results.result import Parameters


def plant_of(parameters: Parameters, sample_time_s: float, sensor_s: float, films: int) -> Plant:
    """`films` is 1, or the bank's cylinders if each has its own film."""
    film = Film(*(getattr(parameters, name).value for name in Film._fields))
    return Plant(Compensation.exact(parameters.tau_s.value, film, films), sample_time_s, sensor_s)


def excursion(size_pct: Size) -> Excursion:
    """As published."""
    return Excursion(peak_pct=round(size_pct.peak, 3), rms_pct=round(size_pct.rms, 3))


def predicted(plant: Plant, values: Compensation, step_pct: float, hold_s: float) -> Excursion:
    """Lambda's excursion with these values in the ECU."""
    return excursion(Size.of(step_pct * plant.response(values, hold_s)))


def benefit(plant: Plant) -> Benefit:
    """For a standard step."""
    step = STANDARD_STEP_PCT, plant.hold_s
    return Benefit(
        load_step_pct=STANDARD_STEP_PCT,
        hold_s=plant.hold_s,
        uncompensated=predicted(plant, NO_COMPENSATION, *step),
        compensated=predicted(plant, plant.compensation, *step),
        inverse_is_stable=plant.exact.inverse_is_stable,
    )
