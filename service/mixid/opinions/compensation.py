"""What an estimate is worth in a load step, and what its doubt costs there."""

from mixid.estimation.brake import fit_brake
from mixid.estimation.checks.assessment import Assessment
from mixid.estimation.estimate import Estimate
from mixid.estimation.filter import parameters as p
from mixid.estimation.sigma_points import sigma_points
from mixid.model.load_step import Brake, Plant
from mixid.results.benefit import SIGMA_STEP, benefit, doubt_share
from mixid.results.evidence import Benefit
from mixid.results.plant import PLANT_PARAMETERS, BankFirings, plant_from, plant_of


def benefit_of(estimate: Estimate, assessment: Assessment) -> Benefit:
    """With the ECU's values tuned to those that the result gives."""
    is_full = estimate.model_name == "full"
    plant = plant_of(assessment.parameters, assessment.derived, _firings(estimate), is_full)
    brake = fit_brake(estimate.fit.problem, 0.0 if plant.is_by_pressure else plant.manifold_s)
    mean, *spread = _plants(estimate, plant.manifold_s, brake)
    return benefit(plant._replace(brake=brake) if is_full else plant, mean, spread)


def doubt_pct(estimate: Estimate, fill_s: float | None) -> float:
    """What a running estimate's doubt adds to the RMS excursion in that step, in squares."""
    mean, *spread = _plants(estimate, fill_s or 0.0, Brake())
    found = benefit(mean, mean, spread)
    return round(found.load_step_pct * doubt_share(found, found.hold_s).rms, 3)


def _firings(estimate: Estimate) -> BankFirings:
    problem = estimate.fit.problem
    return BankFirings(problem.sample_time_s, problem.cylinders, problem.films(estimate.fit.model))


def _plants(estimate: Estimate, fill_s: float, brake: Brake) -> list[Plant]:
    """At the posterior's mean, and then at its sigma points. Only speed-density needs `fill_s`."""
    unused = {p.TABLE[index].name for index in p.unused(estimate.posterior.mean)}
    names = [name for name in PLANT_PARAMETERS if name not in unused]
    if not estimate.fit.model.is_by_pressure:
        names = [name for name in names if not name.startswith("manifold_warming")]
    firings = _firings(estimate)
    return [
        plant_from({"manifold_fill_s": fill_s, **values}, firings)._replace(brake=brake)
        for values in sigma_points(estimate, names, SIGMA_STEP)
    ]
