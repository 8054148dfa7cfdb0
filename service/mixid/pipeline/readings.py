"""Prepares a run's readings for the sampler: the original ones, with their banks and doubts."""

import math
from dataclasses import replace
from typing import NamedTuple

from mixid.pipeline.delays import with_late_flags
from mixid.pipeline.recovery import Recovery
from mixid.pipeline.run import Run
from mixid.pipeline.wiring import crossed_lambdas, shared_identifiers
from mixid.sampling.banks import with_banks
from mixid.sampling.copies import copies_note, counted_once
from mixid.sampling.firing_order import EngineLayout, detect_layout
from mixid.sampling.series import Signals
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
    recovery = Recovery(with_late_flags(once.signals, settings.delays_s), settings.engine.cylinders)
    recovery.recover()
    signals: Signals = recovery.signals
    layout = detect_layout(signals, settings.engine)
    notes = copies_note(once.copies) + recovery.notes()
    if layout.lacks_bank and not layout.cylinders % 2:
        signals = with_banks(signals, layout)
        layout = detect_layout(signals, settings.engine)
        if layout.has_marks:
            notes.append("No signal names the bank that fires, so it was told from lambda.")
    # A stated delay is the age of a polled value.
    stated = settings.delays_s
    ages_s = {name: std_s for name, std_s in layout.age_stds_s.items() if name not in stated}
    for name, std_s in recovery.age_stds_s.items():
        ages_s[name] = math.hypot(std_s, ages_s.get(name, 0.0))
    layout = replace(layout, age_stds_s=ages_s)
    shared = shared_identifiers(once.signals, layout, run.messages)
    run = replace(run, signals=signals, unfit=run.unfit or recovery.unfit)
    return Prepared(run, layout, notes, crossed_lambdas(signals, layout) | shared)
