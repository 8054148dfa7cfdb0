"""The Activity of an identification: excite each path for as long as needed."""

import math
from collections.abc import Sequence

from mixid.procedure import conditions
from mixid.procedure.activity import Override, RunFailed, Stage
from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.excitation import FUEL_PROBE_S, EnginePath, Excitation
from mixid.procedure.fuelling import FuelPlanner
from mixid.procedure.history import History
from mixid.results.result import RunningEstimate
from mixid.settings.root import Settings
from mixid.settings.section import AUTO
from mixid.signals import Command, CompensationAnswer, Signal

PATHS: dict[Stage, EnginePath] = {
    "air": EnginePath.AIR,
    "fuel": EnginePath.FUEL,
    "both": EnginePath.AIR | EnginePath.FUEL,
}
SEQUENCES: dict[str, tuple[Stage, ...]] = {
    "air-then-fuel": ("air", "fuel"),
    "together": ("air", "fuel", "both"),
}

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
OVERTIME_S, OVERTIME_SHARE = 50.0, 0.95
"""A run that may go on for longer than this does so only until it is sure to converge."""
UNKNOWN_SHORTFALL = 1000.0
"""Stands in while a bank has no running estimate, so that the stage goes on."""
NO_TIME_FOR_RAMPS = (
    "The time ran out during the search for a pedal offset that moves the air flow, which takes"
    " some seconds with a deadband or at high load. Raise procedure.max_excitation_s, and"
    " limits.max_run_s above it."
)


class IdentificationActivity:
    """Excites the engine stage by stage. The pipeline finds the result in the recorded signals."""

    needs_compensation = False

    # These exist from `begin` on.
    _excitation: Excitation
    _fuel: FuelPlanner
    _schedule: "Schedule"
    _began_s: float
    _stage_began_s: float

    def __init__(self, settings: Settings, history: History) -> None:
        self._settings = settings
        self._history = history
        self._stages = list(SEQUENCES[settings.procedure.sequence])
        """The present stage and those to come."""
        self.fraction_done = 0.0

    def begin(self, override: Override, now_s: float) -> Stage:
        settings, history = self._settings, self._history
        self._fuel = override.fuel
        fuelling = self._fuel.settle(now_s)
        # The lean limit moves the centre towards the rich end, and the plan has allowed for that.
        lean_end = fuelling.centre_ms / fuelling.least_ms if fuelling.least_ms else 1.0
        levels = [min(level * lean_end, max(level, 1)) for level in fuelling.lambda_levels]
        if reason := conditions.no_headroom(settings, levels) or self._fuel.failure:
            raise RunFailed(reason)
        self._began_s = self._stage_began_s = now_s
        self._excitation = Excitation(
            settings, history, override.response, fuelling, self._fuel.plan
        )
        self._schedule = Schedule(settings, history, now_s - override.since_s)
        return self._stages[0]

    def advance(self, now_s: float) -> Stage | None:
        pedal = self._excitation.pedal
        if reason := pedal.failure or self._fuel.failure:
            raise RunFailed(reason)
        paths = PATHS[self._stages[0]]
        stage_s, total_s = now_s - self._stage_began_s, now_s - self._began_s
        fraction = self._schedule.fraction_done(paths, stage_s, total_s)
        self.fraction_done = max(self.fraction_done, fraction)
        while self._stages and self._schedule.is_over(
            PATHS[self._stages[0]], now_s - self._stage_began_s, total_s, pedal.is_tuned
        ):
            if pedal.is_ramping:
                raise RunFailed(NO_TIME_FOR_RAMPS)
            del self._stages[0]
            self._stage_began_s = now_s
        return self._stages[0] if self._stages else None

    def command(self, now_s: float) -> Command:
        paths = PATHS[self._stages[0]]
        effort = self._schedule.effort(paths, now_s - self._stage_began_s)
        return self._excitation.command(paths, effort, now_s)

    def advise(self, estimates: Sequence[RunningEstimate]) -> None:
        if self._settings.procedure.adaptive:
            self._schedule.advise(estimates)
            self._excitation.advise(estimates)

    # An identification neither reads nor writes the ECU's compensation.

    def prepare(self, now_s: float) -> bool:
        return True

    def finish(self, now_s: float) -> bool:
        return True

    def take_request(self) -> None:
        return None

    def hear(self, answers: Sequence[CompensationAnswer]) -> None:
        return None

    def outcome(self, abort_reason: str | None, point: OperatingPoint) -> None:
        return None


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
        return total_s >= most_s or (total_s >= least_s and self._shortfall(paths) <= 1)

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

    def _shortfall(self, paths: EnginePath) -> float:
        """The largest ratio of a standard deviation to its target, over all banks."""
        if not self._procedure.adaptive or len({e.bank for e in self._estimates}) < self._banks:
            return UNKNOWN_SHORTFALL
        ratios, wanted = [], self._targets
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
