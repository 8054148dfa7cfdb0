"""Prepares a run's readings for the sampler: the original ones, with their banks and doubts."""

from dataclasses import replace
from typing import NamedTuple

from mixid.pipeline.delays import with_late_flags
from mixid.pipeline.run import Run
from mixid.pipeline.wiring import crossed_lambdas, shared_identifiers
from mixid.sampling.firing_order import EngineLayout
from mixid.sampling.recovery.copies import copies_note, counted_once
from mixid.sampling.recovery.readings import recovered
from mixid.settings import Settings


class Prepared(NamedTuple):
    """A run that is ready for the sampler."""

    run: Run
    layout: EngineLayout
    notes: list[str]
    miswired: dict[int, str]
    """By bank, why its signals are not what they are mapped as."""


def prepared(run: Run, settings: Settings) -> Prepared:
    """The run with its original readings and its banks, and the layout that they show."""
    once = counted_once(run.signals)
    delays_s = settings.delays_s
    found = recovered(with_late_flags(once.signals, delays_s), settings.engine, delays_s)
    shared = shared_identifiers(once.signals, found.layout, run.messages)
    return Prepared(
        replace(run, signals=found.signals, unfit=run.unfit or found.unfit),
        found.layout,
        copies_note(once.copies) + found.notes,
        crossed_lambdas(found.signals, found.layout) | shared,
    )
