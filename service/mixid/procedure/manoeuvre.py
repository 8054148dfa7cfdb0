"""The course of a proof while the ECU is overridden."""

from collections.abc import Callable, Sequence

import numpy as np

from mixid.model.compensation import Compensation
from mixid.model.load_step import Size
from mixid.procedure import conditions, excursions
from mixid.procedure.exchange import Action, Exchange, ProofFailed, Script
from mixid.procedure.excitation import HEADROOM_SHARE, Excitation, Path
from mixid.procedure.excursions import Measured
from mixid.procedure.plan import Plan
from mixid.procedure.readings import Readings
from mixid.procedure.response import Response
from mixid.procedure.settling import Fuelling
from mixid.results.proof import ProofStatus
from mixid.settings.root import Settings
from mixid.signals import Series, Signal

LEAST_EXCURSION_SHARE = 0.5
"""However good the model finds both sets, lambda gets room for this much of the step."""
MAX_STEP_PCT = 30.0
"""Well inside what the abort rule for the air flow allows."""
MAX_SIZING_S = 12.0
LEAST_STEP_SHARE = 0.5
MAX_STEP_SPREAD = 0.25
WITNESS_TRIM_PCT = 5.0
WITNESS_S = 0.6
WITNESS_SHARE = 0.25
LEVEL_S = 0.25
LIVELY_SHARE = 0.5
"""A sensor whose reading changes this often at rest never stands still for a whole step."""


