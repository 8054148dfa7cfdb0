"""The streaming, segment-synchronous sampler."""

import math

import numpy as np

from mixid.sampling.crank import MIN_SPEED_RPM
from mixid.sampling.firing_order import EngineLayout
from mixid.sampling.marks import Marks, derived_marks, paired_injections, reported_marks, smoothed
from mixid.sampling.resolution import rounding
from mixid.sampling.samples import NO_FIRINGS, BusErrors, Firings, Samples
from mixid.sampling.series import (
    EMPTY,
    Signals,
    between,
    interval_means,
    join,
    valid,
    values_at,
)
from mixid.settings.engine import EngineSettings
from mixid.signals import LAMBDA_OF_BANK, Floats, Series, Signal, air_signal

_MG_PER_S_IN_KG_PER_H = 1e6 / 3600
_HISTORY_S = 2.0
_SMOOTHED_S = 0.15
"""To either side of a mark. The speed hardly changes in this time, and a sample waits longer."""
_STAMP_STD_S = 0.0001
"""Even a frame sent at the mark waits for the bus."""
_AGE_STD_PERIODS = 0.125
"""On a time-synchronous bus, signals differ in age by an unknown part of their period."""
_EDGE_STD_PERIODS = 0.04


class Sampler:
    """Turns readings into samples as they arrive, and samples only the last seconds anew."""

    def __init__(self, layout: EngineLayout, engine: EngineSettings, smooths: bool = False) -> None:
        """It `smooths` marks whose timestamps jitter."""
        self.layout = layout
        segment_s = layout.periods_s.get(Signal.SEGMENT_COUNTER, 0.0)
        self._reach = round(_SMOOTHED_S / segment_s) if smooths and segment_s else 0
        self._same_mark_s = segment_s / 4 if self._reach else 1e-6
        """How far a mark may move when it is sampled anew."""
        self._air = air_signal(layout.periods_s)
        self._is_by_pressure = self._air is Signal.MANIFOLD_PRESSURE_KPA
        self._mg_per_kpa = engine.charge_mg(1.0)
        self._air_mg_per_ms = engine.stoichiometric_ratio * engine.fuel_mg_per_ms
        self._window: Signals = {}
        self._banks = range(1, layout.banks + 1)
        self._firings = dict.fromkeys(self._banks, NO_FIRINGS)
        self._readings: Signals = {}
        self._known_mark: tuple[float, float] | None = None
        self._shares_injection = layout.banks > 1 and Signal.INJECTION_2_MS not in layout.periods_s
        self._is_per_segment = layout.injection_lag is not None or (
            Signal.INJECTION_COUNTER in layout.periods_s and (layout.has_marks or layout.lacks_bank)
        )
        self._paired = layout.has_marks and self._is_per_segment
        # A sample is final once the readings that could bridge a gap in it have arrived.
        inputs = (Signal.SPEED_RPM, self._air, Signal.INJECTION_MS, Signal.LAMBDA_1)
        self._latency_s = 0.1 + 3 * max(map(layout.max_gap_s, inputs))

    def feed(self, signals: Signals, end_s: float = np.inf) -> None:
        """Take the readings up to `end_s`. With no end, they are the last."""
        window = join([self._window, signals])
        kept = {name for bank in self._banks for name in self._fitted(bank) if name in signals}
        self._readings = join([self._readings, {name: signals[name] for name in kept}])
        if self.layout.has_marks:
            marks = smoothed(reported_marks(window, self.layout), self._reach)
        else:
            marks = derived_marks(window, self.layout, self._known_mark)
        if len(marks.time_s):
            ripple = self._ripple(window, marks)
            latest = max(int(np.searchsorted(marks.time_s, end_s - self._latency_s)) - 1, 0)
            self._known_mark = marks.time_s[latest], marks.counter[latest]
            for bank in self._banks:
                self._append(bank, self._sample(window, marks, ripple, bank), end_s)
        self._window = between(window, end_s - self._latency_s - _HISTORY_S)

    def samples(self, bank: int) -> Samples:
        """All samples of a bank so far."""
        firings = self._firings[bank]
        readings = valid(self._readings.get(LAMBDA_OF_BANK[bank], EMPTY))
        cylinders = max(1, self.layout.cylinders // self.layout.banks)
        return Samples(
            firings, readings, cylinders, self.layout.steps, self._bus_errors(bank),
            is_by_pressure=self._is_by_pressure,
        )  # fmt: skip

    def _fitted(self, bank: int) -> tuple[Signal, ...]:
        return self._air, self.layout.injection_of(bank), LAMBDA_OF_BANK[bank]

    def _bus_errors(self, bank: int) -> BusErrors:
        roundings = (rounding(name, self._readings.get(name, EMPTY)) for name in self._fitted(bank))
        delay_s, fuel_shift_s = self._timing_stds_s(bank)
        age_s = self.layout.age_stds_s.get
        inputs = (self._air, Signal.SEGMENT_COUNTER)
        inputs_s = math.hypot(*(age_s(signal, 0.0) for signal in inputs))
        return BusErrors(
            math.hypot(delay_s, inputs_s, age_s(LAMBDA_OF_BANK[bank], 0.0)),
            math.hypot(fuel_shift_s, inputs_s, age_s(self.layout.injection_of(bank), 0.0)),
            tuple(filter(None, roundings)),
        )

    def _timing_stds_s(self, bank: int) -> tuple[float, float]:
        """What the signals' periods leave open of lambda's delay and of the fuel's shift."""
        if self._paired:
            # A step of the air lies somewhere between two of its frames.
            unseen_s = _EDGE_STD_PERIODS * self.layout.periods_s.get(self._air, 0.0)
            is_sure = self.layout.is_pairing_sure
            fuel_shift_s = 0.0 if is_sure else self.layout.periods_s[Signal.INJECTION_MS] / 2
            return math.hypot(_STAMP_STD_S, min(unseen_s, 1.0)), fuel_shift_s
        slowest_s = max(
            self.layout.periods_s.get(signal, 0.0)
            for signal in (self._air, Signal.INJECTION_MS, LAMBDA_OF_BANK[bank])
        )
        slowest_s = min(slowest_s, 1.0)
        steps_s = np.diff(self._firings[bank].time_s[:100])
        sample_s = self.layout.steps * float(np.median(steps_s)) if len(steps_s) else 0.0
        # An injection time changed somewhere between two frames, and perhaps at the other bank.
        # A bank stays unknown mostly where all steps came at the same one, so none average out.
        other_bank_s = sample_s / 4 if self.layout.lacks_bank else sample_s / 10
        fuel_shift_s = math.hypot(slowest_s / 6, other_bank_s * self._shares_injection)
        return _AGE_STD_PERIODS * slowest_s, fuel_shift_s

    def _append(self, bank: int, fresh: Firings, end_s: float) -> None:
        sound = np.isfinite(fresh.air_ms) & np.isfinite(fresh.fuel_ms)
        fresh = fresh._replace(follows=fresh.follows & np.append(False, sound[:-1]))
        new = sound & (fresh.time_s <= end_s - self._latency_s)
        new &= (
            fresh.time_s > self._firings[bank].time_s[-1:].max(initial=-np.inf) + self._same_mark_s
        )
        self._firings[bank] = Firings._make(
            np.concatenate((old, column[new]))
            for old, column in zip(self._firings[bank], fresh, strict=True)
        )

    def _ripple(self, window: Signals, marks: Marks) -> list[Series]:
        """Cosine and sine of the crank's place in its segment, at each reading of the air."""
        time_s = valid(window.get(self._air, EMPTY)).time_s
        segments = np.arange(len(marks.time_s), dtype=float)
        if not self.layout.has_marks:
            segments = marks.counter * self.layout.banks / self.layout.steps
        angle = 2 * np.pi * np.interp(time_s, marks.time_s, segments)
        return [Series(time_s, np.cos(angle)), Series(time_s, np.sin(angle))]

    def _sample(self, window: Signals, marks: Marks, ripple: list[Series], bank: int) -> Firings:
        layout = self.layout
        own = np.flatnonzero(marks.bank == (bank if layout.has_marks else 1))
        time_s, next_s = marks.time_s[own[:-1]], marks.time_s[own[1:]]
        # A mark of unknown bank may have been one of ours.
        breaks = marks.stretch + np.cumsum(np.isnan(marks.bank))
        whole = np.diff(breaks[own]) == 0
        # On a finer grid too, a cylinder's charge is on average half a firing old.
        sample_s = layout.steps * (next_s - time_s)
        from_s = next_s - sample_s if layout.steps > 1 else time_s

        def mean(signal: Signal, series: Series | None = None) -> Floats:
            series = series or window.get(signal, EMPTY)
            return interval_means(series, from_s, next_s, layout.max_gap_s(signal))

        # The reported speed gives the segment's length far better than two timestamps do.
        speed_rpm = mean(Signal.SPEED_RPM)
        segment_s = layout.segment_s(np.where(speed_rpm > MIN_SPEED_RPM, speed_rpm, np.nan))
        if self._is_by_pressure:
            air_mg = np.where(np.isnan(segment_s), np.nan, mean(self._air) * self._mg_per_kpa)
        else:
            air_mg = mean(self._air) * _MG_PER_S_IN_KG_PER_H * segment_s
        if self._paired:
            fuel_ms = paired_injections(window, marks, layout, bank)[own[:-1]]
        else:
            signal = layout.injection_of(bank)
            stamp_s, injection_ms = window.get(signal, EMPTY)
            if self._is_per_segment:
                # Such a value holds from its mark on, and interpolation would make it step earlier.
                stamp_s = stamp_s + (0.5 - (layout.injection_lag or 0)) * layout.periods_s.get(
                    signal, 0.0
                )
            # A signal for both banks changes half of the time at the other bank's firing.
            early_s = sample_s / 2 * self._shares_injection
            fuel_ms = interval_means(
                Series(stamp_s, injection_ms), time_s - early_s, next_s, layout.max_gap_s(signal)
            )
        sensor = LAMBDA_OF_BANK[bank]
        return Firings(
            time_s=time_s,
            air_ms=np.where(whole, air_mg / self._air_mg_per_ms, np.nan),
            fuel_ms=fuel_ms,
            speed_rpm=speed_rpm,
            lambda_=values_at(window.get(sensor, EMPTY), time_s, layout.max_gap_s(sensor)),
            ripple_cos=mean(self._air, ripple[0]),
            ripple_sin=mean(self._air, ripple[1]),
            follows=np.ones(len(time_s), bool),
        )
