"""When each stage of an identification is over."""

import math
from collections.abc import Sequence

from mixid.procedure.excitation import FUEL_PROBE_S, EnginePath
from mixid.procedure.history import History
from mixid.results.result import RunningEstimate
from mixid.settings.root import Settings
from mixid.settings.section import AUTO
from mixid.signals import Signal

AIR_PROBE_S = 2.5
PROBE_SHARE = 0.25
"""With the sequence "together", each path is first probed alone, for at most this share."""
GUARD_MARGIN_S = 0.5
"""The excitation ends this long before the guard would end it."""
SHORTEST_S = 0.01
LEAST_EFFORT = 0.6
WARM_WINDOWS = 1.5
"""A warm-up lasts this many windows beyond the warm point, as the reference for its curves."""
PATIENCE_S = 20.0
SAFE_SHARE = 0.85
"""After PATIENCE_S, a parameter within this share of its limit in estimator.max_std will do.

Under the full model much of the doubt is then the prior's, and a longer run gains little. A target
that is a number holds to the end.
"""
SMALL_DOUBT_PCT, SHORT_RUN_S = 0.1, 8.0
"""An ECU leaves about 0.25% of lambda in the standard load step, and so much doubt adds 8% to
that. The run then needs no patience, and only so long as it takes to judge both paths."""
OVERTIME_S, OVERTIME_SHARE = 50.0, 0.95
"""A run that may go on for longer than this does so only until it is sure to converge."""
UNKNOWN_SHORTFALL = 1000.0
"""Stands in while a bank has no running estimate, so that the stage goes on."""