class Manoeuvre:
    """The same load steps with the old values and the new. What it found outlasts an abort."""

    def __init__(
        self,
        settings: Settings,
        readings: Readings,
        exchange: Exchange,
        plan: Plan,
        now_s: Callable[[], float],
    ) -> None:
        self._settings = settings
        self._readings = readings
        self._exchange = exchange
        self._plan = plan
        self._now_s = now_s
        self._steps_done = 0
        self._sizes_pct: list[float] = []
        self._lively: list[bool] = []
        self.with_old: list[Measured] = []
        self.with_new: list[Measured] = []
        self.committed = False
        """The ECU may have put the new values to work."""
        self.verdict: ProofStatus = "aborted"

    @property
    def fraction_done(self) -> float:
        return self._steps_done / (4 * self._plan.repeats + 1)

    @property
    def step_pct(self) -> float | None:
        """As measured."""
        return float(np.mean(self._sizes_pct)) if self._sizes_pct else None

    def run(self, old: Sequence[Compensation], response: Response, keep: bool) -> Script[None]:
        """From a settled engine. Raises ProofFailed."""
        exchange, new = self._exchange, [bank.values for bank in self._plan.banks]
        levels = self._lambda_levels()
        if reason := conditions.no_headroom(self._settings, levels):
            raise ProofFailed(reason)
        limits = self._settings.limits
        room = min(min(limits.max_lambda - at, at - limits.min_lambda) / at for at in levels)
        room_pct = 100 * HEADROOM_SHARE * room
        self._lively = [share > LIVELY_SHARE for share in self._changing(self._now_s() - 1)]
        yield from self._check_sensors(room_pct)
        pedal_pct = yield from self._size_pedal(
            self._safe_step_pct(old, room_pct), response, levels
        )
        planned_pct = 2 * pedal_pct * response.pedal_gain.value
        exchange.resting = Action(-pedal_pct)
        yield from self._hold(exchange.resting, self._plan.hold_s)

        self.with_old = yield from self._load_steps(pedal_pct, planned_pct)
        yield from exchange.write(new)
        self.committed = True
        yield from exchange.commit(new)
        with_new = yield from self._load_steps(pedal_pct, planned_pct)
        yield from self._check_sensors(room_pct)
        self.with_new, self.verdict = with_new, excursions.compare(self.with_old, with_new)
        if keep and self.verdict == "better":
            yield from exchange.keep()

    def _safe_step_pct(self, old: Sequence[Compensation], room_pct: float) -> float:
        shares = [LEAST_EXCURSION_SHARE]
        for bank, before in zip(self._plan.banks, old, strict=True):
            for values in (before, bank.values):
                response = None if values.flaw() else bank.plant.response(values, self._plan.hold_s)
                shares.append(2.0 if response is None else Size.of(response).peak)
        wanted_pct = min(2 * self._settings.procedure.air_amplitude_pct, MAX_STEP_PCT)
        return min(wanted_pct, room_pct / max(shares))

    def _size_pedal(
        self, step_pct: float, response: Response, levels: list[float]
    ) -> Script[float]:
        """The pedal's effect is never assumed: it is felt for as in an identification."""
        own_ms = self._readings[Signal.INJECTION_MS].latest
        probe = Excitation(
            self._settings, self._readings, response, Fuelling(own_ms, own_ms, levels)
        )
        effort = step_pct / 2 / self._settings.procedure.air_amplitude_pct
        end_s = self._now_s() + MAX_SIZING_S
        while not probe.pedal_is_tuned:
            if self._now_s() > end_s:
                raise ProofFailed(
                    "The pedal's effect on the air flow stays unclear. Check the air flow sensor."
                )
            yield Action(probe.command(Path.AIR, effort, self._now_s()).pedal_offset_pct)
        gain = response.pedal_gain
        wanted_pct = step_pct / 2 / (gain.value + gain.margin / 2)
        return min(wanted_pct, self._settings.limits.max_pedal_offset_pct)

    def _load_steps(self, pedal_pct: float, planned_pct: float) -> Script[list[Measured]]:
        """They start and end at the low load."""
        plan = self._plan
        signals = [Signal.AIR_FLOW_KG_H, *conditions.lambda_signals(self._settings)]
        holds = [(pedal_pct, plan.hold_s), (-pedal_pct, plan.hold_s)] * plan.repeats
        starts_s, pieces = [], []
        for offset_pct, duration_s in [*holds, (-pedal_pct, plan.dead_time_s)]:
            starts_s.append(self._now_s())
            yield from self._hold(Action(offset_pct), duration_s)
            pieces.append([self._readings[signal].since(starts_s[-1]) for signal in signals])
            if len(starts_s) <= len(holds):
                self._check_not_frozen(starts_s[-1])
                self._steps_done += 1
        air_flow, *lambdas = (
            Series(*map(np.concatenate, zip(*parts, strict=True)))
            for parts in zip(*pieces, strict=True)
        )
        edges_s = np.array(starts_s[:-1])
        sizes_pct = (
            self._sizes_pct + excursions.step_sizes_pct(air_flow, edges_s, plan.hold_s).tolist()
        )
        least_pct, most_pct = min(sizes_pct), max(sizes_pct)
        if least_pct < max(LEAST_STEP_SHARE * planned_pct, (1 - MAX_STEP_SPREAD) * most_pct):
            raise ProofFailed(
                f"The load steps measured {least_pct:.0f} to {most_pct:.0f}% where"
                f" {planned_pct:.0f}% was planned, so they do not compare."
                " Check that the test cell holds the pedal and the ECU applies the offset."
            )
        self._sizes_pct = sizes_pct
        return [
            excursions.measure(series, edges_s + bank.dead_time_s, plan.hold_s)
            for series, bank in zip(lambdas, plan.banks, strict=True)
        ]

    def _check_sensors(self, room_pct: float) -> Script[None]:
        """A dead sensor looks like a perfect compensation, so each must show a rich pulse."""
        trim_pct = min(WITNESS_TRIM_PCT, room_pct, self._settings.limits.max_trim_pct)
        before = self._lambda_levels()
        pulse = self._exchange.resting._replace(injection_trim_pct=trim_pct)
        yield from self._hold(pulse, self._plan.dead_time_s + WITNESS_S)
        for bank, (was, now) in enumerate(zip(before, self._lambda_levels(), strict=True), 1):
            if not 100 * (was - now) >= WITNESS_SHARE * trim_pct * was:
                raise ProofFailed(
                    f"Lambda of bank {bank} did not answer {trim_pct:.0f}% more fuel."
                    " Check that its sensor is not frozen, and that the ECU applies the trim."
                )

    def _check_not_frozen(self, since_s: float) -> None:
        """So that the engine does not run unwatched until the next pulse."""
        for index, share in enumerate(self._changing(since_s)):
            if self._lively[index] and not share:
                raise ProofFailed(
                    f"The lambda sensor of bank {index + 1} is frozen. Check it and its meter."
                )

    def _changing(self, since_s: float) -> list[float]:
        """For each bank, the share of lambda's readings that differ from the one before."""
        traces = (self._readings[signal] for signal in conditions.lambda_signals(self._settings))
        changes = (abs(np.diff(trace.since(since_s).value)) > 1e-9 for trace in traces)
        return [float(changed.sum() / max(changed.size, 1)) for changed in changes]

    def _lambda_levels(self) -> list[float]:
        return conditions.lambda_levels(self._settings, self._readings, self._now_s() - LEVEL_S)

    def _hold(self, action: Action, duration_s: float) -> Script[None]:
        end_s = self._now_s() + duration_s
        while self._now_s() < end_s:
            yield action
