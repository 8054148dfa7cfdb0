"""The fuel around which a run excites: the ECU's own, trimmed, or a fixed injection time."""

import math
from statistics import fmean
from typing import NamedTuple

from mixid.procedure import conditions, lean_limit
from mixid.procedure.enrichment import Enrichment
from mixid.procedure.history import History
from mixid.procedure.lean_shift import SWITCH_OFF_SHIFT, WARMING_S
from mixid.settings.procedure import LimitSettings
from mixid.settings.root import Settings
from mixid.signals import Command, Signal

HEADROOM_SHARE = 0.6
"""How much of the way from lambda's mean to the nearer end of its window a run plans to use."""
ONE_SIDED_SHARE = 0.75
"""The same towards the rich end, for a run that a lean limit keeps close to it."""
CORRECTION_SHARE = 0.5
"""The centre may use this share of the way to the guard's limit. The rest is left to excite."""
GUARD_SHARE = 0.9
"""With the excitation the fuel may use this share of limits.max_injection_change_pct.

The guard measures the ECU's own injection time separately, and may find it a little different.
"""
CLEAR_ENRICHMENT = 1.03
"""A smaller one is not told from the scatter of its measurement."""
LEAST_BUDGET_PCT = 1.0
"""What is left when the mixture drifts up to an end of its window in the course of a run."""
MARGIN = 1.007
"""On the lean limit, for an ECU that rounds the trim to steps of up to 1%, and for noise."""
LEAST_SWING_PCT = 2.5
"""If the lean limit or an enrichment leaves the fuel less than this, no run is worth its time."""


class Fuelling(NamedTuple):
    """The injection time around which a run excites, and the lambda that it gives."""

    centre_ms: float
    ecu_ms: float
    """What the ECU injected by itself."""
    lambda_levels: list[float]
    """What each bank will show at `centre_ms`."""
    follows_air: bool = False
    """The ECU goes on metering by the air, and a trim takes it from `ecu_ms` to `centre_ms`."""
    least_ms: float = 0.0
    """The lean limit, on a link with no time-out."""

    @property
    def rich_share(self) -> float:
        """Of the way to the lambda window's rich end, that which the swing may use."""
        return ONE_SIDED_SHARE if self.least_ms else HEADROOM_SHARE

    def budget_pct(self, limits: LimitSettings) -> float:
        """How far lambda may swing to either side."""
        return budget_pct(limits, self.lambda_levels, self.rich_share)

    def room_pct(self, limits: LimitSettings) -> float:
        """How far the fuel may swing to either side of the centre, within the guard's limits."""
        change = most_change(limits, self.follows_air)
        longest_ms, shortest_ms = self.ecu_ms * (1 + change), self.ecu_ms * (1 - change)
        if not self.follows_air:
            longest_ms = min(limits.max_injection_ms, longest_ms)
            shortest_ms = max(limits.min_injection_ms, shortest_ms)
        shortest_ms = max(shortest_ms, self.least_ms)
        room = min(longest_ms / self.centre_ms - 1, 1 - shortest_ms / self.centre_ms)
        return max(0.0, min(limits.max_trim_pct, 99 * room))

    def command(self, pedal_pct: float, swing_pct: float) -> Command:
        """With this pedal offset, and the fuel so far from the centre."""
        if not self.follows_air:
            return Command(True, self.centre_ms, pedal_pct, swing_pct)
        trim_pct = self.centre_ms / self.ecu_ms * (100 + swing_pct) - 100
        return Command(True, None, pedal_pct, trim_pct)


def budget_pct(
    limits: LimitSettings, levels: list[float], rich_share: float = HEADROOM_SHARE
) -> float:
    """How far lambda may swing to either side of these levels."""
    lean = HEADROOM_SHARE * (limits.max_lambda / max(levels) - 1)
    rich = rich_share * (1 - limits.min_lambda / min(levels))
    return max(100 * min(lean, rich), LEAST_BUDGET_PCT)


