"""How long each step of the excitation lasts, and how much of the amplitude it needs."""

import math
from collections.abc import Sequence

from mixid.procedure.excitation import Path
from mixid.procedure.readings import Readings
from mixid.results.result import RunningEstimate
from mixid.settings.root import Settings
from mixid.signals import Signal

AIR_PROBE_S = 2.5
FUEL_PROBE_S = 1.0
PROBE_SHARE = 0.25
"""Of a very short run, a probe takes at most this much."""
GUARD_MARGIN_S = 0.5
"""The excitation ends this long before the guard would end it."""
SHORTEST_S = 0.01
LEAST_EFFORT = 0.6
WARM_WINDOWS = 1.5
"""A warm-up goes on for so long once the engine is warm, as the reference of its curves."""
UNKNOWN_SHORTFALL = 1000.0


class Schedule:
    """Ends a step at the set precision or at its time cap."""

    def __init__(self, settings: Settings, readings: Readings, overridden_s: float) -> None:
        """`overridden_s` is how much of the guard's run length is already spent."""
        self._procedure = procedure = settings.procedure
        allowed_s = max(settings.limits.max_run_s - overridden_s - GUARD_MARGIN_S, SHORTEST_S)
        self._warm_up, self._coolant = settings.warm_up, readings[Signal.COOLANT_C]
        self._first_c, self._cold_s = self._coolant.latest, 0.0
        self._most_s = min(procedure.max_excitation_s, allowed_s)
        self._allowed_s = allowed_s
        self._least_s = min(procedure.min_excitation_s, allowed_s)
        self._banks = settings.engine.banks
        self._estimates: Sequence[RunningEstimate] = ()

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        self._estimates = estimates

    def is_over(self, paths: Path, step_s: float, total_s: float, pedal_is_tuned: bool) -> bool:
        """`step_s` is the age of this step, `total_s` that of the whole excitation."""
        least_s, most_s = self._least_s, self._most_s
        if self._procedure.sequence == "air-then-fuel":
            return step_s >= most_s / 2 or (step_s >= least_s / 2 and self._shortfall(paths) <= 1)
        if paths is Path.AIR:
            return step_s >= (min(AIR_PROBE_S, PROBE_SHARE * most_s) if pedal_is_tuned else most_s)
        if paths is Path.FUEL:
            return step_s >= min(FUEL_PROBE_S, PROBE_SHARE * most_s) or total_s >= most_s
        if self._warm_up.enabled:
            if self._coolant.latest < self._warm_up.end_c:
                self._cold_s = total_s
            return total_s >= min(
                self._allowed_s, self._cold_s + WARM_WINDOWS * self._warm_up.window_s
            )
        return total_s >= most_s or (total_s >= least_s and self._shortfall(paths) <= 1)

    def effort(self, paths: Path, step_s: float) -> float:
        """The share of the amplitude that reaches the precision by the step's least length.

        Information grows with time and with the square of the amplitude.
        """
        left_s = self._least_s / 2 - step_s
        if step_s <= 0 or left_s <= 0 or self._warm_up.enabled:
            return 1.0
        needed_s = step_s * max(self._shortfall(paths) ** 2 - 1, 0.0)
        return min(max(math.sqrt(needed_s / left_s), LEAST_EFFORT), 1.0)

    def fraction_done(self, paths: Path, step_s: float, total_s: float) -> float:
        """A standard deviation falls with the root of time, which tells how much is still to go."""
        least_s, most_s = self._least_s, self._most_s
        if self._warm_up.enabled:
            rise_k = max(self._warm_up.end_c - self._first_c, 1.0)
            return 0.95 * min(max((self._coolant.latest - self._first_c) / rise_k, 0.0), 1.0)
        if self._procedure.sequence == "together":
            return _share(total_s, self._shortfall(Path.AIR | Path.FUEL), least_s, most_s)
        of_step = _share(step_s, self._shortfall(paths), least_s / 2, most_s / 2)
        return (of_step + (paths is Path.FUEL)) / 2

    def _shortfall(self, paths: Path) -> float:
        """The largest ratio of a standard deviation to its target, over all banks."""
        wanted = self._procedure
        if not wanted.adaptive or len({e.bank for e in self._estimates}) < self._banks:
            return UNKNOWN_SHORTFALL
        ratios = []
        for p in (estimate.parameters for estimate in self._estimates):
            if Path.AIR in paths:
                ratios.append(100 * p.tau_s.std / max(p.tau_s.value, 1e-9) / wanted.tau_s_std_pct)
            if Path.FUEL in paths:
                # Sharp edges in the fuel time the delay far better than the air does.
                ratios.append(1000 * p.t_d.std / wanted.t_d_std_ms)
                ratios += [p.alpha.std / wanted.alpha_std, p.c.std / wanted.c_std]
        return min(max(ratios), UNKNOWN_SHORTFALL)


def _share(elapsed_s: float, shortfall: float, least_s: float, most_s: float) -> float:
    expected_s = min(max(elapsed_s * shortfall**2, least_s), most_s)
    return min(elapsed_s / expected_s, 1.0)
