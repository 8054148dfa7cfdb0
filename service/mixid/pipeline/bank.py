"""The banks' samples in, the fields of their results out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixid.estimation.checks.assessment import assess
from mixid.estimation.checks.traces import traces
from mixid.estimation.checks.verdict import shows_the_bench
from mixid.estimation.checks.verification import verify
from mixid.estimation.estimate import Estimate
from mixid.estimation.filter.problem import TooLittleData
from mixid.estimation.fit.summary import with_other_bank
from mixid.estimation.methods import estimate
from mixid.opinions.observer import AirCharge
from mixid.opinions.review import review
from mixid.results.profile import Profile
from mixid.sampling.samples import Samples
from mixid.sampling.steps import MIN_LEAD_S
from mixid.settings import Settings

Fields = dict[str, Any]


def identify_banks(
    banks: Mapping[int, Samples],
    settings: Settings,
    air_charge: AirCharge | None,
    profile: Profile | None = None,
) -> dict[int, Fields]:
    """Estimate, verdict and second opinions. Two banks that are both sound inform each other."""
    found, fields = {}, {}
    for bank, samples in banks.items():
        try:
            found[bank] = estimate(samples, settings, profile)
        except TooLittleData:
            fields[bank] = {"status": "rejected", "reason": _too_little_data(samples)}
    limits = settings.estimator.max_std
    if len(found) == 2 and all(
        each.model_name == "full"
        and shows_the_bench(verify(each, limits, banks[bank].bus_errors).figures)
        for bank, each in found.items()
    ):
        found = sharing_evidence(found, banks)
    return fields | {
        bank: _fields(each, banks[bank], settings, air_charge) for bank, each in found.items()
    }


def sharing_evidence(
    found: Mapping[int, Estimate], banks: Mapping[int, Samples]
) -> dict[int, Estimate]:
    """Each of two banks' estimates, given the other's."""
    others = reversed(list(found.values()))
    return {
        bank: with_other_bank(own, other, banks[bank].bus_errors)
        for (bank, own), other in zip(found.items(), others, strict=True)
    }


def _too_little_data(samples: Samples) -> str:
    stretches = samples.stretches(1)
    whole_s = max((np.ptp(each.time_s) for each in stretches), default=0.0)
    run_s = np.ptp(samples.readings.time_s) if len(samples.readings.time_s) else 0.0
    if len(stretches) == 1 or whole_s >= run_s / 2 - MIN_LEAD_S:
        return f"The run has only {whole_s:.1f} s of complete data; record longer."
    return (
        f"The run has no stretch of complete data longer than {whole_s:.1f} s. Speed, air or"
        " injection time comes too seldom, or has readings that are lost, invalid or stamped late."
    )


def _fields(
    found: Estimate, samples: Samples, settings: Settings, air_charge: AirCharge | None
) -> Fields:
    assessment = assess(found, settings.estimator.max_std, samples.bus_errors)
    checks, warnings = review(found, assessment, air_charge, settings.sensor)
    problem, figures = found.fit.problem, assessment.verification.figures
    # What a fit makes of blurred signals says nothing of the bench.
    notes = [] if figures.is_blurred else [*found.notes, *assessment.notes, *warnings]
    if breaks := len(samples.stretches(1)) - 1:
        notes.append(f"The estimator restarted after {breaks} gap(s) too long to bridge.")
    flow = air_charge.cylinder_flow_kg_h if air_charge else None
    marks = sum(len(stretch.mark_s) for stretch in problem.stretches)
    return {
        "status": "not_converged" if assessment.reason else "converged",
        "reason": assessment.reason,
        "sample_time_s": round(problem.sample_time_s, 7),
        "duration_s": round(marks * problem.step_s, 2),
        "model": found.model_name,
        "profile": found.profile_id,
        "film_structure": found.fit.model.structure,
        "parameters": assessment.parameters,
        "derived": assessment.derived,
        "checks": assessment.verification.checks.model_copy(update=checks),
        "traces": traces(found.fit, assessment.verification.modelled, flow),
        "notes": notes,
        "bench_evidence": found.bench_evidence if shows_the_bench(figures) else None,
    }
