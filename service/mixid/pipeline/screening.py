"""Whether a run's data are fit for use, and which part of them."""

import numpy as np

from mixid.pipeline.ordinary import RECIPE, has_lambda_control
from mixid.pipeline.run import Run
from mixid.sampling.clock import clock_mismatch
from mixid.sampling.crank import MIN_SPEED_RPM
from mixid.sampling.firing_order import EngineLayout, layout_mismatch
from mixid.sampling.series import EMPTY, Signals, between, valid
from mixid.sampling.steps import MIN_LEAD_S, Bins
from mixid.settings import Settings
from mixid.settings.engine import EngineSettings
from mixid.settings.procedure import LimitSettings
from mixid.signals import AIR_SIGNALS, ECU_FUNCTIONS, Floats, Signal

MAX_AIR_RATIO = 2.0
"""The largest ratio of highest to lowest air that still counts as one operating point."""
RELEASE_S = 0.3
"""How long before the end of its override the ECU may report a function as on again."""
SETTLE_S = 1.0
"""The time left out after the ECU's functions went off, in a run that shows no step."""
_NOT_STEADY = "The engine is not steady"


class Rejected(Exception):
    """The data are not fit for use. The message names the cause and the cure."""


def usable_part(run: Run, settings: Settings) -> tuple[Signals, Floats]:
    """The signals from just before the excitation on, and the times of its steps."""
    if run.unfit:
        raise Rejected(_with_recipe(run.unfit, run))
    air = settings.engine.air_signal(run.signals)
    for signal, name in (
        (Signal.SPEED_RPM, "engine speed"),
        (air, AIR_SIGNALS[air].name),
        (Signal.INJECTION_MS, "injection time"),
    ):
        if len(valid(run.signals.get(signal, EMPTY)).value) < 2:
            raise Rejected(f"The run has no valid {name}; check its source and its mapping.")
    if reason := settings.estimator.why_unfit(air):
        raise Rejected(reason)
    bins = Bins.of(run.signals, 0.0, run.duration_s)
    if reason := _unsteady(bins, air, settings.limits):
        raise Rejected(_with_recipe(reason, run))
    start_s, end_s = (0.0, run.duration_s) if has_lambda_control(run) else _undisturbed(run)
    if not settings.warm_up.enabled:
        _require_warm(run.signals, settings.limits)
    # Fixing the injection time is itself a step, and purge and EGR take a while to die away.
    steps_s = bins.during(start_s + MIN_LEAD_S * run.announced, end_s).steps_s()
    if len(steps_s) and run.announced:
        start_s = max(start_s, float(steps_s[0]) - MIN_LEAD_S)
    elif run.announced:
        start_s += min(SETTLE_S, (end_s - start_s) / 2)
    return between(run.signals, start_s, end_s), steps_s


def unchecked_functions(run: Run) -> list[str]:
    """A note on the functions that the bus does not report."""
    unknown = [name for signal, name in ECU_FUNCTIONS.items() if signal not in run.signals]
    if len(unknown) == len(ECU_FUNCTIONS):
        return [
            "No signal has the ECU's status, so mixid could not check that the ECU's functions"
            " (lambda control, purge, EGR and the others) were off."
        ]
    note = f"The ECU does not report {_listed(unknown)}, so mixid could not check that as off."
    return [note] if unknown else []


def require_layout(signals: Signals, layout: EngineLayout, engine: EngineSettings) -> None:
    """Raises Rejected if the segment marks contradict the speed or the settings."""
    if mismatch := clock_mismatch(signals, engine) or layout_mismatch(layout, engine):
        raise Rejected(mismatch)


def unsteady_speed(low_rpm: float, high_rpm: float, limits: LimitSettings) -> str | None:
    """Why a range of speeds is no operating point, if it is not."""
    allowed = limits.max_speed_change_pct / 100
    if high_rpm * (1 - allowed) <= low_rpm * (1 + allowed):
        return None
    return (
        f"{_NOT_STEADY}: its speed ranges from {low_rpm:.0f} to {high_rpm:.0f} rpm."
        " Hold speed and load while the engine is excited."
    )


def _unsteady(bins: Bins, air: Signal, limits: LimitSettings) -> str | None:
    if len(bins.time_s) < 2:
        return None
    if np.median(bins.speed_rpm) < MIN_SPEED_RPM:
        return "The engine is not running; bring it to a steady speed and load."
    low_rpm, high_rpm = np.quantile(bins.speed_rpm, (0.01, 0.99))
    if reason := unsteady_speed(low_rpm, high_rpm, limits):
        return reason
    low, high = np.quantile(bins.air, (0.01, 0.99))
    if low <= 0 or high > MAX_AIR_RATIO * low:
        name, unit = AIR_SIGNALS[air]
        return (
            f"{_NOT_STEADY}: its {name} ranges from {low:.0f} to {high:.0f} {unit}."
            " Hold the load, and check that sensor."
        )
    if bins.injection.min() <= 0:
        return "The fuel was cut during the run; choose a point at which the engine fires."
    return None


def _with_recipe(reason: str, run: Run) -> str:
    """An engine that nobody held or excited was most likely being driven."""
    is_driven = reason.startswith(_NOT_STEADY) and not run.announced
    return f"{reason} {RECIPE}" if is_driven else reason


def _require_warm(signals: Signals, limits: LimitSettings) -> None:
    coolant_c = valid(signals.get(Signal.COOLANT_C, EMPTY)).value
    if len(coolant_c) and np.median(coolant_c) < limits.min_coolant_c:
        raise Rejected(
            f"The engine is cold: its coolant is at {np.median(coolant_c):.0f} °C, below"
            " limits.min_coolant_c. Warm it up, or turn [warm_up] on."
        )


def _undisturbed(run: Run) -> tuple[float, float]:
    """The longest stretch with every function off, which must be most of the run."""
    on_s = {
        name: flag.time_s[flag.value > 0.5]
        for signal, name in ECU_FUNCTIONS.items()
        if (flag := run.signals.get(signal)) is not None
    }
    bounds_s = np.sort(np.concatenate([[0.0, run.duration_s], *on_s.values()]))
    longest = int(np.argmax(np.diff(bounds_s)))
    start_s, end_s = bounds_s[longest : longest + 2].tolist()
    if not any(map(len, on_s.values())):
        return start_s, end_s
    # Until it confirms, the ECU may take its time; once all are off, they must stay so.
    relapsed = np.any(np.diff(bounds_s[: longest + 1]) > SETTLE_S)
    # Several functions that come back together are a release, whatever the override's flag says.
    back = sum(((end_s <= at_s) & (at_s <= end_s + RELEASE_S)).any() for at_s in on_s.values())
    cut_short = run.duration_s - end_s > RELEASE_S and back <= max(len(on_s) / 2, 1)
    if end_s - start_s < run.duration_s / 2 or (run.announced and (relapsed or cut_short)):
        late = [name for name, times in on_s.items() if (times > SETTLE_S).any()]
        names = _listed(late or [name for name, times in on_s.items() if len(times)])
        raise Rejected(
            f"The ECU had {names} on during the run, which disturbs lambda; have it disable that"
            " for the whole run."
        )
    return start_s, end_s


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))
