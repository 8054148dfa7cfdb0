"""Adds to a verdict's reason the cure that only the run's source decides."""

from mixid.estimation.checks.verdict import FASTER_SIGNALS, NARROW_SWING, NO_EXCITATION
from mixid.pipeline.run import Run
from mixid.sampling.recovery.ticks import Evened

_OF_OVERRIDE = {
    NO_EXCITATION: " Check that the ECU applies the pedal offset and the injection trim.",
    NARROW_SWING: " To allow that, raise limits.max_pedal_offset_pct.",
}
_OF_RECORDING = {NO_EXCITATION: " Record steps of both, at one speed and load."}


def with_cure(reason: str | None, run: Run, stamps: Evened) -> str | None:
    """mixid's settings help only where mixid has excited the engine."""
    if reason is None:
        return None
    cures = _OF_OVERRIDE if run.announced else _OF_RECORDING
    reason += "".join(cure for ending, cure in cures.items() if reason.endswith(ending))
    if stamps.age_stds_s:  # faster signals would be stamped no better
        return f"{reason.replace(FASTER_SIGNALS, '.')} {stamps.sentence}"
    return reason
