"""How hard and how fast to excite the two paths, and around which injection time."""

import math
from collections.abc import Sequence
from enum import Flag, auto
from statistics import fmean

import numpy as np

from mixid.model.film import time_constant_s
from mixid.procedure.conditions import lambda_levels, lambda_signals
from mixid.procedure.readings import Readings
from mixid.procedure.response import LAMBDA_DELAY_S, Response
from mixid.procedure.settling import CORRECTION_SHARE, Fuelling
from mixid.procedure.waveforms import waveforms
from mixid.results.result import RunningEstimate
from mixid.settings.root import Settings
from mixid.signals import Command, Signal

HEADROOM_SHARE = 0.6
"""How much of the way from lambda's mean to the nearer end of its window a run plans to use."""
BACK_OFF_SHARE = 0.8
"""Lambda beyond this much of the way shows that the plan was wrong."""
BACK_OFF_FACTOR = 0.7
MIN_BACK_OFF = 0.3
FIRST_PEDAL_PCT = 0.25
"""At low load 1% of pedal can be 20% of air flow."""
PEDAL_GROWTH = 2.0
TUNE_PERIOD_S = 0.2
RECENTRE_S = 20.0
GUARD_SHARE = 0.9
"""The guard measures the engine's need by itself, and may find it a little different."""

# A bit about as long as the path's time constant tells most about it.
AIR_BIT_PER_TAU = 0.9
FUEL_BIT_PER_TAU = 0.8
MIN_BIT_S = 0.04
MAX_BIT_S = 0.4
USABLE_STD_SHARE = 0.25
# Until the estimator knows better: time constants in revolutions.
TYPICAL_TAU_S_REVS = 7.0
TYPICAL_FILM_REVS = 3.0


class Path(Flag):
    AIR = auto()
    FUEL = auto()


