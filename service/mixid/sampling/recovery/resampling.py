"""Recovers the original readings of one signal that an export or a gateway has resampled."""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from mixid.sampling.crank import cycles_at
from mixid.sampling.recovery import rasters
from mixid.sampling.recovery.rasters import Raster
from mixid.sampling.series import covered, valid
from mixid.signals import Floats, Series
from mixid_drivers.jit import kernel

MIN_READINGS = 200
MIN_RATIO = 1.15
"""The least period of a raster that can be found, in periods of the grid that it was put on."""
_GAP_PERIODS = 4.5
_SAME_PERIOD = 0.02

_MIN_LEVELS = 7
"""A signal with fewer values shows the excitation's bits, not its own raster."""
_MIN_CHANGES = 12
_MAX_JITTER_S = 0.001
_MAX_STRAY_SHARE = 0.08
"""Of a held signal's changes: those with no instant of the raster just before them."""
_MAX_DOUBLE_SHARE = 0.02
"""Those that share their instant with another change."""
_EDGE_SHARE = 0.03

_BEND_SPANS = (1, 2, 4, 8)
_CLEAR_BEND_COUNTS = 2.5
"""In steps of the rounding, which alone bends a line by up to one."""
_MAX_MISFIT = 0.25
"""Straight lines between the original readings miss at most this share of what lines between
the instants halfway miss. A smooth or a noisy signal fits both alike."""
_HOPEFUL_MISFIT = 0.7
"""A candidate that fits worse is not worth refining."""
_MAX_CUT_SHARE = 0.15
_FINE_RATIO, _MAX_FINE_MISFIT = 2.5, 0.08
"""A raster under so many steps of the grid fits much by chance, and so must fit better."""
_MIN_SENSED_RATIO = 1.45
"""A still finer raster can follow a sound signal that bends only at each firing."""
_MIN_ZIGZAG_SHARE = 0.5
"""Noise bends a signal to and fro, at over two of three readings."""
_WAVE_ORDERS = (1, 2, 3)
_PREDICTORS = 8
_MAD_TO_STD = 1.4826
_MIN_SURPRISE = 2.5
_REFINEMENTS = 3
_REFINE_S = 0.5
_MAX_CURVED_SHARE = 0.1
_MIN_CURVE_COUNTS = 0.1

_MIN_STRAIGHT_SHARE = 0.3
_MIN_SHARP_SHARE = 0.85


class Filling(StrEnum):
    """How the values between two original readings were made."""

    HELD = "held"
    INTERPOLATED = "interpolated"


class Original(NamedTuple):
    """A signal as it was measured."""

    readings: Series
    filling: Filling
    raster: Raster
    window_s: float = 0.0
    """The true instants lie anywhere in a window of this width around those of the raster. It is
    wide where a held signal's raster keeps step with the grid."""


