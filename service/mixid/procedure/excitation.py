"""How hard and how fast to excite the two paths."""

import math
from collections.abc import Callable, Sequence
from enum import Flag, auto
from statistics import fmean

import numpy as np

from mixid.model.film import time_constant_s
from mixid.procedure.conditions import LAMBDA_DELAY_S, lambda_signals
from mixid.procedure.enrichment import HANDOVER_S
from mixid.procedure.fuelling import HEADROOM_SHARE, Fuelling
from mixid.procedure.history import TYPICAL_MANIFOLD_REVS, History
from mixid.procedure.pedal import Pedal
from mixid.procedure.response import ResponseCheck
from mixid.procedure.transients import Delay, Lags, Lead, TransientBudget
from mixid.procedure.waveforms import QUICK_TAPS, Prbs, waveforms
from mixid.results.result import RunningEstimate
from mixid.settings.root import Settings
from mixid.signals import Command, Signal

BACK_OFF_FACTOR = 0.7
"""Cuts the amplitudes when lambda has used half of what the plan leaves to its window's end."""
MIN_BACK_OFF = 0.3
SPEED_SHARE = 0.6
"""The air's swing may move the speed by this share of limits.max_speed_change_pct."""
SPEED_BLOCK_S, SPEED_BLOCKS = 0.1, 8
TUNE_PERIOD_S = 0.2
RECENTRE_S = 20.0
PAUSE_PERIOD_S, PAUSE_S = 5.0, HANDOVER_S + 0.2
"""A fixed injection time hides what the ECU asks for, so it meters for so long in each period."""
UNBROKEN_S = 3.0
"""No pause comes so soon in a stage, while the abort rules judge what is new in it."""

# A bit is most informative when it is about as long as the path's time constant.
AIR_BIT_PER_TAU = 0.9
FUEL_BIT_PER_TAU = 0.8
FULL_AIR_BIT_PER_TAU = 1.8
"""For a PRBS under the full model, which must also tell the manifold from the film's slower answer
to load. Not where the air may swing beyond lambda's budget: long bits would deepen the transients
that a wrong estimate misses."""
LENGTHENED_BIT_S = 0.2
"""A bit is lengthened no further, since the abort rules judge better with more steps."""
MIN_BIT_S = 0.04
MAX_BIT_S = 0.4
FUEL_PROBE_S = 1.0
"""The fuel's bits are long for at least this time, in which the abort rules judge the trim."""
SHORTEST_BIT_S = 0.01
"""After that, under the full model, they last one firing, or one command if that is longer.

Only so fast a trim tells the direct share c from the fast film and from the exhaust's lags.
"""
SHARP_SHARE = 0.5
"""Once c and t_d are within this share of their limits, the bits are long again: the slow part of
the exhaust's response then tells most, as it leaves tau_s open."""
UNEVEN_FIRINGS = 1.25
"""Their length where no signal names the bank that fires.

The steps then come before either bank's firing in turn, which lets lambda tell the banks apart.
"""
MAX_DIRECT_SHARE = 0.9
USABLE_STD_SHARE = 0.25
"""A running estimate is used once its relative standard deviation is below this."""
TYPICAL_FILM_REVS = 3.0
"""The time constant that is assumed until then."""
LONGEST_LEAD_REVS = 2.0
"""Until the injection's lead is known, it may be anything up to this."""
MAX_LEAD_SHARE = 2.0
"""Of that. The air signal's age adds to an estimated lead, but a wild one would stall the air."""
LEAD_SIGMAS = 2.0


class EnginePath(Flag):
    """The air path is excited through the pedal offset, and the fuel path through the trim."""

    AIR = auto()
    FUEL = auto()