class Excitation:
    """Moves pedal and trim. Amplitudes rest on what is measured, never on an assumed gain."""

    def __init__(
        self, settings: Settings, readings: Readings, response: Response, fuelling: Fuelling
    ) -> None:
        self._settings = settings
        self._readings = readings
        self._response = response
        self._fixed_ms = fuelling.fixed_ms
        limits = settings.limits
        self._headroom = min(
            min(limits.max_lambda / level - 1, 1 - limits.min_lambda / level)
            for level in fuelling.lambda_levels
        )
        self._lambda_levels = fuelling.lambda_levels
        self._needed_ms = fuelling.needed_ms
        self._air, self._fuel = waveforms(settings.procedure.waveform)
        revolution_s = 60 / readings[Signal.SPEED_RPM].latest
        self._tau_s = TYPICAL_TAU_S_REVS * revolution_s
        self._film_s = TYPICAL_FILM_REVS * revolution_s
        self._paths = Path(0)
        self._pedal_pct = min(FIRST_PEDAL_PCT, limits.max_pedal_offset_pct)
        self._trim_pct = 0.0
        self._back_off = 1.0
        self._flow_pct = 0.0
        self._tuned_s = self._backed_off_s = self._pedal_moved_s = -math.inf
        self._grown_s: float | None = None
        self.pedal_is_tuned = False
        """The pedal's gain is known, and its amplitude has reached what the gain asks for."""

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        """Take over the time constants once the estimator roughly knows them."""
        found = [(estimate.parameters, estimate.sample_time_s) for estimate in estimates]
        manifolds_s = [
            p.tau_s.value for p, _ in found if p.tau_s.std < USABLE_STD_SHARE * p.tau_s.value
        ]
        films_s = [
            time_constant_s(p.alpha.value, sample_s)
            for p, sample_s in found
            if p.alpha.value > 0 and p.alpha.std < USABLE_STD_SHARE * (1 - p.alpha.value)
        ]
        self._tau_s = fmean(manifolds_s or [self._tau_s])
        self._film_s = fmean(films_s or [self._film_s])

    def command(self, paths: Path, effort: float, now_s: float) -> Command:
        """`effort` is the share of the permitted amplitude that the estimator has use for."""
        if paths != self._paths or now_s - self._tuned_s >= TUNE_PERIOD_S:
            self._paths, self._tuned_s = paths, now_s
            self._tune(effort, now_s)
        pedal_pct = trim_pct = 0.0
        if Path.AIR in paths:
            pedal_pct = self._pedal_pct * self._air.level(now_s, self._air_bit_s)
            self._pedal_moved_s = now_s
        if Path.FUEL in paths:
            trim_pct = self._trim_pct * self._fuel.level(now_s, self._fuel_bit_s)
        return Command(True, self._fixed_ms, pedal_pct, trim_pct)

    @property
    def _air_bit_s(self) -> float:
        return min(max(AIR_BIT_PER_TAU * self._tau_s, MIN_BIT_S), MAX_BIT_S)

    @property
    def _fuel_bit_s(self) -> float:
        return min(max(FUEL_BIT_PER_TAU * self._film_s, MIN_BIT_S), MAX_BIT_S)

    def _allowed_trim_pct(self) -> float:
        limits, needed_ms = self._settings.limits, self._needed_ms
        change = GUARD_SHARE * limits.max_injection_change_pct / 100
        longest_ms = min(limits.max_injection_ms, needed_ms * (1 + change))
        shortest_ms = max(limits.min_injection_ms, needed_ms * (1 - change))
        room = min(longest_ms / self._fixed_ms - 1, 1 - shortest_ms / self._fixed_ms)
        return max(0.0, min(limits.max_trim_pct, 99 * room))

    def _tune(self, effort: float, now_s: float) -> None:
        self._watch_lambda(now_s)
        if self._settings.warm_up.enabled:
            self._recentre(now_s)
        procedure = self._settings.procedure
        air_pct = procedure.air_amplitude_pct if Path.AIR in self._paths else 0.0
        fuel_pct = min(procedure.fuel_amplitude_pct, self._allowed_trim_pct())
        fuel_pct = fuel_pct if Path.FUEL in self._paths else 0.0
        budget_pct = 100 * HEADROOM_SHARE * self._headroom
        if Path.AIR not in self._paths:
            # The manifold still holds the last air bit, which adds to the first bits of fuel.
            budget_pct -= self._flow_pct * math.exp((self._pedal_moved_s - now_s) / self._tau_s)
        scale = self._back_off * min(effort, budget_pct / max(air_pct + fuel_pct, 1e-9))
        self._trim_pct = scale * fuel_pct
        if Path.AIR in self._paths:
            self._flow_pct = scale * air_pct
            self._tune_pedal(now_s)

    def _tune_pedal(self, now_s: float) -> None:
        gain, limit_pct = self._response.pedal_gain, self._settings.limits.max_pedal_offset_pct
        if self._grown_s is None:
            self._grown_s = now_s
        if gain.is_clear:
            wanted_pct = min(self._flow_pct / (gain.value + gain.margin / 2), limit_pct)
            self._pedal_pct = min(wanted_pct, PEDAL_GROWTH * self._pedal_pct)
            self.pedal_is_tuned = self._pedal_pct == wanted_pct
        elif now_s - self._grown_s >= LAMBDA_DELAY_S and not self._response.lambda_swings(now_s):
            # The air flow sensor may be blind, so lambda has had time to object to the last size.
            self._pedal_pct = min(PEDAL_GROWTH * self._pedal_pct, limit_pct)
            self._grown_s = now_s

    def _recentre(self, now_s: float) -> None:
        """A warming engine needs ever less fuel. Far slower than the excitation, follow it."""
        levels = lambda_levels(self._settings, self._readings, now_s - TUNE_PERIOD_S)
        error = fmean(levels) / fmean(self._lambda_levels) - 1
        wanted_ms = self._fixed_ms * (1 + error * TUNE_PERIOD_S / RECENTRE_S)
        change = CORRECTION_SHARE * self._settings.limits.max_injection_change_pct / 100
        self._fixed_ms = min(
            max(wanted_ms, self._needed_ms * (1 - change)), self._needed_ms * (1 + change)
        )

    def _watch_lambda(self, now_s: float) -> None:
        """Back off when lambda nears its window, then wait until that can have had its effect."""
        if now_s - self._backed_off_s < LAMBDA_DELAY_S:
            return
        limits = self._settings.limits
        for signal, level in zip(lambda_signals(self._settings), self._lambda_levels, strict=True):
            values = self._readings[signal].since(now_s - 0.6).value
            lean = level + BACK_OFF_SHARE * (limits.max_lambda - level)
            rich = level - BACK_OFF_SHARE * (level - limits.min_lambda)
            if np.count_nonzero((values > lean) | (values < rich)) > 0.25 * values.size:
                self._back_off = max(MIN_BACK_OFF, BACK_OFF_FACTOR * self._back_off)
                self._backed_off_s = now_s
                return