class Resampled:
    """A signal that may have been resampled, with the tests of whether it was."""

    def __init__(self, series: Series, speed: Series, is_sensed: bool) -> None:
        """The series needs MIN_READINGS valid ones, and the speed two.

        A sensed signal has noise, and often a pulsation, unlike one that the ECU computes.
        """
        self._is_sensed = is_sensed
        self._time_s, self._value = time_s, value = valid(series)
        self.grid_s = float(np.ptp(time_s) / (len(time_s) - 1))
        cycles = cycles_at(speed, time_s)
        self._axes_s = (time_s, cycles * np.ptp(time_s) / np.ptp(cycles))
        levels = np.unique(value)
        self.levels = len(levels)
        self._count = float(np.diff(levels).min(initial=np.ptp(value)))
        """The smallest step: what the values were rounded to."""
        self._changes = np.flatnonzero(np.diff(value)) + 1

    def original(self) -> Original | None:
        """The readings of a measured quantity, if it was resampled in any way."""
        if self.levels < _MIN_LEVELS:
            return None
        return self.held() or self.interpolated() or self._corners()

    def held(self) -> Original | None:
        """The readings, if the signal changes only in some raster."""
        if not _MIN_CHANGES <= len(self._changes) <= len(self._value) / MIN_RATIO:
            return None
        found = self._candidates(self._changing())
        if np.median(abs(np.diff(self._value)[self._changes - 1])) < 1.5 * self._count:
            # A ripple that flips the last digit of a coarse signal would pass for so fine a raster.
            found = [
                each for each in found if each.period_s > 2 * self.grid_s or not self._is_sensed
            ]
        return _coarsest(map(self.held_in, found))

    def is_held_by_crank(self, segment_s: float) -> bool:
        """Whether the signal changes only at one angle of each segment."""
        raster = rasters.tracked(self._time_s, self._axes_s[1], self._changing(), 1 / segment_s)
        return self.held_in(raster) is not None

    def held_in(self, raster: Raster) -> Original | None:
        """The readings, if the signal changes only in this raster."""
        if len(self._changes) < _MIN_CHANGES:
            return None
        before_s, after_s = self._time_s[self._changes - 1], self._time_s[self._changes]
        period_s, numbers = raster.period_s, np.arange(len(raster.time_s))
        seen = after_s - before_s < period_s  # not across a gap
        if seen.mean() < 0.5:
            return None
        before_s, after_s = before_s[seen], after_s[seen]
        # The raster may be in phase with the changes or with the readings, half a step earlier.
        turns = np.exp(2j * np.pi * np.interp(after_s, raster.time_s, numbers))
        lag_s = np.angle(turns.mean()) / (2 * np.pi) * period_s
        own = np.interp(after_s - lag_s, raster.time_s, numbers).round().astype(int)
        early_s, late_s = before_s - raster.time_s[own], after_s - raster.time_s[own]
        # Each instant lies after the last old value, and not after the first new one.
        from_s, to_s = np.quantile(early_s, 1 - _EDGE_SHARE), np.quantile(late_s, _EDGE_SHARE)
        shift_s = (from_s + to_s) / 2
        slack_s = min(0.15 * (period_s - self.grid_s), _MAX_JITTER_S)
        stray = (early_s > shift_s + slack_s) | (late_s < shift_s - slack_s)
        if stray.mean() > _MAX_STRAY_SHARE or np.mean(np.diff(own) == 0) > _MAX_DOUBLE_SHARE:
            return None
        raster = raster._replace(time_s=raster.time_s + shift_s)
        window_s = float(max(to_s - from_s, 0.0))
        return Original(self.held_values(raster), Filling.HELD, raster, window_s)

    def held_values(self, raster: Raster) -> Series:
        """The value that follows each instant of a raster."""
        middle = np.searchsorted(self._time_s, raster.time_s + (raster.period_s - self.grid_s) / 2)
        return self._where_known(raster, self._value.take(middle, mode="clip"))

    def interpolated(self) -> Original | None:
        """The readings, if the signal is straight between the instants of some raster."""
        for span in _BEND_SPANS:  # on a fine grid, the bend between neighbours is lost in rounding
            bends = abs(self._bends(span))
            largest = np.quantile(bends, 0.995)
            if largest > _CLEAR_BEND_COUNTS * self._count:
                found = self._candidates(np.minimum(bends, largest))
                return _coarsest(map(self.interpolated_in, [*found, self._every_other()]))
        return None

    def interpolated_in(self, raster: Raster) -> Original | None:
        """The readings, if the signal is straight between the instants of this raster."""
        if self._is_sensed and raster.period_s < _MIN_SENSED_RATIO * self.grid_s:
            return None
        if not self._misfit(raster.time_s) < _HOPEFUL_MISFIT:
            return None
        for _ in range(_REFINEMENTS):
            raster = self._refined(raster)
        return self._if_straight(raster)

    def _corners(self) -> Original | None:
        """The readings of a noisy signal that is straight between sharp corners in no raster."""
        time_s, value = self._time_s, self._value
        bends, steps = self._bends(1), np.diff(value, prepend=value[0])
        bent = abs(bends) > 1.01 * self._count + 0.02 * abs(steps)
        first, last = np.flatnonzero(np.diff(bent, prepend=False, append=False)).reshape(-1, 2).T
        if (
            len(first) < MIN_READINGS / 2
            or np.mean(~bent & (abs(steps) > 2 * self._count)) < _MIN_STRAIGHT_SHARE
            or np.mean(last - first <= 2) < _MIN_SHARP_SHARE
        ):
            return None
        weights = np.where(bent, abs(bends), 0.0)
        corner_s = np.add.reduceat(weights * time_s, first) / np.add.reduceat(weights, first)
        raster = Raster(np.concatenate((time_s[:1], corner_s, time_s[-1:])), 0.0)
        return self._if_straight(raster)

    def _if_straight(self, raster: Raster) -> Original | None:
        # The peaks of a pulsation lie in a raster too, so waves of its pace may help both fits.
        angle = np.pi * np.interp(self._time_s, raster.time_s, np.arange(len(raster.time_s)))
        waves = [wave(order * angle) for order in _WAVE_ORDERS for wave in (np.cos, np.sin)]
        is_fine = self._is_sensed and raster.period_s < _FINE_RATIO * self.grid_s
        if not self._misfit(raster.time_s, waves) < (_MAX_FINE_MISFIT if is_fine else _MAX_MISFIT):
            return None
        values, missed = _fit_lines(self._time_s, self._value, raster.time_s)
        # Steps fit better in one phase too, but lines between the instants cut their corners.
        bends = self._bends(max(round(raster.period_s / self.grid_s / 4), 1))
        if np.mean(missed**2) > self._count**2 / 8 + _MAX_CUT_SHARE * np.mean(bends**2):
            return None
        if self._is_sensed and not self._brings_news(values, missed, is_fine):
            return None
        if self._is_curved(raster.time_s, values, missed):
            return None
        return Original(self._where_known(raster, values), Filling.INTERPOLATED, raster)

    def _brings_news(self, values: Floats, missed: Floats, is_fine: bool) -> bool:
        """A sensor's own readings are noisy, far beyond what the lines between them miss."""
        spare = max(len(missed) - len(values), 1)
        unexplained = max(float(missed @ missed) / spare, self._count**2 / 12) ** 0.5
        if _surprise(values) < _MIN_SURPRISE * unexplained:
            return False
        signs = np.sign(np.diff(values, 2))
        return not is_fine or bool(np.mean(signs[1:] * signs[:-1] < 0) > _MIN_ZIGZAG_SHARE)

    def _is_curved(self, instants_s: Floats, values: Floats, missed: Floats) -> bool:
        """A sound signal with little noise bends at each firing too, but it curves in between.

        How it curves follows from the slopes around. Rounding and jitter do not.
        """
        place = np.interp(self._time_s, instants_s, np.arange(len(instants_s)))
        line, late = place.astype(int), place % 1
        arch = late * (1 - late)
        shapes = [
            shape * rise
            for rise in np.diff(values).take(line + np.c_[-1:2], mode="clip")
            for shape in (arch, arch * (2 * late - 1))
        ]
        unfitted = float(missed @ missed)
        explained = unfitted - self._missed(instants_s, shapes)
        by_chance = 5 * len(shapes) / max(int(np.count_nonzero(np.diff(values).round(6))), 1)
        least = _MIN_CURVE_COUNTS**2 * self._count**2 * len(missed)
        return explained > max((_MAX_CURVED_SHARE + by_chance) * unfitted, least)

    def _changing(self) -> Floats:
        return np.where(np.diff(self._value, prepend=self._value[0]) != 0, 1.0, 0.0)

    def _bends(self, span: int) -> Floats:
        """How far each reading lies off the line between those `span` before and after it."""
        time_s, value = self._time_s, self._value
        before, own, after = slice(-2 * span), slice(span, -span), slice(2 * span, None)
        share = (time_s[own] - time_s[before]) / np.maximum(time_s[after] - time_s[before], 1e-9)
        return np.pad(value[own] - value[before] - share * (value[after] - value[before]), span)

    def _candidates(self, activity: Floats) -> list[Raster]:
        shortest_s = MIN_RATIO * self.grid_s
        return [
            raster
            for axis_s in self._axes_s
            for raster in rasters.candidates(self._time_s, axis_s, activity, shortest_s)
        ]

    def _every_other(self) -> Raster:
        """The best raster of twice the grid's period. In one phase, that leaves no line."""
        step_s = max(float(np.median(np.diff(self._time_s))), self.grid_s / 2)
        time_s = np.arange(self._time_s[0] - 2 * step_s, self._time_s[-1] + 2 * step_s, 2 * step_s)
        return Raster(min(time_s + step_s / 2, time_s + 1.5 * step_s, key=self._missed), np.inf)

    def _missed(self, instants_s: Floats, shapes: Sequence[Floats] = ()) -> float:
        """The sum of squares that lines between the instants, plus any shapes, leave unfitted."""
        _, missed = _fit_lines(self._time_s, self._value, instants_s)
        if shapes:
            rests = np.array([_fit_lines(self._time_s, shape, instants_s)[1] for shape in shapes])
            missed = missed - np.linalg.lstsq(rests @ rests.T, rests @ missed)[0] @ rests
        return float(missed @ missed)

    def _misfit(self, instants_s: Floats, shapes: Sequence[Floats] = ()) -> float:
        halfway_s = (instants_s[1:] + instants_s[:-1]) / 2
        between = self._missed(np.concatenate((instants_s[:1], halfway_s, instants_s[-1:])), shapes)
        return self._missed(instants_s, shapes) / between if between else np.inf

    def _refined(self, raster: Raster) -> Raster:
        """One Gauss-Newton step on the instants, which move together with their neighbours."""
        time_s, instants_s = self._time_s, raster.time_s
        values, missed = _fit_lines(time_s, self._value, instants_s)
        line = np.clip(np.searchsorted(instants_s, time_s) - 1, 0, len(instants_s) - 2)
        slopes = (np.diff(values) / np.diff(instants_s))[line]
        _, effect = _fit_lines(time_s, slopes, instants_s)  # what other values cannot make up for
        window = np.ones(min(max(round(_REFINE_S / raster.period_s), 20), len(instants_s)))
        pull, weight = (
            np.convolve(np.bincount(line, terms, len(instants_s)), window, "same")
            for terms in (-effect * missed, effect**2)
        )
        known = weight > 0.05 * weight.mean()
        if not known.any():
            return raster
        shift_s = np.interp(instants_s, instants_s[known], pull[known] / weight[known])
        limit_s = raster.period_s / 5
        return raster._replace(time_s=instants_s + np.clip(shift_s, -limit_s, limit_s))

    def _where_known(self, raster: Raster, values: Floats) -> Series:
        """The readings, less those in or next to a gap of the grid."""
        time_s, near_s = raster.time_s, raster.period_s / 2
        longest_s = max(_GAP_PERIODS * self.grid_s, raster.period_s)
        known = covered(self._time_s, time_s - near_s, time_s + near_s, longest_s)
        return Series(time_s[known], values[known])