class Excitation:
    """Moves pedal and trim. Amplitudes rest on what is measured, never on an assumed gain."""

    def __init__(
        self,
        settings: Settings,
        history: History,
        response: ResponseCheck,
        fuelling: Fuelling,
        replan: Callable[[float], Fuelling] | None = None,
    ) -> None:
        """`replan` gives the fuelling of a later time. Without it only the pedal is of use."""
        self._replan = replan
        self._settings = settings
        self._history = history
        self._fuelling = fuelling
        self._budget_pct = fuelling.budget_pct(settings.limits)
        self._air, self._fuel = waveforms(settings.procedure.waveform)
        is_full_prbs = settings.estimator.uses_full_model and settings.procedure.waveform == "prbs"
        is_within_budget = settings.procedure.air_amplitude_pct <= self._budget_pct
        self._lengthens_air_bits = is_full_prbs and is_within_budget
        is_quick = is_full_prbs and _knows_each_injection(settings, history)
        lacks_bank = settings.engine.banks > 1 and Signal.BANK not in history
        self._firings_per_bit = UNEVEN_FIRINGS if lacks_bank else 1.0
        self._quick_fuel = Prbs(QUICK_TAPS) if is_quick else None
        revolution_s = 60 / history[Signal.SPEED_RPM].latest
        self._firing_s = 2 * revolution_s * settings.engine.banks / settings.engine.cylinders
        self._possible_lead = Lead(0.0, LONGEST_LEAD_REVS * revolution_s)
        lead = self._possible_lead
        if (stated_deg := settings.engine.injection_lead_deg) is not None:
            lead = Lead(stated_deg / 360 * revolution_s, stated_deg / 360 * revolution_s)
        self._lags = Lags(
            TYPICAL_MANIFOLD_REVS * revolution_s,
            TYPICAL_FILM_REVS * revolution_s,
            lead=lead,
            cycle_s=2 * revolution_s,
            is_by_pressure=history.is_by_pressure,
        )
        self._is_sharp = False
        self._air_levels = Delay()
        self._transients = TransientBudget(settings, history, fuelling.lambda_levels)
        self._paths = EnginePath(0)
        self._flow_pct = self._trim_pct = 0.0
        self._back_off = 1.0
        self._rest_rpm = history[Signal.SPEED_RPM].median(-math.inf)
        self._most_air_pct = settings.procedure.air_amplitude_pct
        self._slowed_s = -math.inf
        self._tuned_s = self._backed_off_s = self._pedal_moved_s = -math.inf
        self._trimmed_since_s = self._pause_s = math.inf
        self.pedal = Pedal(settings, history, response, may_stretch=fuelling.follows_air)
        self.pedal.is_tuned = not settings.moves_pedal

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        """Take over the time constants once the estimator roughly knows them."""
        found = [(estimate.parameters, estimate.sample_time_s) for estimate in estimates]
        lags = filter(None, (p.estimated.get("tau_s") for p, _ in found))
        manifolds_s = [lag.value for lag in lags if lag.std < USABLE_STD_SHARE * lag.value]
        manifolds_s += filter(None, (estimate.manifold_fill_s for estimate in estimates))
        films_s = [
            time_constant_s(p.alpha.value, sample_s)
            for p, sample_s in found
            if p.alpha.value > 0 and p.alpha.std < USABLE_STD_SHARE * (1 - p.alpha.value)
        ]
        direct_share, lead = self._lags.direct_share, self._lags.lead
        if manifolds_s and films_s:
            direct_share = min(max(1 - fmean(p.a.value for p, _ in found), 0.0), MAX_DIRECT_SHARE)
            if self._settings.estimator.uses_full_model:  # the basic model has no lead
                lead = self._lead_of(estimates)
        self._lags = self._lags._replace(
            manifold_s=fmean(manifolds_s or [self._lags.manifold_s]),
            film_s=fmean(films_s or [self._lags.film_s]),
            direct_share=direct_share,
            lead=lead,
        )
        limits = self._settings.estimator.max_std
        self._is_sharp = bool(found) and all(
            max(p.c.std / limits.c, 1000 * p.t_d.std / limits.t_d_ms) < SHARP_SHARE
            for p, _ in found
        )
        self._firing_s = fmean([sample_s for _, sample_s in found] or [self._firing_s])

    def command(self, paths: EnginePath, effort: float, now_s: float) -> Command:
        """The command of this cycle. `effort` is the share of the set amplitude to use."""
        if not self._settings.moves_pedal:
            paths &= EnginePath.FUEL
        if self._pauses(paths, now_s):
            return Command(True, None, self.pedal.offset_pct(0.0, now_s))
        if paths != self._paths or now_s - self._tuned_s >= TUNE_PERIOD_S:
            self._paths, self._tuned_s = paths, now_s
            self._tune(effort, now_s)
        air_level = 0.0
        if EnginePath.AIR in paths:
            air_level = self._air.level(now_s, self._air_bit_s(), self._lags.link_step_s)
        # The air meets fuel that was trimmed before it came, so the trim must hear of it first.
        pedal_level = self._air_levels.recent(air_level, self._lags.notice_s, now_s)[0]
        pedal_pct = 0.0
        if EnginePath.AIR in paths:
            pedal_pct = self.pedal.offset_pct(pedal_level, now_s)
            self._pedal_moved_s = now_s
        trim_pct = self._trim_pct
        if self._fuelling.follows_air:
            room_pct = self._transients.room_pct(self._lags, air_level * self._flow_pct, now_s)
            if EnginePath.AIR not in paths and now_s - self._pedal_moved_s < self._lags.notice_s:
                # The pedal has gone back to rest with no notice.
                room_pct = min(room_pct, max(self._budget_pct - self.pedal.reach_pct, 0.0))
            trim_pct = min(trim_pct, room_pct)
        fuel_level = self._fuel_level(now_s) if EnginePath.FUEL in paths else 0.0
        return self._fuelling.command(pedal_pct, fuel_level * trim_pct)

    def _pauses(self, paths: EnginePath, now_s: float) -> bool:
        if self._fuelling.follows_air or not self._replan:
            return False
        is_over = now_s >= self._pause_s + PAUSE_S + self._lags.link_step_s
        if is_over or self._pause_s == math.inf:
            self._pause_s = now_s + PAUSE_PERIOD_S
        if self.pedal.is_ramping or paths != self._paths:
            self._pause_s = max(self._pause_s, now_s + UNBROKEN_S)
        return now_s >= self._pause_s

    def _lead_of(self, estimates: Sequence[RunningEstimate]) -> Lead:
        """With its doubt, which counts only as far as a lead is possible."""
        longest_s, ends_s = self._possible_lead.most_s, []
        for each in estimates:
            lead_s = min(max(each.injection_lead_s, 0.0), MAX_LEAD_SHARE * longest_s)
            doubt_s = LEAD_SIGMAS * each.injection_lead_std_s
            ends_s += [max(lead_s - doubt_s, 0.0), min(lead_s + doubt_s, max(lead_s, longest_s))]
        return Lead(min(ends_s), max(ends_s))

    def _air_bit_s(self) -> float:
        manifold_s = self._lags.manifold_s
        long_s = min(FULL_AIR_BIT_PER_TAU * manifold_s, LENGTHENED_BIT_S)
        return _bit_s(max(AIR_BIT_PER_TAU * manifold_s, long_s if self._lengthens_air_bits else 0))

    def _fuel_level(self, now_s: float) -> float:
        self._trimmed_since_s = min(self._trimmed_since_s, now_s)
        step_s = self._lags.link_step_s
        if self._quick_fuel and not self._is_sharp and now_s - self._trimmed_since_s > FUEL_PROBE_S:
            bit_s = self._firings_per_bit * max(self._firing_s, SHORTEST_BIT_S)
            return self._quick_fuel.level(now_s, bit_s, step_s)
        return self._fuel.level(now_s, _bit_s(FUEL_BIT_PER_TAU * self._lags.film_s), step_s)

    def _tune(self, effort: float, now_s: float) -> None:
        self._lags = self._lags._replace(link_step_s=self._history.link_step_s)
        if self._replan:
            self._fuelling = self._replan(now_s)
            self._budget_pct = self._fuelling.budget_pct(self._settings.limits)
            self._transients.lambda_levels = self._fuelling.lambda_levels
        self._watch_lambda(now_s)
        self._watch_speed(now_s)
        if self._settings.warm_up.enabled:
            self.pedal.follow_rest(TUNE_PERIOD_S / RECENTRE_S, now_s)
        procedure, moves_air = self._settings.procedure, EnginePath.AIR in self._paths
        air_pct = self._most_air_pct if moves_air else 0.0
        fuel_pct = min(procedure.fuel_amplitude_pct, self._fuelling.room_pct(self._settings.limits))
        fuel_pct = fuel_pct if EnginePath.FUEL in self._paths else 0.0
        budget_pct = self._budget_pct
        if self._fuelling.follows_air:
            scale, budget_pct = self._back_off * effort, self._back_off * budget_pct
            flow_pct, self._trim_pct = self._transients.plan(
                self._lags, budget_pct, scale * air_pct, scale * fuel_pct
            )
            ramp_pct = min(scale * air_pct, budget_pct)
        else:
            if not moves_air:
                # The last air bit is still in the manifold, and adds to the first fuel bits.
                faded = math.exp((self._pedal_moved_s - now_s) / self._lags.manifold_s)
                budget_pct -= faded * self._flow_pct
            scale = self._back_off * min(effort, budget_pct / max(air_pct + fuel_pct, 1e-9))
            flow_pct = ramp_pct = scale * air_pct
            self._trim_pct = scale * fuel_pct
        if moves_air:
            self._flow_pct = flow_pct
            self.pedal.tune(flow_pct, ramp_pct, now_s)

    def _watch_speed(self, now_s: float) -> None:
        """Cut the air's swing if the brake does not hold the speed against it, as near idle."""
        start_s = now_s - SPEED_BLOCKS * SPEED_BLOCK_S
        speeds_rpm = self._history[Signal.SPEED_RPM].block_means(
            start_s, SPEED_BLOCK_S, SPEED_BLOCKS
        )
        if start_s < self._slowed_s or not speeds_rpm:
            return
        allowed_rpm = (
            SPEED_SHARE * self._settings.limits.max_speed_change_pct / 100 * self._rest_rpm
        )
        off_rpm = max(abs(speed_rpm - self._rest_rpm) for speed_rpm in speeds_rpm)
        # A speed that is off but stands still is the test cell's doing.
        if off_rpm > allowed_rpm and max(speeds_rpm) - min(speeds_rpm) > allowed_rpm / 2:
            least_pct = MIN_BACK_OFF * self._settings.procedure.air_amplitude_pct
            self._most_air_pct = max(BACK_OFF_FACTOR * self._flow_pct, least_pct)
            self._slowed_s = now_s

    def _watch_lambda(self, now_s: float) -> None:
        """Cut the amplitudes when lambda nears an end of its window, once per LAMBDA_DELAY_S."""
        if now_s - self._backed_off_s < LAMBDA_DELAY_S:
            return
        limits, levels = self._settings.limits, self._fuelling.lambda_levels
        for signal, level in zip(lambda_signals(self._settings), levels, strict=True):
            values = self._history[signal].since(now_s - 0.6).value
            lean = level + (1 + HEADROOM_SHARE) / 2 * (limits.max_lambda - level)
            rich = level - (1 + self._fuelling.rich_share) / 2 * (level - limits.min_lambda)
            if np.count_nonzero((values > lean) | (values < rich)) > 0.25 * values.size:
                self._back_off = max(MIN_BACK_OFF, BACK_OFF_FACTOR * self._back_off)
                self._backed_off_s = now_s
                return


def _knows_each_injection(settings: Settings, history: History) -> bool:
    """Whether the signals tell which firing got which time: by a counter, or by one XCP event."""
    is_at_marks = Signal.SEGMENT_COUNTER in history and Signal.INJECTION_MS in settings.xcp.inputs
    return is_at_marks or Signal.INJECTION_COUNTER in history


def _bit_s(wanted_s: float) -> float:
    return min(max(wanted_s, MIN_BIT_S), MAX_BIT_S)
