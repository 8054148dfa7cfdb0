"""How hard both paths may be excited while the fuel follows the air.

The ECU's compensation is off, so each step of the air leaves a transient in the cylinders' lambda:
the air arrives through the manifold, and its fuel through the film. That transient is sharper than
the sensor shows, so it is predicted from the running estimate. Once it has faded, the whole of
lambda's budget is free for the trim.

The ECU computes an injection a lead before its cylinder takes the air. So a step of the air meets
fuel that knew nothing of it, with the trim of that time, and with what the cylinder's film has kept
of the trim of a cycle before. The pedal therefore follows its waveform that much later, and the
trim gives way in time.
"""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from mixid.procedure.conditions import lambda_signals
from mixid.procedure.history import History
from mixid.settings.root import Settings
from mixid.signals import Signal

AIR_SHARE = 0.8
"""The transient of a full step of the air may take this share of the budget."""
LEAST_PEAK = 0.3
"""A step's transient is taken for at least this share of the step, whatever the estimate says."""
THROTTLE_S = 0.015
"""The lag of a fast throttle."""
FADE_S = 0.08
"""A predicted transient fades no faster than this, since the throttle may move late."""
GROWTH = 1.1
"""Amplitudes grow by at most this factor per plan, so that an excess is seen while it is small."""
JOINING_SHARE = 0.5
"""The air joins a swinging trim at this share of its amplitude, and grows from there."""
EXCESS = 1.05
"""A peak of lambda beyond this many budgets cuts the share of the budget that is planned with."""
DEEPEST_CUT, RECOVERY, LEAST_TRUST = 0.85, 1.01, 0.3
LEVEL_S = 3.0
"""The time constant of the level from which peaks are measured."""
RICHEST_POINTS = 3


class Lead(NamedTuple):
    """The range in which the injection's lead lies."""

    least_s: float = 0.0
    most_s: float = 0.0


class Lags(NamedTuple):
    """What lies between the HFM or the injector and the cylinder."""

    manifold_s: float
    film_s: float
    direct_share: float = 1.0
    """Of the fuel, which passes the film. With all of it, a transient is as large as its step."""
    lead: Lead = Lead()
    cycle_s: float = 0.0
    """A cylinder's film gives back much of a trim at its next firing."""
    link_step_s: float = 0.0
    """On a slow link the trim may come into force this much before or after its pedal offset."""
    is_by_pressure: bool = False
    """The ECU meters by the manifold's pressure, so its fuel lags as the air does."""

    @property
    def notice_s(self) -> float:
        """How long before a step of the air the trim must give way."""
        return self.lead.most_s + self.cycle_s + self.link_step_s

    @property
    def is_estimated(self) -> bool:
        return self.direct_share < 1

    @property
    def peak(self) -> float:
        """The largest change of lambda after a step of both air and fuel, over that step."""
        time_s = np.geomspace(1e-3, 3.0, 40)
        late_air = np.exp(-np.add.outer(self.lead, time_s) / self.manifold_s)
        late_fuel = (1 - self.direct_share) * np.exp(-time_s / self.film_s)
        if self.is_by_pressure and self.is_estimated:
            unfilled = np.exp(-time_s / self.manifold_s)
            ratio = self.manifold_s / self.film_s - 1 or 1e-6
            late_fuel = unfilled + ((1 - self.direct_share) * unfilled - late_fuel) / ratio
        unfuelled = 1 - math.exp(-self.lead.most_s / self.manifold_s)
        return max(float(abs(late_air - late_fuel).max()), unfuelled)


class Delay:
    """The recent values of a quantity. Each holds until the next, and the first has always held."""

    def __init__(self) -> None:
        self._past: deque[tuple[float, float]] = deque()

    def recent(self, value: float, span_s: float, now_s: float) -> list[float]:
        """Add this value. Gives all that held during the last `span_s`, the oldest first."""
        self._past.append((now_s, value))
        while len(self._past) > 1 and self._past[1][0] <= now_s - span_s:
            self._past.popleft()
        return [each for _, each in self._past]


class _Cylinder:
    """The lambda in a cylinder, as a small change, from such changes of air and fuel."""

    def __init__(self, is_measured: bool) -> None:
        """Its inputs are the signals, or else the flow through the throttle, twice."""
        self._is_measured = is_measured
        self._air = self._film = 0.0
        self._airs, self._flows, self._burnt = Delay(), Delay(), Delay()

    def follow(
        self, lags: Lags, air: float, fuel: float, elapsed_s: float, now_s: float
    ) -> tuple[float, float]:
        """The least and the most that the fuel of the longest lead ago can have given."""
        is_filled = lags.is_by_pressure and self._is_measured
        self._air = air if is_filled else _lagged(self._air, air, lags.manifold_s, elapsed_s)
        if lags.is_by_pressure and not self._is_measured:
            fuel = self._air
        self._film = _lagged(self._film, fuel, lags.film_s, elapsed_s)
        least_s, most_s = lags.lead
        burnt = self._film + lags.direct_share * (fuel - self._film)
        burnt = self._burnt.recent(burnt, most_s, now_s)[0]
        met = self._airs.recent(self._air, most_s - least_s, now_s)
        if not lags.is_estimated:  # the manifold may be far quicker than a typical one
            met += self._flows.recent(air, most_s - least_s, now_s)
        return min(met) - burnt, max(met) - burnt


