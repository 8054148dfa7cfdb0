"""How the engine fires and how the bus reports it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mixid.sampling.crank import MIN_SPEED_RPM, Pace, Pacing, pacing_of
from mixid.sampling.series import EMPTY, Signals, period_s, valid
from mixid.settings.engine import EngineSettings
from mixid.settings.section import AUTO
from mixid.signals import LAMBDA_OF_BANK, Floats, Signal

_MIN_GAP_S = 0.03
_GAP_PERIODS = 4.5
_MAX_GAP_S = 0.5
_FINE_STEP_S = 0.006
_MAX_STEPS = 12
_EARLIEST_INJECTION = -0.25
"""In segments. An injection time that is stamped still earlier belongs to the mark before."""
_SURE_LAG = 0.25
"""In segments. An injection time that is stamped later after a mark may be meant for the next."""
_METER_PERIOD_S = 0.005
POLLED_AGE_PERIODS = 0.4
"""The std of a polled value's age, in periods of its source: the oldest is 2.5 std off."""


@dataclass(frozen=True)
class EngineLayout:
    """What the sampler needs to know before the first sample."""

    cylinders: int
    banks: int
    has_marks: bool
    """The instants of each bank's firings are known. Otherwise marks are derived from speed."""
    periods_s: dict[Signal, float]
    steps: int = 1
    """Derived marks per firing. A coarse grid in the wrong phase would smear the film."""
    injection_lag: float | None = None
    """Of an injection time that comes once per segment with no counter: how many segments after
    its mark. Without a segment counter, its timestamps are the marks."""
    lacks_bank: bool = False
    """The segments are known, but not which bank fires in them."""
    age_stds_s: Mapping[Signal, float] = field(default_factory=dict)
    """How much older than their timestamps the readings of some signals may be."""

    @property
    def is_pairing_sure(self) -> bool:
        """No injection time is stamped so far from its mark that it may be another's."""
        return abs(self.injection_lag or 0.0) <= _SURE_LAG

    def segment_s(self, speed_rpm: Floats) -> Floats:
        """The time for 720° / cylinders."""
        return 120 / (self.cylinders * speed_rpm)

    def injection_of(self, bank: int) -> Signal:
        """The signal that has a bank's injection time."""
        has_own = bank == 2 and Signal.INJECTION_2_MS in self.periods_s
        return Signal.INJECTION_2_MS if has_own else Signal.INJECTION_MS

    def max_gap_s(self, signal: Signal) -> float:
        """The longest gap in a signal that is bridged: a few lost frames."""
        usual_s = self.periods_s.get(signal, 0.0)
        return min(max(_MIN_GAP_S, _GAP_PERIODS * usual_s), _MAX_GAP_S)


def polled_age_std_s(polled_every_s: float) -> float:
    """For a signal that a logger or a gateway takes from its source, and stamps anew."""
    return POLLED_AGE_PERIODS * min(polled_every_s, _METER_PERIOD_S)


def detect_layout(signals: Signals, engine: EngineSettings) -> EngineLayout:
    """The layout that the segments show, or that of the settings where there are none."""
    periods_s = {signal: period_s(series) for signal, series in signals.items()}
    layout = EngineLayout(engine.cylinders, engine.banks, False, periods_s)
    speed_rpm = valid(signals.get(Signal.SPEED_RPM, EMPTY)).value[:500]
    usual_rpm = float(np.median(speed_rpm)) if len(speed_rpm) else 0.0
    if usual_rpm < MIN_SPEED_RPM:
        return _with_derived_marks(layout, MIN_SPEED_RPM)
    if np.isfinite(segment_s := periods_s.get(Signal.SEGMENT_COUNTER, np.inf)):
        layout = _of_counter(signals, layout, _mean_segment_s(signals, segment_s), usual_rpm)
    else:
        layout = _of_injections(signals, layout, engine.stated_cylinders != AUTO)
    if layout.has_marks and layout.banks > 1 and not _names_banks(signals):
        layout = replace(layout, lacks_bank=True)
    elif layout.has_marks:
        return layout
    return _with_derived_marks(layout, usual_rpm)


def mark_signal(signals: Mapping[Signal, object]) -> Signal:
    """The signal whose timestamps are the marks, if any are."""
    return Signal.SEGMENT_COUNTER if Signal.SEGMENT_COUNTER in signals else Signal.INJECTION_MS


