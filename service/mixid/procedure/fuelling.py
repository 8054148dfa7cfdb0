"""The fuel around which a run excites: the ECU's own, trimmed, or a fixed injection time."""

import math
from statistics import fmean
from typing import NamedTuple, Self

from mixid.procedure import conditions
from mixid.procedure.history import History
from mixid.settings.procedure import LimitSettings
from mixid.settings.root import Settings
from mixid.signals import Command, Signal

SETTLED_S = 2 * conditions.SETTLE_BLOCK_S
"""The fuelling is chosen from the readings of this last part of the settling."""
CORRECTION_SHARE = 0.5
"""The centre may use this share of the way to the guard's limit. The rest is left to excite."""
GUARD_SHARE = 0.9
"""With the excitation the fuel may use this share of limits.max_injection_change_pct.

The guard measures the ECU's own injection time separately, and may find it a little different.
"""


class Fuelling(NamedTuple):
    """The injection time around which a run excites, and the lambda that it gives."""

    centre_ms: float
    ecu_ms: float
    """What the ECU injected by itself."""
    lambda_levels: list[float]
    """What each bank will show at `centre_ms`."""
    follows_air: bool = False
    """The ECU goes on metering by the air, and a trim takes it from `ecu_ms` to `centre_ms`."""

    def centred_at(self, wanted_ms: float, limits: LimitSettings) -> Self:
        """With the centre as near to `wanted_ms` as the limits allow."""
        most_pct = limits.max_injection_change_pct
        if self.follows_air:
            most_pct = min(most_pct, limits.max_trim_pct)
        most_ms = CORRECTION_SHARE * most_pct / 100 * self.ecu_ms
        centre_ms = min(max(wanted_ms, self.ecu_ms - most_ms), self.ecu_ms + most_ms)
        return self._replace(centre_ms=centre_ms)

    def room_pct(self, limits: LimitSettings) -> float:
        """How far the fuel may swing to either side of the centre, within the guard's limits."""
        change = GUARD_SHARE * limits.max_injection_change_pct / 100
        if self.follows_air:
            change = min(change, limits.max_trim_pct / 100)
        longest_ms, shortest_ms = self.ecu_ms * (1 + change), self.ecu_ms * (1 - change)
        if not self.follows_air:
            longest_ms = min(limits.max_injection_ms, longest_ms)
            shortest_ms = max(limits.min_injection_ms, shortest_ms)
        room = min(longest_ms / self.centre_ms - 1, 1 - shortest_ms / self.centre_ms)
        return max(0.0, min(limits.max_trim_pct, 99 * room))

    def command(self, pedal_pct: float, swing_pct: float) -> Command:
        """With this pedal offset, and the fuel so far from the centre."""
        if not self.follows_air:
            return Command(True, self.centre_ms, pedal_pct, swing_pct)
        trim_pct = self.centre_ms / self.ecu_ms * (100 + swing_pct) - 100
        return Command(True, None, pedal_pct, trim_pct)


def restoring_fuelling(
    settings: Settings, history: History, lambda_before: float, now_s: float
) -> Fuelling:
    """The fuelling that brings lambda back to `lambda_before`.

    The mixture shifts when lambda control, adaptation and purge go off. It is brought back to
    where the ECU had it, and not to 1, because an enrichment may be protecting the engine.
    """
    since_s, follows_air = now_s - SETTLED_S, settings.procedure.fuel == "follow"
    first = history[Signal.INJECTION_MS]
    # A trim keeps the ECU's difference between the banks, and a fixed time does not.
    second = first if follows_air else history.get(Signal.INJECTION_2_MS, first)
    own_ms = [injection.mean(since_s) for injection in (first, second)][: settings.engine.banks]
    levels = conditions.lambda_levels(settings, history, since_s)
    air_ms = [level * ms for level, ms in zip(levels, own_ms, strict=True)]
    own = Fuelling(own_ms[0], own_ms[0], levels, follows_air)
    restoring = own.centred_at(fmean(air_ms) / lambda_before, settings.limits)
    centre_ms = restoring.centre_ms
    return restoring._replace(
        lambda_levels=[ms / centre_ms if centre_ms > 0 else math.inf for ms in air_ms]
    )
