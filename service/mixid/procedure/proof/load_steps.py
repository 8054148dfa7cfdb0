"""The course of a proof while the ECU is overridden: sensor checks, load steps and the write."""

from collections.abc import Callable

import numpy as np

from mixid.procedure import conditions
from mixid.procedure.activity import RunFailed
from mixid.procedure.excitation import EnginePath, Excitation
from mixid.procedure.fuelling import Fuelling, budget_pct
from mixid.procedure.history import History
from mixid.procedure.proof import excursions
from mixid.procedure.proof.excursions import MeasuredExcursion
from mixid.procedure.proof.plan import Plan
from mixid.procedure.proof.transfer import Action, Script, Transfer
from mixid.procedure.response import CLEAR_TRIM_PCT, ResponseCheck
from mixid.results.proof import ProofStatus
from mixid.sampling import frozen
from mixid.settings.root import Settings
from mixid.signals import Floats, Series, Signal

LEAST_EXCURSION_SHARE = 0.5
"""The step is sized as if lambda moved by at least this share of it, whatever the model says."""
MAX_STEP_PCT = 30.0
"""The largest step of the air flow: well inside what its abort rule allows."""
MAX_SIZING_S = 12.0
SHARP_GAIN_SHARE = 0.25
MAX_SHARPENING_S = 2.0
"""The steps are cut by the gain's margin, so it is measured on until that is such a share of it."""
LEAST_STEP_SHARE = 0.5
MAX_STEP_SPREAD = 0.25
PULSE_TRIM_PCT = 5.0
PULSE_S = 0.6
"""The rich pulse that checks the sensors lasts this long beyond the dead time."""
LEAST_PULSE_SHARE = 0.25
"""A working sensor shows at least this much of the pulse."""
LEVEL_S = 0.25


