"""The one way into this package: all steps of the recovery, in their order."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from mixid.sampling.firing_order import EngineLayout, detect_layout
from mixid.sampling.recovery.banks import with_banks
from mixid.sampling.recovery.exports import Recovery
from mixid.sampling.series import Signals
from mixid.settings.engine import EngineSettings
from mixid.signals import Signal


class Recovered(NamedTuple):
    """The original readings with their banks, and the layout that they show."""

    signals: Signals
    layout: EngineLayout
    notes: list[str]
    unfit: str | None
    """Why the readings cannot be recovered, if they cannot."""


def recovered(
    signals: Signals,
    engine: EngineSettings,
    stated_delays_s: Mapping[str, float],
    stamp_stds_s: Mapping[Signal, float],
) -> Recovered:
    recovery = Recovery(signals, engine.cylinders)
    recovery.recover()
    signals, notes = recovery.signals, recovery.notes()
    layout = detect_layout(signals, engine)
    if layout.lacks_bank and not layout.cylinders % 2:
        signals = with_banks(signals, layout)
        layout = detect_layout(signals, engine)
        if layout.has_marks:
            notes.append("No signal names the bank that fires, so it was told from lambda.")
    # A stated delay is the age of a polled value.
    ages_s = {name: std for name, std in layout.age_stds_s.items() if name not in stated_delays_s}
    for name, std_s in (*recovery.age_stds_s.items(), *stamp_stds_s.items()):
        ages_s[name] = math.hypot(std_s, ages_s.get(name, 0.0))
    return Recovered(signals, replace(layout, age_stds_s=ages_s), notes, recovery.unfit)
