"""Whether the inputs come often enough for a run to converge."""

from typing import NamedTuple

import numpy as np

from mixid.ecu.survey import Survey
from mixid.signals import Series, Signal, air_signal

# Below the least rates, hardly a simulated run converges even with the basic model.
_ADVISED_HZ = 200.0
_MIN_SLOWEST_HZ = 40.0
_MIN_FASTEST_HZ = 60.0
# Segment marks time the injection, so the measured signals may be slower.
_ADVISED_WITH_MARKS_HZ = 100.0
_MIN_AIR_WITH_MARKS_HZ = 15.0
_RATE_TOLERANCE = 0.9

_MIN_CHANGES = 12
_MIN_REGULARITY = 0.7  # the short intervals between changes, as a share of the median one


class SlowInputs(NamedTuple):
    """A finding on inputs that come more seldom than advised."""

    sentence: str
    prevents_result: bool


def slow_inputs(survey: Survey, series: dict[Signal, Series], has_marks: bool) -> SlowInputs | None:
    """What is too slow, if anything. `series` is a stretch in which the engine runs."""
    rates_hz, shown = {}, {}
    air = air_signal(survey.tallies)
    measured = (air, Signal.LAMBDA_1, Signal.LAMBDA_2)
    for key in (*measured, *([] if has_marks else [Signal.INJECTION_MS])):
        if key not in survey.tallies or not survey.tallies[key].rate_hz:
            continue
        rates_hz[key] = survey.tallies[key].rate_hz
        shown[key] = f"{key} comes at {rates_hz[key]:.3g} Hz"
        update_hz = _update_rate_hz(series[key]) if key in measured and key in series else None
        if update_hz and update_hz < _MIN_REGULARITY * rates_hz[key]:
            rates_hz[key], shown[key] = update_hz, f"{key} changes at only {update_hz:.3g} Hz"
    advised_hz = _ADVISED_WITH_MARKS_HZ if has_marks else _ADVISED_HZ
    wanted_hz = dict.fromkeys(rates_hz, advised_hz)
    if air is Signal.MANIFOLD_PRESSURE_KPA and (
        marks := survey.tallies.get(Signal.SEGMENT_COUNTER)
    ):
        # An ECU's mean over a window of each segment tells all that the charge depends on.
        wanted_hz[air] = min(advised_hz, marks.rate_hz or advised_hz)
    slow = [shown[key] for key, hz in rates_hz.items() if hz < _RATE_TOLERANCE * wanted_hz[key]]
    if not slow:
        return None
    if has_marks:
        hopeless = rates_hz.get(air, advised_hz) < _MIN_AIR_WITH_MARKS_HZ
    else:
        hopeless = (
            min(rates_hz.values()) < _MIN_SLOWEST_HZ or max(rates_hz.values()) < _MIN_FASTEST_HZ
        )
    outlook = "too slow for a run to converge" if hopeless else "so a run may not converge"
    cure = f"record at {advised_hz:g} Hz or faster" + ", or once per segment" * (not has_marks)
    return SlowInputs(f"{', '.join(slow)}, {outlook}; {cure}", hopeless)


def _update_rate_hz(series: Series) -> float | None:
    """How often a value changes, if it does so regularly, as when an export repeats a slow one."""
    known = np.isfinite(series.value)
    changes_s = series.time_s[known][1:][np.diff(series.value[known]) != 0]
    if len(changes_s) < _MIN_CHANGES:
        return None
    short_s, usual_s = np.quantile(np.diff(changes_s), (0.1, 0.5))
    return float(1 / usual_s) if short_s > _MIN_REGULARITY * usual_s else None