class LoadSteps:
    """Runs the same load steps with the old values and the new.

    The measurements are attributes, so that an aborted proof can still report them.
    """

    def __init__(
        self,
        settings: Settings,
        history: History,
        transfer: Transfer,
        plan: Plan,
        now_s: Callable[[], float],
    ) -> None:
        self._settings = settings
        self._history = history
        self._transfer = transfer
        self._plan = plan
        self._now_s = now_s
        self._steps_done = 0
        self._spare_trim_pct = settings.limits.max_trim_pct
        self._sizes_pct: list[float] = []
        self._is_noisy: list[bool] = []
        self.with_old: list[MeasuredExcursion] = []
        self.with_new: list[MeasuredExcursion] = []
        self.verdict: ProofStatus = "aborted"

    @property
    def fraction_done(self) -> float:
        return self._steps_done / (4 * self._plan.repeats + 1)

    @property
    def step_pct(self) -> float | None:
        """The mean step of the air flow, as measured."""
        return float(np.mean(self._sizes_pct)) if self._sizes_pct else None

    def run(self, response: ResponseCheck, steady_pct: float, settled_pct: float) -> Script[None]:
        """The whole course, on an engine that has settled at a trim. Raises RunFailed.

        The caller adds the steady trim to each action's.
        """
        self._spare_trim_pct -= steady_pct
        if steady_pct and self._spare_trim_pct < CLEAR_TRIM_PCT:
            raise RunFailed(
                f"The engine needs {steady_pct:.0f}% more fuel with its lambda control off, which"
                " leaves no trim to check the sensors by. Correct the base fuelling."
            )
        if steady_pct != settled_pct:
            yield from self._hold(Action(), self._plan.dead_time_s + PULSE_S)
        transfer, levels = self._transfer, self._lambda_levels()
        if reason := conditions.no_headroom(self._settings, levels):
            raise RunFailed(reason)
        room_pct = budget_pct(self._settings.limits, levels)
        self._is_noisy = list(map(frozen.is_noisy_at_rest, self._lambdas(self._now_s() - 1)))
        yield from self._check_sensors(room_pct)
        pedal_pct = yield from self._size_pedal(self._safe_step_pct(room_pct), response, levels)
        planned_pct = 2 * pedal_pct * response.pedal_gain.value
        transfer.resting = Action(-pedal_pct)
        yield from self._hold(transfer.resting, self._plan.hold_s)

        self.with_old = yield from self._load_steps(pedal_pct, planned_pct)
        yield from transfer.change(self._plan)
        with_new = yield from self._load_steps(pedal_pct, planned_pct)
        yield from self._check_sensors(room_pct)
        self.with_new, self.verdict = with_new, excursions.compare(self.with_old, with_new)

    def _safe_step_pct(self, room_pct: float) -> float:
        """The largest step whose predicted peak stays within `room_pct`, with either set."""
        share = max(LEAST_EXCURSION_SHARE, self._transfer.reach(self._plan))
        wanted_pct = min(2 * self._settings.procedure.air_amplitude_pct, MAX_STEP_PCT)
        return min(wanted_pct, room_pct / share)

    def _size_pedal(
        self, step_pct: float, response: ResponseCheck, levels: list[float]
    ) -> Script[float]:
        """The pedal offset for this step. Its gain is measured first, as in an identification."""
        own_ms = self._history[Signal.INJECTION_MS].latest
        probe = Excitation(
            self._settings, self._history, response, Fuelling(own_ms, own_ms, levels)
        )
        effort = step_pct / 2 / self._settings.procedure.air_amplitude_pct

        def probing() -> Action:
            return Action(probe.command(EnginePath.AIR, effort, self._now_s()).pedal_offset_pct)

        end_s = self._now_s() + MAX_SIZING_S
        while not probe.pedal.is_tuned:
            if self._now_s() > end_s:
                raise RunFailed(
                    f"The pedal's effect on the {self._history.air_name} stays unclear."
                    " Check that sensor."
                )
            yield probing()
        end_s, gain = self._now_s() + MAX_SHARPENING_S, response.pedal_gain
        while gain.margin > SHARP_GAIN_SHARE * gain.value and self._now_s() < end_s:
            yield probing()
            gain = response.pedal_gain
        wanted_pct = step_pct / 2 / (gain.value + gain.margin / 2)
        return min(wanted_pct, self._settings.limits.max_pedal_offset_pct)

    def _load_steps(self, pedal_pct: float, planned_pct: float) -> Script[list[MeasuredExcursion]]:
        """One row of steps, from the low load and back to it. Gives each bank's excursion."""
        plan = self._plan
        sensors = map(self._history.__getitem__, conditions.lambda_signals(self._settings))
        pasts = [self._history.air, *sensors]
        holds = [(pedal_pct, plan.hold_s), (-pedal_pct, plan.hold_s)] * plan.repeats
        starts_s, pieces = [], []
        for offset_pct, duration_s in [*holds, (-pedal_pct, plan.dead_time_s)]:
            starts_s.append(self._now_s())
            yield from self._hold(Action(offset_pct), duration_s)
            pieces.append([past.since(starts_s[-1]) for past in pasts])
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
            raise RunFailed(
                f"The load steps measured {least_pct:.0f} to {most_pct:.0f}% where"
                f" {planned_pct:.0f}% was planned, so they do not compare."
                " Check that the test cell holds the pedal and the ECU applies the offset."
            )
        self._sizes_pct = sizes_pct
        return [
            excursions.measure(series, edges_s + bank.air_delay_s, plan.hold_s)
            for series, bank in zip(lambdas, plan.banks, strict=True)
        ]

    def _check_sensors(self, room_pct: float) -> Script[None]:
        """Each sensor must show a rich pulse: a frozen one looks like a perfect compensation."""
        trim_pct = min(PULSE_TRIM_PCT, room_pct, self._spare_trim_pct)
        before = self._lambda_levels()
        pulse = self._transfer.resting._replace(injection_trim_pct=trim_pct)
        yield from self._hold(pulse, self._plan.dead_time_s + PULSE_S)
        for bank, (was, now) in enumerate(zip(before, self._lambda_levels(), strict=True), 1):
            if not 100 * (was - now) >= LEAST_PULSE_SHARE * trim_pct * was:
                raise RunFailed(
                    f"Lambda of bank {bank} did not answer {trim_pct:.0f}% more fuel."
                    " Check that its sensor is not frozen, and that the ECU applies the trim."
                )

    def _check_not_frozen(self, since_s: float) -> None:
        """Stop on a noisy sensor that stood still for a step, without waiting for the pulse."""
        for index, values in enumerate(self._lambdas(since_s)):
            if self._is_noisy[index] and frozen.stands_still(values):
                raise RunFailed(
                    f"The lambda sensor of bank {index + 1} is frozen. Check it and its meter."
                )

    def _lambdas(self, since_s: float) -> list[Floats]:
        signals = conditions.lambda_signals(self._settings)
        return [self._history[signal].since(since_s).value for signal in signals]

    def _lambda_levels(self) -> list[float]:
        return conditions.lambda_levels(self._settings, self._history, self._now_s() - LEVEL_S)

    def _hold(self, action: Action, duration_s: float) -> Script[None]:
        end_s = self._now_s() + duration_s
        while self._now_s() < end_s:
            yield action
