"""Rejects a run in which lambda shows fuel cut, or a sensor was invalid or frozen."""

from dataclasses import replace

import numpy as np

from mixid.estimation.fit.start import MAX_DEAD_TIME_S
from mixid.pipeline.screening import Rejected
from mixid.sampling import frozen
from mixid.sampling.resolution import rounding
from mixid.sampling.samples import Samples
from mixid.sampling.series import EMPTY, Signals, valid
from mixid.signals import AIR_SIGNALS, LAMBDA_OF_BANK, Floats, Series, Signal, air_signal

MIN_VALID_SHARE = 0.5
FROZEN_S = MAX_DEAD_TIME_S + 0.5
"""A working sensor answers a step within this: the longest dead time searched, and its rise."""
UNFIRED_LAMBDA = 2.0
"""No port-injected engine fires so lean."""
MAX_UNFIRED_SHARE = 0.2
"""Less, and for less than FROZEN_S on end, is left out of the fit as misfires are."""
LEAST_LEAN_STOP = 1.3
"""Some meters' range ends as early as an air-fuel ratio of 20."""


def screened(samples: Samples, signals: Signals, steps_s: Floats, bank: int) -> Samples:
    """The samples, less the readings of a sensor that stuck for a moment. Raises Rejected."""
    time_s, value = readings = samples.readings
    sent = signals.get(LAMBDA_OF_BANK[bank])
    if sent is None or len(value) < max(2, MIN_VALID_SHARE * len(sent.value)):
        raise Rejected(
            "The lambda sensor is invalid or missing for most of the run; let it"
            " heat up, and check its wiring."
        )
    _require_fuel(readings)
    if found := frozen.frozen_after_step(readings, steps_s, FROZEN_S):
        if found.value >= max(LEAST_LEAN_STOP, value.max()):
            raise Rejected(_fuel_cut(f"stays at {found.value:.3g}, the lean end of its range"))
        raise Rejected(
            _rounded(LAMBDA_OF_BANK[bank], readings, found)
            or f"The lambda sensor is frozen: it stays at {found.value:.4f}"
            " while air or fuel change. Check the sensor and its meter."
        )
    stuck = frozen.stuck_readings(readings, steps_s)
    return replace(samples, readings=Series(time_s[~stuck], value[~stuck]))


def require_live_air(signals: Signals) -> None:
    """Raises Rejected if the air input is noisy for part of the run and constant for seconds."""
    air = air_signal(signals)
    if found := frozen.frozen_amid_noise(signals[air], FROZEN_S):
        for sensor in LAMBDA_OF_BANK.values():  # in overrun, the shut throttle stills the air
            _require_fuel(valid(signals.get(sensor, EMPTY)))
        name = "HFM" if air is Signal.AIR_FLOW_KG_H else AIR_SIGNALS[air].name
        raise Rejected(
            _rounded(air, signals[air], found)
            or f"The {name} is frozen: it stays at {found.value:.1f} {AIR_SIGNALS[air].unit} for"
            f" {found.duration_s:.0f} s. Check the sensor and its signal."
        )


def _rounded(signal: Signal, readings: Series, found: frozen.Frozen) -> str | None:
    """The reason, if a signal may stand still only because its steps are coarse."""
    coarse = rounding(signal, readings)
    if not (coarse and coarse.hides_shape):
        return None
    return (
        f"{coarse}, so it stays at {found.value:.4g} for {found.duration_s:.0f} s; measure and save"
        " it with finer resolution."
    )


def _require_fuel(readings: Series) -> None:
    """Many ECUs go on computing an injection time while they cut the fuel."""
    time_s, value = readings
    edges = np.flatnonzero(np.diff(value > UNFIRED_LAMBDA, prepend=False, append=False))
    longest_s = (time_s[edges[1::2] - 1] - time_s[edges[::2]]).max(initial=0.0)
    if longest_s > FROZEN_S or np.sum(value > UNFIRED_LAMBDA) > MAX_UNFIRED_SHARE * len(value):
        raise Rejected(_fuel_cut(f"is over {UNFIRED_LAMBDA:g} for up to {longest_s:.1f} s"))


def _fuel_cut(symptom: str) -> str:
    return (
        f"Lambda shows fuel cut: it {symptom}, whatever the injection time says. Choose a point at"
        " which the engine fires; if it did, check that the sensor is in the exhaust."
    )
