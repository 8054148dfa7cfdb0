"""How the engine fires and how the bus reports it."""

import math
from dataclasses import dataclass

import numpy as np

from mixid.sampling.series import EMPTY, Signals, period_s, valid
from mixid.settings.engine import EngineSettings
from mixid.signals import Floats, Signal

MIN_SPEED_RPM = 200.0
"""Below this the engine counts as standing."""

_MIN_GAP_S = 0.03
_GAP_PERIODS = 4.5
_MAX_GAP_S = 0.5
_FINE_STEP_S = 0.006
_MAX_STEPS = 12


@dataclass(frozen=True)
class Layout:
    """What the sampler needs to know before the first sample."""

    cylinders: int
    banks: int
    has_marks: bool
    """The bus has a frame per segment. Otherwise marks are derived from speed."""
    periods_s: dict[Signal, float]
    steps: int = 1
    """Derived marks per firing. A coarse grid in the wrong phase would smear the film."""

    def segment_s(self, speed_rpm: Floats) -> Floats:
        """The time for 720° / cylinders."""
        return 120 / (self.cylinders * speed_rpm)

    def max_gap_s(self, signal: Signal) -> float:
        """The longest gap in a signal that is bridged: a few lost frames."""
        usual_s = self.periods_s.get(signal, 0.0)
        return min(max(_MIN_GAP_S, _GAP_PERIODS * usual_s), _MAX_GAP_S)


def detect_layout(signals: Signals, engine: EngineSettings) -> Layout:
    """The layout that the segment frames show, or that of the settings where there are none."""
    periods_s = {signal: period_s(series) for signal, series in signals.items()}
    speed_rpm = valid(signals.get(Signal.SPEED_RPM, EMPTY)).value[:500]
    segment_s = periods_s.get(Signal.SEGMENT_COUNTER, np.inf)
    if np.isinf(segment_s) or not len(speed_rpm) or np.median(speed_rpm) < MIN_SPEED_RPM:
        usual_rpm = max(float(np.median(speed_rpm)) if len(speed_rpm) else 0.0, MIN_SPEED_RPM)
        sample_s = 120 * engine.banks / (engine.cylinders * usual_rpm)
        steps = min(math.ceil(sample_s / _FINE_STEP_S), _MAX_STEPS)
        return Layout(engine.cylinders, engine.banks, False, periods_s, steps)
    segment_s = _mean_segment_s(signals, segment_s)
    cylinders = max(1, round(120 / (segment_s * float(np.median(speed_rpm)))))
    banks = engine.banks
    if Signal.BANK in signals:
        banks = 2 if np.mean(signals[Signal.BANK].value == 2) > 0.25 else 1
    return Layout(cylinders, banks, True, periods_s)


def _mean_segment_s(signals: Signals, usual_s: float) -> float:
    """From neighbours in the count: a mean holds where timestamps come in bursts."""
    time_s, counter = (column[:500] for column in signals[Signal.SEGMENT_COUNTER])
    steps_s = np.diff(time_s)
    steps_s = steps_s[(np.diff(counter) == 1) & (steps_s < 3 * usual_s + 0.01)]
    return float(steps_s.mean()) if steps_s.any() else usual_s