def _of_counter(
    signals: Signals, layout: EngineLayout, segment_s: float, speed_rpm: float
) -> EngineLayout:
    cylinders = max(1, round(120 / (segment_s * speed_rpm)))
    lag = None
    if Signal.INJECTION_COUNTER not in signals:
        lag = _injection_lag(signals, cylinders, segment_s)
    banks = _banks(signals, layout.banks)
    return replace(layout, cylinders=cylinders, banks=banks, has_marks=True, injection_lag=lag)


def _of_injections(signals: Signals, layout: EngineLayout, knows_cylinders: bool) -> EngineLayout:
    """With marks if the injection time comes once per segment, as in a measuring tool's raster."""
    pace, per_cycle = _injection_pacing(signals)
    if pace is Pace.EITHER and per_cycle == layout.cylinders:
        # A clock would report each injection up to a segment late, and the crank at once.
        age_std_s = POLLED_AGE_PERIODS * layout.periods_s[Signal.INJECTION_MS]
        return replace(layout, age_stds_s={Signal.INJECTION_MS: age_std_s})
    # A raster may also come once per cycle, or per firing of one bank.
    is_coarser = per_cycle and layout.cylinders % per_cycle == 0 and per_cycle < layout.cylinders
    if pace is not Pace.CRANK or (is_coarser and (knows_cylinders or per_cycle < 3)):
        return layout
    banks = _banks(signals, layout.banks)
    return replace(layout, cylinders=per_cycle, banks=banks, has_marks=True, injection_lag=0.0)


def _with_derived_marks(layout: EngineLayout, speed_rpm: float) -> EngineLayout:
    sample_s = 120 * layout.banks / (layout.cylinders * speed_rpm)
    steps = min(math.ceil(sample_s / _FINE_STEP_S), _MAX_STEPS)
    # A bus that runs by the clock passes on the meter's last reading, whose age it does not tell.
    ages_s = {
        sensor: polled_age_std_s(layout.periods_s[sensor])
        for sensor in LAMBDA_OF_BANK.values()
        if sensor in layout.periods_s and not layout.lacks_bank
    }
    return replace(layout, has_marks=False, steps=steps, age_stds_s={**layout.age_stds_s, **ages_s})


def _names_banks(signals: Signals) -> bool:
    bank = signals.get(Signal.BANK, EMPTY)
    return np.array_equal(bank.time_s, signals[mark_signal(signals)].time_s)


def _banks(signals: Signals, written: int) -> int:
    if not _names_banks(signals):
        return written
    return 2 if np.mean(signals[Signal.BANK].value == 2) > 0.25 else 1


def _injection_pacing(signals: Signals) -> Pacing:
    return pacing_of(signals.get(Signal.INJECTION_MS, EMPTY).time_s, signals[Signal.SPEED_RPM])


def _injection_lag(signals: Signals, cylinders: int, segment_s: float) -> float | None:
    time_s = signals.get(Signal.INJECTION_MS, EMPTY).time_s
    mark_s = signals[Signal.SEGMENT_COUNTER].time_s
    if np.array_equal(time_s, mark_s):
        return 0.0
    if _injection_pacing(signals) != (Pace.CRANK, cylinders):
        return None
    own = np.searchsorted(mark_s, time_s - _EARLIEST_INJECTION * segment_s) - 1
    return float(np.median(time_s - mark_s[own]) / segment_s)


def layout_mismatch(layout: EngineLayout, engine: EngineSettings) -> str | None:
    """The segment marks overrule "auto", but not a number."""
    for key, stated in (("cylinders", engine.stated_cylinders), ("banks", engine.stated_banks)):
        if stated not in (AUTO, seen := getattr(layout, key)):
            return (
                f"The segment marks show {key} = {seen}, but engine.{key} is {stated}; correct"
                " the settings. If they are right, the clock of the timestamps or the speed is not."
            )
    if layout.cylinders % layout.banks or layout.cylinders > 16:
        return (
            f"The segment marks come as for {layout.cylinders} cylinders in {layout.banks} banks;"
            " check the speed signal and the clock of the timestamps."
        )
    return None


def _mean_segment_s(signals: Signals, usual_s: float) -> float:
    """From neighbours in the count: a mean holds where timestamps come in bursts."""
    time_s, counter = (column[:500] for column in signals[Signal.SEGMENT_COUNTER])
    fresh = np.diff(counter, prepend=np.nan) != 0  # a live bus still has its copies
    time_s, counter = time_s[fresh], counter[fresh]
    steps_s = np.diff(time_s)
    usual_s = float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else usual_s
    steps_s = steps_s[(np.diff(counter) == 1) & (steps_s < 3 * usual_s + 0.01)]
    return float(steps_s.mean()) if steps_s.any() else usual_s