def _lagged(last: float, value: float, lag_s: float, elapsed_s: float) -> float:
    return value + (last - value) * math.exp(-elapsed_s / lag_s)


class TransientBudget:
    """Shares lambda's budget between the air's transients and the trim. Swings are in percent."""

    def __init__(self, settings: Settings, history: History, levels: list[float]) -> None:
        self._history = history
        self._sensors = lambda_signals(settings)
        self.lambda_levels = levels
        """What each bank shows with no swing."""
        self._planned, self._measured = _Cylinder(False), _Cylinder(True)
        self._first: tuple[float, float] | None = None
        """Air flow and injection time when the excitation began."""
        self._now_s = self._planned_s = math.inf
        self._flow_pct = self._transient_pct = self._level_pct = self._peak_pct = 0.0
        self._budget_pct = self._air_pct = self._fuel_pct = 0.0
        self._trust = 1.0
        self._transients_pct = Delay()

    def plan(
        self, lags: Lags, budget_pct: float, air_pct: float, fuel_pct: float
    ) -> tuple[float, float]:
        """The amplitudes of air flow and trim that fit into the budget, up to those wanted."""
        peak_pct = max(self._peak_pct if lags.is_estimated else 0.0, self._richest_pct())
        self._peak_pct, self._planned_s = 0.0, self._now_s
        if peak_pct > EXCESS * budget_pct:
            # The estimate is off, or the ECU's fuel is slower to follow than the HFM's signal.
            self._trust = max(self._trust * max(budget_pct / peak_pct, DEEPEST_CUT), LEAST_TRUST)
        else:
            self._trust = min(self._trust * RECOVERY, 1.0)
        self._budget_pct = self._trust * budget_pct
        step_pct = AIR_SHARE * self._budget_pct / max(lags.peak, LEAST_PEAK)
        air_pct = min(self._trust * air_pct, step_pct / 2)
        if not lags.is_estimated:  # as if the fuel did not follow at all
            fuel_pct = min(fuel_pct, self._budget_pct - air_pct)
        elif fuel_pct and not self._air_pct:
            air_pct *= JOINING_SHARE
        # A cut of the budget does not reach an amplitude that is still on its way up to it.
        air_growth = GROWTH if self._trust == 1 else RECOVERY
        self._air_pct = min(air_pct, air_growth * self._air_pct or air_pct)
        self._fuel_pct = min(fuel_pct, GROWTH * self._fuel_pct or fuel_pct)
        return self._air_pct, self._fuel_pct

    def room_pct(self, lags: Lags, flow_pct: float, now_s: float) -> float:
        """What is left for the trim in this cycle. `flow_pct` is asked `lags.notice_s` later."""
        elapsed_s, self._now_s = max(now_s - self._now_s, 0.0), now_s
        self._watch(lags, elapsed_s)
        self._flow_pct = _lagged(self._flow_pct, flow_pct, THROTTLE_S, elapsed_s)
        ends_pct = self._planned.follow(lags, self._flow_pct, self._flow_pct, elapsed_s, now_s)
        span_s = lags.cycle_s + 2 * lags.link_step_s
        met_pct = self._transients_pct.recent(max(map(abs, ends_pct)), span_s, now_s)
        faded_pct = _lagged(self._transient_pct, 0.0, FADE_S, elapsed_s)
        self._transient_pct = max(*met_pct, faded_pct)
        return max(self._budget_pct - self._transient_pct, 0.0)

    def _watch(self, lags: Lags, elapsed_s: float) -> None:
        """Keep the peak of the cylinders' lambda, from the air flow and the fuel as measured."""
        air, fuel = self._history.air.latest, self._history[Signal.INJECTION_MS].latest
        if not min(air, fuel) > 0:
            return
        self._first = first_air, first_fuel = self._first or (air, fuel)
        changes = math.log(air / first_air), math.log(fuel / first_fuel)
        least, most = self._measured.follow(lags, *changes, elapsed_s, self._now_s)
        self._level_pct = _lagged(self._level_pct, 100 * (least + most) / 2, LEVEL_S, elapsed_s)
        peak_pct = max(100 * most - self._level_pct, self._level_pct - 100 * least)
        self._peak_pct = max(self._peak_pct, peak_pct)

    def _richest_pct(self) -> float:
        """The sensors' peak since the last plan. It is taken on the side that misfires spare."""
        peaks = [0.0]
        for signal, level in zip(self._sensors, self.lambda_levels, strict=True):
            values = np.sort(self._history[signal].since(self._planned_s).value)
            if values.size:
                peaks.append(100 * (1 - float(values[:RICHEST_POINTS].mean()) / level))
        return max(peaks)
