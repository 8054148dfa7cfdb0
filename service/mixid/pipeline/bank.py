"""One bank's samples in, the fields of its result out."""

from typing import Any

from mixid.estimation.methods import estimate
from mixid.estimation.problem import TooLittleData
from mixid.estimation.traces import traces
from mixid.estimation.verdict import judge
from mixid.opinions.observer import AirCharge
from mixid.opinions.review import review
from mixid.pipeline.screening import Rejected
from mixid.sampling.samples import Samples
from mixid.settings import Settings


def identify_bank(
    samples: Samples, settings: Settings, air_charge: AirCharge | None
) -> dict[str, Any]:
    """Estimate, verdict and second opinions. Raises Rejected."""
    try:
        found = estimate(samples, settings)
    except TooLittleData:
        raise Rejected(
            "The run has no stretch of complete data that is long enough; record longer, and"
            " check the bus for lost frames."
        ) from None
    verdict = judge(found, settings.estimator.max_std, samples.bus_errors)
    checks, warnings = review(found, verdict, air_charge, settings.sensor)
    notes = [*found.notes, *verdict.notes, *warnings]
    if breaks := len(samples.stretches(1)) - 1:
        notes.append(f"The estimator restarted after {breaks} gap(s) too long to bridge.")
    problem = found.fit.problem
    flow = air_charge.cylinder_flow_kg_h if air_charge else None
    marks = sum(len(stretch.mark_s) for stretch in problem.stretches)
    return {
        "status": "not_converged" if verdict.reason else "converged",
        "reason": verdict.reason,
        "sample_time_s": round(problem.sample_time_s, 7),
        "duration_s": round(marks * problem.step_s, 2),
        "film_structure": found.fit.model.structure,
        "parameters": verdict.parameters,
        "derived": verdict.derived,
        "checks": verdict.verification.checks.model_copy(update=checks),
        "traces": traces(found.fit, verdict.verification.modelled, flow),
        "notes": notes,
    }
