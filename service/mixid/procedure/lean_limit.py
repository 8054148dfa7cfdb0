"""How lean a run may command on a link with no time-out, where its last trim can stay for good."""

import math
from collections.abc import Sequence

from mixid.procedure.history import History
from mixid.settings.root import Settings
from mixid.signals import Signal

MAX_LEAN = 0.06
"""Lambda may rise by this share at part load with no enrichment. Elsewhere it may not rise."""
HIGH_LOAD_PCT = 60.0
ENRICHED = 0.98
"""Below this lambda the ECU enriches. So it does below this share of a lean-burn engine's level."""
LOAD_STALE_S = 1.0


def is_enriched(before: Sequence[float], own: Sequence[float], doubt: float = 0.0) -> bool:
    """From each bank's lambda before the run, and with the ECU's own fuel during it."""
    banks = zip(before, own, strict=True)
    return any(min(was, now) < (ENRICHED - doubt) * max(was, 1) for was, now in banks)


def restoring_share(before: Sequence[float], own: Sequence[float]) -> float:
    """Of the ECU's own fuel, the least that leaves no bank leaner than it was, or than asked."""
    return max(1.0, *(now / was for was, now in zip(before, own, strict=True)))


def load_pct(settings: Settings, history: History, since_s: float) -> float:
    """The mean load since then. Infinite if nothing tells it, since it may then be high."""

    def mean(signal: Signal) -> float | None:
        past = history.get(signal)
        return past.mean(since_s) if past and past.valid_s > since_s - LOAD_STALE_S else None

    if load := mean(Signal.LOAD_PCT):
        return load
    air_kg_h, speed_rpm = mean(Signal.AIR_FLOW_KG_H), mean(Signal.SPEED_RPM)
    if air_kg_h and speed_rpm and settings.engine.displacement_l:
        return settings.engine.load_pct(air_kg_h, speed_rpm)
    # A cylinder takes no more air than fills it at the manifold's pressure, and 100 kPa is 100%.
    return mean(Signal.MANIFOLD_PRESSURE_KPA) or math.inf