def most_change(limits: LimitSettings, follows_air: bool) -> float:
    """The share by which the fuel may differ from the ECU's own, excitation included."""
    change = GUARD_SHARE * limits.max_injection_change_pct / 100
    return min(change, limits.max_trim_pct / 100) if follows_air else change


class FuelPlanner:
    """Keeps one run's mixture where the ECU wants it. Fuel is counted as a share of the ECU's own.

    The mixture shifts when lambda control, adaptation and purge go off. A lean shift is taken back,
    to where the ECU had it and not to 1, because an enrichment may be protecting the engine. A rich
    one stays, since it cannot be told from an enrichment that has just begun.
    """

    def __init__(self, settings: Settings, history: History, now_s: float) -> None:
        """Just before the override."""
        self._settings, self._limits = settings, settings.limits
        self._history = history
        self._follows_air = settings.procedure.fuel == "follow"
        self._enrichment = Enrichment(history)
        self._before = conditions.lambda_levels(settings, history, now_s - 1)
        self._own = self._before
        """Each bank's lambda with the fuel that the ECU gave when settled."""
        self._aim = fmean(self._before)
        self._restoring = self._share = 1.0
        """The share that made up for the lean shift, and the centre as last planned."""
        self._ecu_ms = history[Signal.INJECTION_MS].latest
        self._planned_s = now_s
        self._may_go_lean = True
        self.failure: str | None = None
        """Why the last plan leaves no room to excite."""
        self.holding_trim_pct = 0.0
        """Until the excitation. With no time-out it forestalls the lean shift."""
        if not settings.link_has_timeout:
            self._judge_point(now_s)
            wanted_pct = 100 * ((1 + SWITCH_OFF_SHIFT) * self._lean_share - 1)
            most_pct = 100 * most_change(self._limits, True)
            self.holding_trim_pct = min(wanted_pct, most_pct, budget_pct(self._limits, self._own))
            self._centred(1.0)

    @property
    def least_trim_pct(self) -> float:
        """The trim that leaves no bank leaner than before; 0 on a link with a time-out."""
        return 0.0 if self._settings.link_has_timeout else 100 * (MARGIN * self._restoring - 1)

    def record(self, command: Command, now_s: float) -> None:
        """Call with every command that is sent."""
        self._enrichment.record(command, now_s)

    def settle(self, now_s: float) -> Fuelling:
        """Measure the settled engine, and give the first plan."""
        history, since_s = self._history, now_s - conditions.SETTLED_S
        first = history[Signal.INJECTION_MS]
        # A trim keeps the ECU's difference between the banks, and a fixed time does not.
        second = first if self._follows_air else history.get(Signal.INJECTION_2_MS, first)
        times_ms = [each.mean(since_s) for each in (first, second)][: self._settings.engine.banks]
        levels = conditions.lambda_levels(self._settings, history, since_s)
        held, self._ecu_ms = 1 + self.holding_trim_pct / 100, times_ms[0]
        self._own = [
            level * held * ms / self._ecu_ms if self._ecu_ms > 0 else math.inf
            for level, ms in zip(levels, times_ms, strict=True)
        ]
        self._aim = min(self._aim, held * fmean(levels))
        self._restoring = lean_limit.restoring_share(self._before, self._own)
        self._enrichment.settle(now_s)
        self._judge_point(now_s)
        self._planned_s = now_s
        return self._centred(1.0)

    def plan(self, now_s: float) -> Fuelling:
        """The fuelling from now on. Call it several times a second."""
        since_s, self._planned_s = self._planned_s, now_s
        enriched = self._enrichment.factor
        if self._settings.warm_up.enabled:
            self._follow_warm_up(enriched, since_s, now_s)
        if enriched < CLEAR_ENRICHMENT:
            enriched = 1.0
        if not self._settings.link_has_timeout:
            load_pct = MARGIN * lean_limit.load_pct(self._settings, self._history, since_s)
            self._may_go_lean &= enriched == 1 and load_pct <= lean_limit.HIGH_LOAD_PCT
        return self._centred(enriched)

    @property
    def _lean_share(self) -> float:
        return 1 / (1 + lean_limit.MAX_LEAN) if self._may_go_lean else 1.0

    def _judge_point(self, now_s: float) -> None:
        """The pedal offset would stay too, so the load counts at the top of its swing."""
        load_pct = lean_limit.load_pct(self._settings, self._history, now_s - 1)
        load_pct *= 1 + self._settings.procedure.air_amplitude_pct / 100
        is_enriched = lean_limit.is_enriched(self._before, self._own)
        self._may_go_lean &= load_pct <= lean_limit.HIGH_LOAD_PCT and not is_enriched

    def _follow_warm_up(self, enriched: float, since_s: float, now_s: float) -> None:
        """Track the engine's need for fuel, far slower than the swings."""
        levels = conditions.lambda_levels(self._settings, self._history, since_s)
        # An enrichment of the ECU's is no fall in that need.
        error = fmean(levels) * self._share * enriched / fmean(self._own) - 1
        factor = 1 + (now_s - since_s) / WARMING_S * error
        self._own = [factor * level for level in self._own]
        self._enrichment.fade(now_s - since_s)

    def _centred(self, enriched: float) -> Fuelling:
        limits, follows_air = self._limits, self._follows_air
        most_pct = limits.max_injection_change_pct
        most = CORRECTION_SHARE * min(most_pct, limits.max_trim_pct if follows_air else math.inf)
        share = min(max(fmean(self._own) / self._aim, 1 - most / 100), 1 + most / 100)
        least = 0.0
        if not self._settings.link_has_timeout:
            restoring = max(self._restoring, lean_limit.restoring_share(self._before, self._own))
            least = MARGIN * restoring * self._lean_share
            share = max(share, least / (1 - self._swing_above(least, enriched)))
        # A trim passes an enrichment on by itself, and a fixed time has to be raised.
        raised = 1.0 if follows_air else enriched
        self._share = share = min(share, (1 + most_change(limits, follows_air)) / raised)
        levels = [level / (share * enriched) for level in self._own]
        ecu_ms = self._ecu_ms
        fuelling = Fuelling(share * raised * ecu_ms, ecu_ms, levels, follows_air, least * ecu_ms)
        self.failure = self._no_room(fuelling, raised) if ecu_ms > 0 else None
        return fuelling

    def _swing_above(self, least: float, enriched: float) -> float:
        """The widest swing that has its lean end at `least`."""
        limits, top = self._limits, 1 + most_change(self._limits, True)
        # The centre moves towards the window's rich end by the swing, and takes the budget along.
        way = limits.min_lambda * least * enriched / min(self._own)
        in_budget = ONE_SIDED_SHARE * (1 - way) / (1 + ONE_SIDED_SHARE * way)
        wanted = self._settings.procedure.fuel_amplitude_pct / 100
        return max(min(wanted, in_budget, (top - least) / (top + least)), 0.0)

    def _no_room(self, fuelling: Fuelling, raised: float) -> str | None:
        limits = self._limits
        wanted_pct = min(self._settings.procedure.fuel_amplitude_pct, limits.max_trim_pct)
        least_pct = min(LEAST_SWING_PCT, wanted_pct / 4)
        if fuelling.room_pct(limits) >= least_pct:
            return None
        if raised > 1:
            return (
                f"The ECU has begun to enrich by {raised - 1:.0%}, further than a fixed injection"
                " time may follow. Repeat the run once the enrichment is steady."
            )
        if not fuelling.least_ms:
            return None
        cure = "Lower limits.min_lambda"
        if fuelling.budget_pct(limits) > 2 * least_pct:
            cure = (
                "Check the base fuelling, the lambda sensors and that the ECU applies the trim."
                " Else raise limits.max_trim_pct"
            )
        return (
            f"No room is left to excite the fuel at lambda {min(self._before):.2f}, since a link"
            f" with no time-out may not leave the engine lean. {cure}, or give the ECU a watchdog."
        )