def _coarsest(found: Iterable[Original | None]) -> Original | None:
    """A multiple of the true rate fits too. Of one raster on both axes, the steadier counts."""
    fitting = [each for each in found if each]
    longest_s = max((each.raster.period_s for each in fitting), default=0.0)
    coarsest = [each for each in fitting if each.raster.period_s > (1 - _SAME_PERIOD) * longest_s]
    return min(coarsest, key=lambda each: each.raster.wobble, default=None)


def _surprise(values: Floats) -> float:
    """The usual size of what the values before do not predict of each, as a standard deviation."""
    if len(values) < 4 * _PREDICTORS:
        return 0.0
    windows = np.lib.stride_tricks.sliding_window_view(np.diff(values), _PREDICTORS + 1)
    calm = windows
    for _ in range(2):  # the second fit is without the steps of the excitation
        weights = np.linalg.lstsq(calm[:, :-1].T @ calm[:, :-1], calm[:, :-1].T @ calm[:, -1])[0]
        errors = abs(windows[:, -1] - windows[:, :-1] @ weights)
        calm = windows[errors <= np.quantile(errors, 0.7)]
    return _MAD_TO_STD * float(np.median(errors))


@kernel("UniTuple(f8[::1], 2)(f8[:], f8[:], f8[:])")
def _fit_lines(time_s: Floats, value: Floats, instants_s: Floats) -> tuple[Floats, Floats]:
    """Least squares of straight lines between the instants: their values, and what they miss."""
    count = len(instants_s)
    line, share = np.empty(len(time_s), np.int64), np.empty(len(time_s))
    # A faint pull between neighbours gives a value to an instant with no reading near it.
    diagonal, beside, right = np.full(count, 2e-6), np.full(count, -1e-6), np.zeros(count)
    diagonal[0] = diagonal[-1] = 1e-6
    k = 0
    for i in range(len(time_s)):
        while k < count - 2 and time_s[i] >= instants_s[k + 1]:
            k += 1
        late = (time_s[i] - instants_s[k]) / max(instants_s[k + 1] - instants_s[k], 1e-9)
        line[i], share[i] = k, late
        diagonal[k] += (1 - late) ** 2
        diagonal[k + 1] += late**2
        beside[k] += late * (1 - late)
        right[k] += (1 - late) * value[i]
        right[k + 1] += late * value[i]
    for k in range(1, count):  # the normal equations are tridiagonal
        factor = beside[k - 1] / diagonal[k - 1]
        diagonal[k] -= factor * beside[k - 1]
        right[k] -= factor * right[k - 1]
    fitted = right / diagonal
    for k in range(count - 2, -1, -1):
        fitted[k] -= beside[k] * fitted[k + 1] / diagonal[k]
    missed = np.empty(len(time_s))
    for i in range(len(time_s)):
        missed[i] = value[i] - (1 - share[i]) * fitted[line[i]] - share[i] * fitted[line[i] + 1]
    return fitted, missed
