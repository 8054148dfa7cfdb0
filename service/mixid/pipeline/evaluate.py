"""The final pass: a run in, one result per bank out."""

from typing import Any

from mixid.opinions.observer import observe
from mixid.pipeline.bank import identify_banks
from mixid.pipeline.conditions import conditions_of
from mixid.pipeline.cures import with_cure
from mixid.pipeline.operating_point import off_centre_notes, operating_point, placed
from mixid.pipeline.ordinary import why_ordinary
from mixid.pipeline.readings import prepared
from mixid.pipeline.run import Run
from mixid.pipeline.screening import (
    Rejected,
    require_layout,
    unchecked_functions,
    usable_part,
)
from mixid.pipeline.sensors import require_live_air, screened
from mixid.pipeline.warm_up import identify_warm_up
from mixid.pipeline.wiring import overruled
from mixid.results.profile import Profile
from mixid.results.result import Origin, Result
from mixid.results.times import time_text
from mixid.sampling.firing_order import EngineLayout
from mixid.sampling.manifold import sample_manifold, segment_means
from mixid.sampling.sampler import Sampler
from mixid.sampling.series import EMPTY, valid
from mixid.settings import Settings
from mixid.settings.engine import EngineSettings
from mixid.signals import AIR_SIGNALS, Signal


def evaluate(
    run: Run, settings: Settings, origin: Origin, profile: Profile | None = None
) -> list[Result]:
    """The results of a run."""
    run, layout, reading_notes, miswired, stamps, _ = prepared(run, settings)
    banks = range(1, layout.banks + 1)
    point: dict[str, Any] = operating_point(run.signals, settings.engine)
    try:
        if not stamps.is_restored:
            raise Rejected(stamps.sentence)
        require_layout(run.signals, layout, settings.engine)
        signals, steps_s = usable_part(run, settings)
        require_live_air(run.signals)
    except Rejected as error:
        fields = {**point, "status": "rejected", "reason": str(error)}
        return [
            _result(settings, origin, run, bank, overruled(fields, miswired.get(bank)))
            for bank in banks
        ]

    if doubt := why_ordinary(run):
        miswired = dict.fromkeys(banks, doubt) | miswired
    sampler = Sampler(layout, settings.engine, settings.mapping.polled_marks)
    sampler.feed(signals)
    notes = [*unchecked_functions(run), *reading_notes, *_layout_notes(layout, settings.engine)]
    if not settings.warm_up.enabled:  # its air flow drifts, and its values are the warm engine's
        notes += off_centre_notes(run, signals, steps_s)
    air_charge = None
    if AIR_SIGNALS.keys() <= signals.keys():
        air_charge = observe(sample_manifold(signals, layout))
    manifold, usable, outcomes = segment_means(signals, layout), {}, {}
    for bank in banks:
        try:
            samples = screened(sampler.samples(bank), signals, steps_s, bank)
            samples = placed(samples, point, bank, manifold)
            if settings.warm_up.enabled:
                coolant = valid(signals.get(Signal.COOLANT_C, EMPTY))
                outcomes[bank] = identify_warm_up(samples, coolant, settings, air_charge, profile)
            elif bank in miswired:  # alone, so that it does not inform the other
                outcomes |= identify_banks({bank: samples}, settings, air_charge, profile)
            else:
                usable[bank] = samples
        except Rejected as error:
            outcomes[bank] = {"status": "rejected", "reason": str(error)}
    outcomes |= identify_banks(usable, settings, air_charge, profile)
    for fields in outcomes.values():
        fields["reason"] = reason = with_cure(fields["reason"], run, stamps)
        unsaid = [stamps.sentence] if stamps.sentence not in (reason or "") else []
        fields["notes"] = (*notes, *unsaid, *fields.get("notes", ()))
    return [
        _result(settings, origin, run, bank, overruled(point | outcomes[bank], miswired.get(bank)))
        for bank in banks
    ]


def aborted(
    settings: Settings,
    origin: Origin,
    reason: str,
    speed_rpm: float | None,
    load_pct: float | None,
    so_far: Run | None = None,
) -> list[Result]:
    """The results of a run that was stopped."""
    fields = {"status": "aborted", "reason": reason, "speed_rpm": speed_rpm, "load_pct": load_pct}
    run = so_far or Run({}, 0.0, announced=False)
    return [
        _result(settings, origin, run, bank + 1, fields) for bank in range(settings.engine.banks)
    ]


def _result(
    settings: Settings, origin: Origin, run: Run, bank: int, fields: dict[str, Any]
) -> Result:
    method, fields = settings.estimator.method, dict(fields)
    fields["conditions"] = conditions_of(run, bank, fields.pop("coolant_c", None))
    origin = origin._replace(time=origin.time or time_text(run.stamp_s))
    return Result(
        id=f"{origin.run_id}-{bank}", bank=bank, method=method, **origin._asdict(), **fields
    )


def _layout_notes(layout: EngineLayout, engine: EngineSettings) -> list[str]:
    if layout.lacks_bank:
        return [
            "No signal names the bank that fires, and lambda does not show it: marks were derived"
            " from speed, and the error bars allow for their timing. Map bank if the ECU has it."
        ]
    if not layout.has_marks:
        return [
            f"No signal comes per segment: marks were derived from speed for {layout.cylinders}"
            f" cylinders in {layout.banks} bank(s), and the error bars allow for their timing."
        ]
    if (layout.cylinders, layout.banks) != (engine.cylinders, engine.banks):
        return [f"The segment marks show {layout.cylinders} cylinders in {layout.banks} bank(s)."]
    return []
