"""Prepares a run's readings for the sampler: the original ones, with their banks and doubts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from mixid.pipeline.delays import with_late_flags
from mixid.pipeline.run import Run
from mixid.pipeline.wiring import crossed_lambdas, shared_identifiers
from mixid.sampling.firing_order import EngineLayout
from mixid.sampling.recovery.copies import copies_note, counted_once
from mixid.sampling.recovery.readings import Recovered, recovered
from mixid.sampling.recovery.ticks import PER_SEGMENT, Evened, evened
from mixid.settings import Settings
from mixid.signals import LAMBDA_OF_BANK, Signal


class Prepared(NamedTuple):
    """A run that is ready for the sampler."""

    run: Run
    layout: EngineLayout
    notes: list[str]
    miswired: dict[int, str]
    """By bank, why its signals are not what they are mapped as."""
    stamps: Evened
    copies: Mapping[Signal, int]


def prepared(run: Run, settings: Settings) -> Prepared:
    """The run with its original readings and its banks, and the layout that they show."""
    once = counted_once(run.signals)
    # The ticks of polled marks are the ECU's, and no fault of the timestamps.
    polled = PER_SEGMENT if settings.mapping.polled_marks else ()
    stamps = evened(once.signals, polled)
    found = _recovered(stamps, settings)
    # Two senders of frames show best in the timestamps as they came.
    judged = once.signals if stamps.age_stds_s else stamps.signals
    shared = shared_identifiers(judged, found.layout, run.messages)
    if shared and stamps.tick_s:  # two meters that send close together look like batches
        stamps = evened(once.signals, [*polled, *(LAMBDA_OF_BANK[bank] for bank in shared)])
        found = _recovered(stamps, settings)
    return Prepared(
        replace(run, signals=found.signals, unfit=run.unfit or found.unfit),
        found.layout,
        copies_note(once.copies) + found.notes,
        crossed_lambdas(found.signals, found.layout) | shared if stamps.is_restored else {},
        stamps,
        once.copies,
    )


def _recovered(stamps: Evened, settings: Settings) -> Recovered:
    signals = with_late_flags(stamps.signals, settings.delays_s)
    return recovered(signals, settings.engine, settings.delays_s, stamps.age_stds_s)