class Schedule:
    """Ends each stage at the set precision or at its longest time, and chooses its amplitude."""

    def __init__(self, settings: Settings, history: History, overridden_s: float) -> None:
        """`overridden_s` is how much of the guard's run length is already spent."""
        self._procedure = procedure = settings.procedure
        allowed_s = max(settings.limits.max_run_s - overridden_s - GUARD_MARGIN_S, SHORTEST_S)
        self._warm_up, self._coolant = settings.warm_up, history[Signal.COOLANT_C]
        self._first_c, self._cold_s = self._coolant.latest, 0.0
        self._most_s = min(procedure.max_excitation_s, allowed_s)
        self._allowed_s = allowed_s
        self._least_s = min(procedure.min_excitation_s, allowed_s)
        stated_s = procedure.stated_min_excitation_s
        self._short_run_s = SHORT_RUN_S if stated_s == AUTO else stated_s
        self._banks = settings.engine.banks
        self._is_full = settings.estimator.uses_full_model
        self._targets, self._late_targets = _targets(settings, SAFE_SHARE)
        _, self._last_targets = _targets(settings, OVERTIME_SHARE)
        self._estimates: Sequence[RunningEstimate] = ()

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        self._estimates = estimates

    def is_over(
        self, paths: EnginePath, stage_s: float, total_s: float, pedal_is_tuned: bool
    ) -> bool:
        """`stage_s` is the age of this stage, `total_s` that of the whole excitation."""
        least_s, most_s = self._least_s, self._most_s
        if total_s >= PATIENCE_S:
            self._targets = self._late_targets if total_s < OVERTIME_S else self._last_targets
        if self._procedure.sequence == "air-then-fuel":
            return stage_s >= most_s / 2 or (stage_s >= least_s / 2 and self._shortfall(paths) <= 1)
        air_probe_s = min(AIR_PROBE_S, PROBE_SHARE * most_s)
        fuel_probe_s = min(FUEL_PROBE_S, PROBE_SHARE * most_s)
        if paths is EnginePath.AIR:
            # However long the pedal takes, the fuel keeps its turn.
            return stage_s >= (air_probe_s if pedal_is_tuned else most_s - fuel_probe_s)
        if paths is EnginePath.FUEL:
            return stage_s >= fuel_probe_s or total_s >= most_s
        if self._warm_up.enabled:
            if self._coolant.latest < self._warm_up.end_c:
                self._cold_s = total_s
            return total_s >= min(
                self._allowed_s, self._cold_s + WARM_WINDOWS * self._warm_up.window_s
            )
        if total_s >= most_s or (total_s >= least_s and self._shortfall(paths) <= 1):
            return True
        doubts_pct = [estimate.compensation_doubt_pct for estimate in self._estimates]
        return (
            total_s >= self._short_run_s
            and all(each is not None and each <= SMALL_DOUBT_PCT for each in doubts_pct)
            and self._shortfall(paths, self._late_targets) <= 1
        )

    def effort(self, paths: EnginePath, stage_s: float) -> float:
        """The share of the amplitude that reaches the precision by the stage's least length.

        Information grows with time and with the square of the amplitude.
        """
        left_s = self._least_s / 2 - stage_s
        if stage_s <= 0 or left_s <= 0 or self._warm_up.enabled:
            return 1.0
        needed_s = stage_s * max(self._shortfall(paths) ** 2 - 1, 0.0)
        return min(max(math.sqrt(needed_s / left_s), LEAST_EFFORT), 1.0)

    def fraction_done(self, paths: EnginePath, stage_s: float, total_s: float) -> float:
        """The progress, extrapolated: a standard deviation falls with the root of time."""
        least_s, most_s = self._least_s, self._most_s
        if self._warm_up.enabled:
            rise_k = max(self._warm_up.end_c - self._first_c, 1.0)
            return 0.95 * min(max((self._coolant.latest - self._first_c) / rise_k, 0.0), 1.0)
        if self._procedure.sequence == "together":
            return _share(
                total_s, self._shortfall(EnginePath.AIR | EnginePath.FUEL), least_s, most_s
            )
        of_stage = _share(stage_s, self._shortfall(paths), least_s / 2, most_s / 2)
        return (of_stage + (paths is EnginePath.FUEL)) / 2

    def _shortfall(self, paths: EnginePath, targets: dict[str, float] | None = None) -> float:
        """The largest ratio of a standard deviation to its target, over all banks."""
        if not self._procedure.adaptive or len({e.bank for e in self._estimates}) < self._banks:
            return UNKNOWN_SHORTFALL
        ratios, wanted = [], targets or self._targets
        for p in (estimate.parameters for estimate in self._estimates):
            # In the full model the fuel path sharpens tau_s too: it shows the exhaust's lags.
            tau_s = p.estimated.get("tau_s")
            if tau_s and (EnginePath.AIR in paths or self._is_full):
                ratios.append(100 * tau_s.std / max(tau_s.value, 1e-9) / wanted["tau_s_std_pct"])
            if EnginePath.FUEL in paths or not tau_s:
                # Sharp edges in the fuel time the delay far better than the air does.
                ratios.append(1000 * p.t_d.std / wanted["t_d_std_ms"])
                ratios += [p.alpha.std / wanted["alpha_std"], p.c.std / wanted["c_std"]]
        return min(max(ratios), UNKNOWN_SHORTFALL)


def _targets(settings: Settings, share: float) -> tuple[dict[str, float], dict[str, float]]:
    """The standard deviations that end a run, by their keys: until PATIENCE_S, and after it."""
    procedure, most = settings.procedure, settings.estimator.max_std
    early, late = {}, {}
    for key, usual, limit in (
        ("tau_s_std_pct", 2.5, most.tau_s_pct),
        ("t_d_std_ms", 1.5, most.t_d_ms),
        ("alpha_std", 0.025, most.alpha),
        ("c_std", 0.025, most.c),
    ):
        stated, safe = getattr(procedure, key), share * limit
        early[key], late[key] = (min(usual, safe), safe) if stated == AUTO else (stated, stated)
    return early, late


def _share(elapsed_s: float, shortfall: float, least_s: float, most_s: float) -> float:
    expected_s = min(max(elapsed_s * shortfall**2, least_s), most_s)
    return min(elapsed_s / expected_s, 1.0)
