"""The Activity of an identification: excite each path for as long as needed."""

from collections.abc import Sequence

from mixid.procedure import conditions
from mixid.procedure.activity import Override, RunFailed, Stage
from mixid.procedure.conditions import OperatingPoint
from mixid.procedure.excitation import EnginePath, Excitation
from mixid.procedure.fuelling import FuelPlanner
from mixid.procedure.history import History
from mixid.procedure.schedule import Schedule
from mixid.results.result import RunningEstimate
from mixid.settings.root import Settings
from mixid.signals import Command, CompensationAnswer

PATHS: dict[Stage, EnginePath] = {
    "air": EnginePath.AIR,
    "fuel": EnginePath.FUEL,
    "both": EnginePath.AIR | EnginePath.FUEL,
}
SEQUENCES: dict[str, tuple[Stage, ...]] = {
    "air-then-fuel": ("air", "fuel"),
    "together": ("air", "fuel", "both"),
}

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
    _schedule: Schedule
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
