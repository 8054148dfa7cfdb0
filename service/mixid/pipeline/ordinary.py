"""Tells a recording of ordinary operation. It is evaluated, but cannot converge."""

import numpy as np

from mixid.pipeline.run import Run
from mixid.sampling.series import EMPTY, valid
from mixid.sampling.steps import Bins
from mixid.signals import ECU_FUNCTIONS, Signal, air_signal

MIN_OWN_SWING = 0.025
"""The least standard deviation of the fuel, apart from the air, that counts as an excitation.

Lambda control and acceleration enrichment give about 2%, and tell nothing reliable of the film.
"""
RECIPE = (
    "To get the film, hold one speed and load with lambda control and acceleration enrichment off,"
    " step the throttle and then a fuel trim by ±5% or more for 15 s each, and log at 200 Hz."
    " `mixid identify` does that with an ECU that takes its commands."
)
_FOLLOWING, _ENRICHING = range(-2, 5), range(-1, 4)
"""The delays, in bins, at which an ECU's fuel may answer the air, and a rise of it."""


def why_ordinary(run: Run) -> str | None:
    """The reason to give for such a recording."""
    if has_lambda_control(run):
        return (
            "The ECU had lambda control on throughout, so the values are only a hint; switch it"
            " off, and record again."
        )
    if run.announced or air_signal(run.signals) is not Signal.MANIFOLD_PRESSURE_KPA:
        return None
    if _own_swing(Bins.of(run.signals, 0.0, run.duration_s)) >= MIN_OWN_SWING:
        return None
    return (
        "The fuel had no excitation: it hardly moved except with the manifold pressure, as in"
        f" ordinary driving. So the values are only a hint. {RECIPE}"
    )


def has_lambda_control(run: Run) -> bool:
    """Throughout, and no other function.

    It acts through the injection time that is read, so the model still holds. But it feeds lambda's
    noise back into that, which the error bars do not allow for.
    """
    is_on = {name: valid(run.signals.get(name, EMPTY)).value > 0.5 for name in ECU_FUNCTIONS}
    control = is_on.pop(Signal.LAMBDA_CONTROL_ACTIVE)
    is_alone = not (run.announced or any(map(np.any, is_on.values())))
    return bool(is_alone and control.size and control.all())


def _own_swing(bins: Bins) -> float:
    """What is left of the injection time after a regression on air and speed, as a share."""
    if len(bins.time_s) < 2:
        return 0.0
    fuel, air, speed = np.log(np.maximum([bins.injection, bins.air, bins.speed_rpm], 1e-3))
    index, rise = np.arange(len(air)), np.maximum(np.diff(air, prepend=air[0]), 0.0)
    causes = np.column_stack(
        [np.ones(len(air)), index, speed]
        + [air.take(index - delay, mode="clip") for delay in _FOLLOWING]
        + [rise.take(index - delay, mode="clip") for delay in _ENRICHING]
    )
    return float(np.std(fuel - causes @ np.linalg.lstsq(causes, fuel)[0]))
